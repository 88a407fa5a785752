// The journal is a ring of sections. The last 8 bytes of each sector say in which lap it was written, so the bytes that
// belong there are kept in the block's entry.
import { type BlockDevice, MiB, SECTOR } from '../../block/block-device.js';
import { Handle } from '../../block/handle.js';
import { readAgreed } from '../../block/verified-read.js';
import { takeBuffer } from '../../runtime/buffer-pool.js';
import { Damage } from '../../runtime/errors.js';
import { type FailStop, invariant } from '../../runtime/invariant.js';
import { walk, walkAhead } from '../../runtime/walk.js';
import { ENTRY_SECTORS, type Geometry } from './geometry.js';
import type { Hash } from './hash.js';

const LAPS = 4;
const MAC_AT = SECTOR - 16;
const LAP_AT = SECTOR - 8;
const UNUSED = 0xffffffff;
const BATCH_BYTES = 2 * MiB;
const BATCHES_AT_ONCE = 8;
const RESCUE = 'read what is in place with the mode R';

/** Whole blocks, and their tags. */
export interface Change {
  offset: number;
  data: Buffer;
  tags: Buffer;
}

function after(lap: number, steps: number): number {
  return (lap + steps + LAPS) % LAPS;
}

function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function patternOf(lap: number): number {
  return 0x11111111 * (lap + 1);
}

export class Journal {
  /** The next section to write. */
  position = 0;
  /** Whether any section has entries. */
  isUsed = false;
  private lap = 1;
  private readonly losses: Handle;
  /** The start of a section that holds no block. */
  private readonly noEntries = Buffer.alloc(ENTRY_SECTORS * SECTOR);

  constructor(
    private readonly device: BlockDevice,
    private readonly geometry: Geometry,
    /** `salt` is set if the MAC covers it and the section's number. */
    private readonly mac: { hash: Hash; salt: Buffer | undefined } | undefined,
  ) {
    this.losses = new Handle(device, 'until taken');
    for (let slot = 0; slot < geometry.entriesPerSection; slot++)
      this.noEntries.writeUInt32LE(UNUSED, this.entryAt(slot) + 4);
  }

  /** The blocks that fit before the ring turns. */
  get room(): number {
    return (this.geometry.sections - this.position) * this.geometry.entriesPerSection;
  }

  /** Makes an empty journal of whatever is there. */
  async format(): Promise<void> {
    await this.blank(0, this.geometry.sections, 0);
    this.position = 0;
    this.lap = 1;
    this.isUsed = false;
  }

  /** Hands over what the journal holds, oldest first. Once that is durable in place, call `erase` if `isUsed`. */
  async replay(apply: (changes: Change[]) => Promise<void>): Promise<void> {
    const { sections } = this.geometry;
    const laps = [] as number[];
    const lastOf = new Map<number, number>();
    let hasEntries = false;
    for await (const [index, section] of this.read(0, sections)) {
      const found = this.lapsOf(index, section);
      laps.push(found.size === 1 ? [...found][0]! : -1);
      for (const lap of found) lastOf.set(lap, index);
      hasEntries ||= this.decode(section).length > 0;
    }
    const unused = [...Array(LAPS).keys()].filter((lap) => !lastOf.has(lap));
    if (unused.length === 0) throw new Damage(`the journal is damaged: it has too many laps; ${RESCUE}`, 'EIO');
    const newest = after(lastOf.has(LAPS - 1) ? unused[0]! : Math.max(...lastOf.keys()) + 1, -1);
    // A gap between the laps is left by an erase that was cut short.
    if (!lastOf.has(after(newest, -1)) && lastOf.has(after(newest, -2))) hasEntries = false;
    const first = (lastOf.get(newest)! + 1) % sections;
    const lapAt = (step: number): number => after(newest, first > 0 && first + step < sections ? -1 : 0);
    let whole = 0;
    while (whole < sections && laps[(first + whole) % sections] === lapAt(whole)) whole++;
    this.position = first;
    this.lap = after(newest, first === 0 ? 1 : 0);
    this.isUsed = hasEntries || whole < sections;
    if (!hasEntries) return;
    const changes: Change[] = [];
    for await (const [index, section] of this.read(first, whole)) {
      if (this.mac && !this.macOf(index, section).equals(this.macIn(section)))
        throw new Damage(`section ${index} of the journal does not match journal_mac; check the key, or ${RESCUE}`);
      changes.push(...this.decode(section));
      if (changes.length * this.geometry.block >= BATCH_BYTES) await apply(changes.splice(0));
    }
    await apply(changes);
  }

  /** The oldest section goes first and the newest last, so that a crash leaves nothing that would be replayed. */
  async erase(): Promise<void> {
    const { sections } = this.geometry;
    const { position } = this;
    const lap = after(this.lap, position === 0 ? -3 : -2);
    await this.blank(position, 1, lap);
    if (sections > 2) await this.blank(position + 1, sections - 2, lap);
    if (sections > 1) await this.blank(position + sections - 1, 1, lap);
    this.position = 0;
    this.lap = after(lap, 1);
    this.isUsed = false;
  }

  /** The next sections, in a buffer of the pool. The changes must fit in `room`. */
  encode(changes: readonly Change[]): Buffer {
    const { block, tagBytes, entriesPerSection, sectionBytes } = this.geometry;
    const blocks = changes.reduce((sum, { data }) => sum + data.length / block, 0);
    const bytes = takeBuffer(Math.ceil(blocks / entriesPerSection) * sectionBytes);
    const view = viewOf(bytes);
    let base = -sectionBytes;
    let slot = entriesPerSection;
    for (const { offset, data, tags } of changes) {
      for (let i = 0; i < data.length / block;) {
        if (slot === entriesPerSection) {
          base += sectionBytes;
          slot = 0;
          bytes.set(this.noEntries, base);
        }
        const end = Math.min(data.length / block, i + entriesPerSection - slot);
        data.copy(bytes, base + this.blockAt(slot), i * block, end * block);
        for (; i < end; i++, slot++) {
          const sector = (offset + i * block) / SECTOR;
          const place = base + this.blockAt(slot);
          let at = base + this.entryAt(slot);
          view.setUint32(at, sector % 2 ** 32, true);
          view.setUint32(at + 4, Math.floor(sector / 2 ** 32), true);
          at += 8;
          for (let tail = place + LAP_AT; tail < place + block; tail += SECTOR, at += 8) {
            view.setInt32(at, view.getInt32(tail));
            view.setInt32(at + 4, view.getInt32(tail + 4));
          }
          for (let byte = 0; byte < tagBytes; byte++) bytes[at + byte] = tags[i * tagBytes + byte]!;
        }
      }
    }
    bytes.fill(0, base + this.blockAt(slot));
    return this.seal(bytes, this.position, this.lap);
  }

  /** After a failure only the very same bytes may be written: two tries could mix, and look whole. */
  async write(bytes: Buffer): Promise<void> {
    const { sectionBytes, sections } = this.geometry;
    invariant(this.position + bytes.length / sectionBytes <= sections, 'a commit reaches past the journal', this);
    this.isUsed = true;
    this.losses.takeLoss();
    await this.losses.commit(this.offsetOf(this.position), bytes);
  }

  get failStop(): FailStop | undefined {
    return this.device.failStop;
  }

  advance(bytes: Buffer): void {
    this.position = (this.position + bytes.length / this.geometry.sectionBytes) % this.geometry.sections;
    if (this.position === 0) this.lap = after(this.lap, 1);
  }

  private offsetOf(section: number): number {
    return this.geometry.journalAt + section * this.geometry.sectionBytes;
  }

  /** Within a section. */
  private entryAt(slot: number): number {
    return (slot % ENTRY_SECTORS) * SECTOR + Math.floor(slot / ENTRY_SECTORS) * this.geometry.entryBytes;
  }

  private blockAt(slot: number): number {
    return ENTRY_SECTORS * SECTOR + slot * this.geometry.block;
  }

  /** Cuts a stretch of the ring into runs that lie together. */
  private *runs(first: number, count: number): Generator<[first: number, count: number]> {
    const { sections, sectionBytes } = this.geometry;
    for (let done = 0, run; done < count; done += run) {
      const index = (first + done) % sections;
      yield [index, (run = Math.min(count - done, sections - index, Math.ceil(BATCH_BYTES / sectionBytes)))];
    }
  }

  private async *read(first: number, count: number): AsyncGenerator<[index: number, section: Buffer]> {
    const { sectionBytes } = this.geometry;
    const fetch = async ([index, run]: [number, number]): Promise<{ index: number; run: number; bytes: Buffer }> => ({
      index,
      run,
      bytes: await readAgreed(this.device, this.offsetOf(index), run * sectionBytes),
    });
    for await (const { index, run, bytes } of walkAhead(this.runs(first, count), BATCHES_AT_ONCE, fetch)) {
      for (let i = 0; i < run; i++) yield [index + i, bytes.subarray(i * sectionBytes, (i + 1) * sectionBytes)];
    }
  }

  private async blank(first: number, count: number, lap: number): Promise<void> {
    this.losses.takeLoss();
    await walk(this.runs(first, count), BATCHES_AT_ONCE, ([index, run]) =>
      this.device.write(this.offsetOf(index), this.seal(this.emptySections(run), index, lap), 'metadata'),
    );
    await this.losses.flush();
  }

  private emptySections(count: number): Buffer {
    const { sectionBytes } = this.geometry;
    const bytes = Buffer.alloc(count * sectionBytes);
    for (let base = 0; base < bytes.length; base += sectionBytes) bytes.set(this.noEntries, base);
    return bytes;
  }

  private seal(bytes: Buffer, first: number, lap: number): Buffer {
    const { sectionBytes } = this.geometry;
    const view = viewOf(bytes);
    const pattern = patternOf(lap);
    for (let base = 0, index = first; base < bytes.length; base += sectionBytes, index++) {
      const section = bytes.subarray(base, base + sectionBytes);
      for (let sector = 0; sector < sectionBytes / SECTOR; sector++) {
        view.setInt32(base + sector * SECTOR + LAP_AT, pattern ^ sector, true);
        view.setInt32(base + sector * SECTOR + LAP_AT + 4, pattern ^ index, true);
      }
      const mac = this.mac && this.macOf(index, section);
      for (let sector = 0; mac && sector < ENTRY_SECTORS; sector++)
        mac.copy(section, sector * SECTOR + MAC_AT, 8 * sector, 8 * sector + 8);
    }
    return bytes;
  }

  private lapsOf(index: number, section: Buffer): Set<number> {
    const laps = new Set<number>();
    for (let sector = 0; sector < section.length / SECTOR; sector++) {
      const pattern = section.readInt32LE(sector * SECTOR + LAP_AT) ^ sector;
      const lap = (pattern & 7) - 1;
      if (
        lap < 0 ||
        lap >= LAPS ||
        pattern !== patternOf(lap) ||
        (section.readInt32LE(sector * SECTOR + LAP_AT + 4) ^ index) !== pattern
      )
        throw new Damage(`section ${index} of the journal is damaged; ${RESCUE}`, 'EIO');
      laps.add(lap);
    }
    return laps;
  }

  private macOf(index: number, section: Buffer): Buffer {
    const { hash, salt } = this.mac!;
    const number = Buffer.alloc(8);
    number.writeUInt32LE(index);
    const sectors = Array.from({ length: this.geometry.entriesPerSection }, (_, slot) => {
      const entry = this.entryAt(slot);
      return section.subarray(entry, entry + 8);
    });
    return Buffer.concat([hash.of(Buffer.concat(salt ? [salt, number, ...sectors] : sectors))], 8 * ENTRY_SECTORS);
  }

  private macIn(section: Buffer): Buffer {
    return Buffer.concat(
      Array.from({ length: ENTRY_SECTORS }, (_, i) => section.subarray(i * SECTOR + MAC_AT, i * SECTOR + LAP_AT)),
    );
  }

  private decode(section: Buffer): Change[] {
    const { block, tagBytes, entriesPerSection } = this.geometry;
    const changes: Change[] = [];
    for (let slot = 0; slot < entriesPerSection; slot++) {
      const entry = this.entryAt(slot);
      if (section.readUInt32LE(entry + 4) === UNUSED) continue;
      const place = this.blockAt(slot);
      const data = Buffer.from(section.subarray(place, place + block));
      let at = entry + 8;
      for (let end = LAP_AT; end < block; end += SECTOR, at += 8) section.copy(data, end, at, at + 8);
      changes.push({
        offset: Number(section.readBigUInt64LE(entry)) * SECTOR,
        data,
        tags: section.subarray(at, at + tagBytes),
      });
    }
    return changes;
  }
}
