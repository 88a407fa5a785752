import { type BlockDevice, readBytes } from '../../../block/block-device.js';
import { confirmed, rethrowAsDamage } from '../../../block/verified-read.js';
import { allFinished } from '../../../runtime/async.js';
import { asMissing } from '../../../runtime/dropped.js';
import { Damage, unlessDamaged } from '../../../runtime/errors.js';
import { type FailStop, invariant } from '../../../runtime/invariant.js';
import { memoryOf, type Share, WHOLE_TABLE } from '../../../runtime/memory.js';
import type { Pauser } from '../../../runtime/slices.js';
import { walk } from '../../../runtime/walk.js';
import { Block, BLOCK_BYTES, type BlockKind } from './block.js';

/** 32 MiB. */
export const CACHE_BLOCKS = 8192;
const LEAST_BLOCKS = 256;
const REQUESTS_AT_ONCE = 64;
const MAX_BLOCKS_PER_REQUEST = 32;
/** Reading so many blocks in vain is cheaper than another request. */
const MAX_GAP = 4;
const STEPS_BETWEEN_PAUSES = 256;

/** Groups the block numbers that one request can cover. */
function neighboursAmong(numbers: Iterable<number>, gap: number): number[][] {
  const groups: number[][] = [];
  for (const number of [...numbers].sort((one, other) => one - other)) {
    const last = groups.at(-1);
    if (last && number - last.at(-1)! <= gap + 1 && number - last[0]! < MAX_BLOCKS_PER_REQUEST) last.push(number);
    else groups.push([number]);
  }
  return groups;
}

/**
 * Validated blocks through a bounded cache.
 *
 * Anyone may read at any time. One task at a time changes blocks, and calls `makeRoom` whenever it holds no changed
 * one: only there does a changed block leave the cache.
 */
export class BlockManager {
  /** While set, changed blocks stay in memory, however many there are. */
  holdsWrites = false;
  /** For the reference counts of whoever changes its blocks. */
  readonly tables: Share;
  private readonly dirty = new Map<number, Block>();
  /** Oldest first. One that was used since it was last passed over gets another round. */
  private readonly clean = new Map<number, { block: Block; used: boolean }>();
  private readonly loading = new Map<number, Promise<Buffer>>();
  private readonly share: Share;
  private steps = 0;

  constructor(
    private readonly device: BlockDevice,
    mostBlocks = CACHE_BLOCKS,
    /** Lets other work run during a long walk or change. */
    readonly pauser?: Pauser,
    memory = memoryOf({}),
  ) {
    this.tables = memory.share(WHOLE_TABLE);
    this.share = memory.share({
      kind: 'caches',
      least: LEAST_BLOCKS * BLOCK_BYTES,
      most: mostBlocks * BLOCK_BYTES,
      shrink: () => this.evictIfFull(),
    });
  }

  private get capacity(): number {
    return Math.floor(this.share.limit / BLOCK_BYTES);
  }

  get failStop(): FailStop | undefined {
    return this.device.failStop;
  }

  get deviceBlocks(): number {
    return Math.floor(this.device.size / BLOCK_BYTES);
  }

  get cachedBlocks(): number {
    return this.dirty.size + this.clean.size;
  }

  /** How many blocks `preload` takes, so that they do not push each other out. */
  get blocksAhead(): number {
    return Math.ceil(this.capacity / 16);
  }

  cached(number: number, kind: BlockKind): Block | undefined {
    const entry = this.clean.get(number);
    if (entry) entry.used = true;
    const block = entry?.block ?? this.dirty.get(number);
    if (block && block.kind !== kind) throw block.damage(`it is also used as a ${kind.name}`);
    return block;
  }

  async read(number: number, kind: BlockKind): Promise<Block> {
    for (;;) {
      const known = this.cached(number, kind);
      if (known) return known;
      const load = this.loading.get(number) ?? this.readConfirmed(number, kind);
      this.loading.set(number, load);
      let bytes, isCurrent;
      try {
        bytes = await load;
      } finally {
        isCurrent = this.loading.get(number) === load && this.loading.delete(number);
      }
      if (isCurrent) return this.keepClean(new Block(number, kind, bytes).validated());
    }
  }

  /** Reads the first of these blocks into the cache, many at once. Damage is left for `read` to meet. */
  async preload(numbers: readonly number[], kind: BlockKind): Promise<void> {
    const missing = new Set(numbers.slice(0, this.blocksAhead).filter((number) => this.lacks(number)));
    await walk(neighboursAmong(missing, MAX_GAP), REQUESTS_AT_ONCE, (group) => this.readTogether(group, kind));
    await this.pauseAfter(numbers.length);
  }

  /** Past the cache. The bytes have the checksum of that kind, or else the disk has given them twice. */
  readConfirmed(number: number, kind: BlockKind): Promise<Buffer> {
    const isSound = (bytes: Buffer): boolean => new Block(number, kind, bytes).checksumHolds;
    return confirmed(() => this.readUnchecked(number), isSound);
  }

  /** Past the cache and the validators. */
  async readUnchecked(number: number, count = 1): Promise<Buffer> {
    if (number + count > this.deviceBlocks)
      throw new Damage(`metadata block ${number} is past the end of the device, which has ${this.deviceBlocks}`);
    return readBytes(this.device, number * BLOCK_BYTES, count * BLOCK_BYTES).catch(rethrowAsDamage);
  }

  /** The block is about to be changed, or takes the place of whatever had its number. */
  change(block: Block): Block {
    this.clean.delete(block.number);
    this.loading.delete(block.number);
    this.dirty.set(block.number, block);
    this.evictIfFull();
    return block;
  }

  /** Undefined unless there is something to wait for. */
  makeRoom(): Promise<void> | undefined {
    if (this.dirty.size > this.capacity / 2 && !this.holdsWrites) return this.writeBack();
    return this.pauseAfter(1);
  }

  /** Makes every changed block durable, and then the superblock. */
  async commit(superblock: Block): Promise<void> {
    await this.writeBack();
    await this.device.flush();
    invariant(this.dirty.size === 0, 'metadata changed during its commit', this);
    await this.device.write(superblock.number * BLOCK_BYTES, superblock.sealed());
    await this.device.flush();
  }

  private pauseAfter(steps: number): Promise<void> | undefined {
    this.steps += steps;
    if (this.steps < STEPS_BETWEEN_PAUSES) return undefined;
    this.steps = 0;
    return this.pauser?.yield();
  }

  private lacks(number: number): boolean {
    return number < this.deviceBlocks && !this.clean.has(number) && !this.dirty.has(number);
  }

  private readTogether(group: number[], kind: BlockKind): Promise<void> {
    const first = group[0]!;
    const unasked = group.filter((number) => this.lacks(number) && !this.loading.has(number));
    if (unasked.length > 1) {
      const reading = this.readUnchecked(first, group.at(-1)! + 1 - first).catch(asMissing);
      const load = async (number: number): Promise<Buffer> => {
        const at = (number - first) * BLOCK_BYTES;
        const bytes = (await reading)?.subarray(at, at + BLOCK_BYTES);
        const isSound = bytes && new Block(number, kind, bytes).checksumHolds;
        return isSound ? Buffer.from(bytes) : this.readConfirmed(number, kind);
      };
      for (const number of unasked) this.loading.set(number, load(number));
    }
    return allFinished(group.map((number) => this.read(number, kind).catch(unlessDamaged)));
  }

  private writeBack(): Promise<void> {
    return walk(neighboursAmong(this.dirty.keys(), 0), REQUESTS_AT_ONCE, async (group) => {
      const blocks = group.map((number) => this.dirty.get(number)!);
      await this.device.write(group[0]! * BLOCK_BYTES, Buffer.concat(blocks.map((block) => block.sealed())));
      for (const block of blocks) {
        this.dirty.delete(block.number);
        this.keepClean(block);
      }
    });
  }

  private keepClean(block: Block): Block {
    this.evictIfFull();
    this.clean.set(block.number, { block, used: false });
    return block;
  }

  private evictIfFull(): void {
    const { capacity, clean } = this;
    const room = Math.max(capacity - this.dirty.size, capacity / 4);
    if (clean.size >= room) {
      for (const [number, entry] of clean) {
        if (clean.size <= room - capacity / 16) break;
        clean.delete(number);
        if (entry.used) clean.set(number, { block: entry.block, used: false });
      }
    }
    this.share.use(this.cachedBlocks * BLOCK_BYTES);
  }
}
