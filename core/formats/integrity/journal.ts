// The journal is a ring of sections. The last 8 bytes of each sector say in which lap it was written, so the bytes that
// belong there are kept in the block's entry.
import { type BlockDevice, MiB, SECTOR } from '../../block/block-device.js';
import { Handle } from '../../block/handle.js';
import { readAgreed } from '../../block/verified-read.js';
import { Damage } from '../../runtime/errors.js';
import { type FailStop, invariant } from '../../runtime/invariant.js';
import { ENTRY_SECTORS, type Geometry } from './geometry.js';
import type { Hash } from './hash.js';

const LAPS = 4;
const MAC_AT = SECTOR - 16;
const LAP_AT = SECTOR - 8;
const UNUSED = 0xffffffff;
const BATCH_BYTES = 2 * MiB;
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

  constructor(
    private readonly device: BlockDevice,
    private readonly geometry: Geometry,
    /** `salt` is set if the MAC covers it and the section's number. */
    private readonly mac: { hash: Hash; salt: Buffer | undefined } | undefined,
  ) {
    this.losses = new Handle(device, 'until taken');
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
    for await (const [index, section] of this.read(first, whole)) {
      if (this.mac && !this.macOf(index, section).equals(this.macIn(section)))
        throw new Damage(`section ${index} of the journal does not match journal_mac; check the key, or ${RESCUE}`);
      await apply(this.decode(section));
    }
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

  /** The next sections. The changes must fit in `room`. */
  encode(changes: readonly Change[]): Buffer {
    const { block, tagBytes, entriesPerSection, sectionBytes } = this.geometry;
    const blocks = changes.reduce((sum, { data }) => sum + data.length / block, 0);
    const bytes = this.emptySections(Math.ceil(blocks / entriesPerSection));
    let slot = 0;
    for (const { offset, data, tags } of changes) {
      for (let i = 0; i < data.length / block; i++, slot++) {
        const base = Math.floor(slot / entriesPerSection) * sectionBytes;
        const [entry, place] = this.placesOf(slot % entriesPerSection).map((at) => base + at) as [number, number];
        const sector = (offset + i * block) / SECTOR;
        bytes.writeUInt32LE(sector % 2 ** 32, entry);
        let at = bytes.writeUInt32LE(Math.floor(sector / 2 ** 32), entry + 4);
        data.copy(bytes, place, i * block, (i + 1) * block);
        for (let end = place + LAP_AT; end < place + block; end += SECTOR, at += 8) bytes.copyWithin(at, end, end + 8);
        for (let byte = 0; byte < tagBytes; byte++) bytes[at + byte] = tags[i * tagBytes + byte]!;
      }
    }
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

  /** Of a slot's entry and its block, within a section. */
  private placesOf(slot: number): [number, number] {
    const { entryBytes, block } = this.geometry;
    return [
      (slot % ENTRY_SECTORS) * SECTOR + Math.floor(slot / ENTRY_SECTORS) * entryBytes,
      ENTRY_SECTORS * SECTOR + slot * block,
    ];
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
    for (const [index, run] of this.runs(first, count)) {
      const bytes = await readAgreed(this.device, this.offsetOf(index), run * sectionBytes);
      for (let i = 0; i < run; i++) yield [index + i, bytes.subarray(i * sectionBytes, (i + 1) * sectionBytes)];
    }
  }

  private async blank(first: number, count: number, lap: number): Promise<void> {
    this.losses.takeLoss();
    for (const [index, run] of this.runs(first, count))
      await this.device.write(this.offsetOf(index), this.seal(this.emptySections(run), index, lap), 'metadata');
    await this.losses.flush();
  }

  private emptySections(count: number): Buffer {
    const { sectionBytes, entriesPerSection } = this.geometry;
    const bytes = Buffer.alloc(count * sectionBytes);
    for (let slot = 0; slot < entriesPerSection; slot++)
      for (let at = this.placesOf(slot)[0] + 4; at < bytes.length; at += sectionBytes) bytes.writeUInt32LE(UNUSED, at);
    return bytes;
  }

  private seal(bytes: Buffer, first: number, lap: number): Buffer {
    const { sectionBytes } = this.geometry;
    for (let base = 0, index = first; base < bytes.length; base += sectionBytes, index++) {
      const section = bytes.subarray(base, base + sectionBytes);
      for (let sector = 0; sector < sectionBytes / SECTOR; sector++) {
        section.writeInt32LE(patternOf(lap) ^ sector, sector * SECTOR + LAP_AT);
        section.writeInt32LE(patternOf(lap) ^ index, sector * SECTOR + LAP_AT + 4);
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
      const [entry] = this.placesOf(slot);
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
      const [entry, place] = this.placesOf(slot);
      if (section.readUInt32LE(entry + 4) === UNUSED) continue;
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
