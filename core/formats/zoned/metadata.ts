import { MiB, readBytes, type Zone, type ZonedDisk } from '../../block/block-device.js';
import { Handle } from '../../block/handle.js';
import { inParts } from '../../block/parts.js';
import { RegionSet } from '../../block/region-set.js';
import { readAgreed } from '../../block/verified-read.js';
import { Damage, unlessDamaged } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { type MemoryAccount, memoryOf, type Share } from '../../runtime/memory.js';
import { stretches, walk } from '../../runtime/walk.js';
import { bitmapBlocksPerZone, BLOCK, findSets, MAP_ENTRY_BYTES, type Sets, type Sizes } from './superblock.js';

const PARTS_AT_ONCE = 8;

export const UNMAPPED = 0xffffffff;
const CACHE = { kind: 'caches', least: MiB, most: 16 * MiB } as const;
/** The objects that describe a zone. */
const BYTES_PER_ZONE = 64;

export interface ZoneUse {
  chunk: number;
  isBuffer: boolean;
}

/** The map of chunks, which is held whole, and a bounded cache of bitmaps. */
export class ZonedMetadata {
  readonly sizes: Sizes;
  readonly losses: Handle;
  private readonly map: Buffer;
  private readonly bitmapBytes: number;
  /** Least lately used first. */
  private readonly bitmaps = new Map<number, { valid: Promise<RegionSet>; users: number }>();
  /** By the offset within a set: what gives its present bytes, and the count of changes at the last one. */
  private readonly changed = new Map<number, { bytes: () => Buffer; at: number }>();
  private readonly share: Share;
  private changes = 0;
  private generation: number;
  private whole: 0 | 1;
  /** Whether a commit was cut short. The other set may then claim a generation that it does not hold. */
  private isUnsettled = false;

  private constructor(
    private readonly disk: ZonedDisk,
    readonly zones: Zone[],
    readonly sets: Sets,
    memory: MemoryAccount,
  ) {
    this.share = memory.share({ ...CACHE, shrink: () => this.evict() });
    this.sizes = sets.superblock.sizes;
    this.generation = sets.superblock.generation;
    this.whole = sets.whole;
    this.map = Buffer.alloc(this.sizes.mapBlocks * BLOCK);
    this.bitmapBytes = bitmapBlocksPerZone(disk.zoneBytes) * BLOCK;
    this.losses = new Handle(disk.device, 'until taken');
  }

  /** Only reads. */
  static async load(disk: ZonedDisk, memory = memoryOf({})): Promise<ZonedMetadata> {
    const zones = await disk.report();
    const metadata = new ZonedMetadata(disk, zones, await findSets(disk, zones), memory);
    metadata.map.set(await readAgreed(disk, metadata.sets.offsets[metadata.whole] + BLOCK, metadata.map.length));
    return metadata;
  }

  get tableBytes(): number {
    return this.map.length + this.zones.length * BYTES_PER_ZONE;
  }

  get hasChanges(): boolean {
    return this.changed.size > 0 || this.isUnsettled;
  }

  /** A commit would let the cache shrink. */
  get isCrowded(): boolean {
    return this.changed.size * this.bitmapBytes > this.share.limit / 2;
  }

  /** Whether the two sets are known to be equal. */
  get isEven(): boolean {
    const [one, other] = this.sets.superblocks;
    return !!one?.isEven && !!other?.isEven && one.generation === other.generation;
  }

  holdsData(zone: number): boolean {
    const [first, second] = this.sets.offsets;
    const offset = zone * this.disk.zoneBytes;
    return (
      zone < this.zones.length &&
      this.zones[zone]!.kind !== 'unusable' &&
      (offset < first || offset >= 2 * second - first)
    );
  }

  /** The data zone and the buffer zone. */
  zonesOf(chunk: number): [number, number] {
    const data = this.map.readUInt32LE(chunk * MAP_ENTRY_BYTES);
    return [data, data === UNMAPPED ? UNMAPPED : this.map.readUInt32LE(chunk * MAP_ENTRY_BYTES + 4)];
  }

  assign(chunk: number, data: number, buffer = UNMAPPED): void {
    const at = chunk * MAP_ENTRY_BYTES;
    this.map.writeUInt32LE(buffer, this.map.writeUInt32LE(data, at));
    const page = at - (at % BLOCK);
    this.changed.set(BLOCK + page, {
      bytes: () => Buffer.from(this.map.subarray(page, page + BLOCK)),
      at: ++this.changes,
    });
  }

  /** Without `onProblem`, a map that cannot be right is an error. */
  uses(onProblem?: (problem: string) => void): Map<number, ZoneUse> {
    const uses = new Map<number, ZoneUse>();
    for (let chunk = 0; chunk < this.sizes.chunks; chunk++)
      for (const [i, zone] of this.zonesOf(chunk).entries()) {
        if (zone === UNMAPPED) continue;
        const isBuffer = i === 1;
        const isFit = this.holdsData(zone) && (!isBuffer || this.zones[zone]!.kind === 'conventional');
        const problem = `chunk ${chunk} has zone ${zone}, which ${isFit ? `chunk ${uses.get(zone)?.chunk} has too` : 'cannot serve for that'}`;
        if (isFit && !uses.has(zone)) uses.set(zone, { chunk, isBuffer });
        else if (onProblem) onProblem(problem);
        else throw new Damage(`the metadata is damaged: ${problem}`, 'EIO');
      }
    return uses;
  }

  /** The bitmaps stay in memory while `work` runs. Call `note` after changing one. */
  async withBitmaps<T>(zones: number[], work: (valid: RegionSet[]) => Promise<T>): Promise<T> {
    const entries = zones.map((zone) => {
      const entry = this.bitmaps.get(zone) ?? { valid: this.readBitmap(zone), users: 0 };
      this.bitmaps.delete(zone);
      this.bitmaps.set(zone, entry);
      entry.users++;
      return entry;
    });
    try {
      return await work(await Promise.all(entries.map(({ valid }) => valid)));
    } finally {
      for (const entry of entries) entry.users--;
      this.evict();
    }
  }

  note(zone: number, valid: RegionSet): void {
    this.changed.set(this.offsetOf(zone), {
      bytes: () => Buffer.concat([valid.bytes], this.bitmapBytes),
      at: ++this.changes,
    });
  }

  /** Makes the other set equal to the one that counts. Call before the first commit. */
  async even(): Promise<void> {
    const { disk, sets, whole } = this;
    if (this.isEven) return;
    await this.writeSuperblock(whole, ++this.generation);
    await walk(stretches(BLOCK, this.sizes.metaBlocks * BLOCK, MiB), PARTS_AT_ONCE, async ([at, end]) => {
      const length = end - at;
      const right = await readAgreed(disk, sets.offsets[whole] + at, length);
      const other = sets.offsets[1 - whole]! + at;
      const held = await readBytes(disk, other, length).catch(unlessDamaged);
      if (!held?.equals(right)) await disk.write(other, right, 'metadata');
    });
    await this.flush();
    await this.writeSuperblock(1 - whole, this.generation);
    this.whole = 0;
  }

  /**
   * Flushes the data, and saves what had changed when it was called. One call at a time. With `isLast`, it notes that the
   * sets are equal.
   */
  async commit(isLast = false): Promise<void> {
    const { disk, sets, changes } = this;
    const parts = [...this.changed].map(([offset, { bytes }]) => [offset, bytes()] as const);
    const update = async (set: number): Promise<void> => {
      invariant(set !== this.whole, 'the only whole set of metadata was to be written', disk.device);
      await inParts(
        0,
        parts.length,
        1,
        async (i) => parts[i] && disk.write(sets.offsets[set]! + parts[i][0], parts[i][1], 'metadata'),
      );
      await this.flush();
      await this.writeSuperblock(set, this.generation, isLast);
    };
    if (this.isUnsettled) await this.writeSuperblock(this.whole, ++this.generation);
    const [first, second] = this.whole === 0 ? ([1, 0] as const) : ([0, 1] as const);
    this.isUnsettled = true;
    this.generation = this.generation + 1;
    await update(first);
    this.whole = first;
    await update(second);
    this.isUnsettled = false;
    this.whole = 0;
    for (const [offset, { at }] of this.changed) if (at <= changes) this.changed.delete(offset);
  }

  async flush(): Promise<void> {
    await this.disk.flush();
    this.losses.requireNoLoss();
  }

  private async writeSuperblock(set: number, generation: number, isEven = false): Promise<void> {
    const offset = this.sets.offsets[set]!;
    await this.disk.write(offset, this.sets.superblock.sealed(offset, generation, isEven), 'metadata');
    await this.flush();
  }

  private offsetOf(zone: number): number {
    return (1 + this.sizes.mapBlocks) * BLOCK + zone * this.bitmapBytes;
  }

  private async readBitmap(zone: number): Promise<RegionSet> {
    try {
      const bytes = await readAgreed(this.disk, this.sets.offsets[this.whole] + this.offsetOf(zone), this.bitmapBytes);
      this.losses.requireNoLoss();
      return new RegionSet(this.disk.zoneBytes, BLOCK, bytes);
    } catch (error) {
      this.bitmaps.delete(zone);
      throw error;
    }
  }

  private evict(): void {
    for (const [zone, { users }] of this.bitmaps) {
      if (this.bitmaps.size * this.bitmapBytes <= this.share.limit) break;
      if (users === 0 && !this.changed.has(this.offsetOf(zone))) this.bitmaps.delete(zone);
    }
    this.share.use(this.bitmaps.size * this.bitmapBytes);
  }
}
