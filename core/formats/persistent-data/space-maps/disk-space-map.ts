import { Damage, invalid } from '../../../runtime/errors.js';
import { type Block, readU64 } from '../blocks/block.js';
import { BTree } from '../btree/btree.js';
import {
  BITMAP,
  BITMAP_ENTRIES,
  bitmapEntry,
  bitmapsFor,
  INDEX_ENTRY_BYTES,
  indexEntryOf,
  MANY,
  missingOverflow,
  packCount,
  setBitmapEntry,
  type SpaceMapRoot,
} from '../transactions/bitmap.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';

export const MAX_DATA_BLOCKS = 2 ** 32;

/** Counts the references to the blocks of another device, and finds free ones. */
export class DiskSpaceMap {
  size = 0;
  allocated = 0;
  /** The block of each bitmap. */
  readonly bitmaps: number[] = [];
  private readonly fullBitmaps = new Set<number>();
  /** For each bitmap changed since the last commit, where it was then. */
  private readonly committedBitmaps = new Map<number, number | undefined>();
  private readonly index: BTree;
  private readonly overflow: BTree;
  private roots = { index: 0, overflow: 0 };
  /** Between two commits it only moves on, so that no block is offered twice. */
  private cursor = 0;
  private firstFreed = Infinity;

  private constructor(private readonly transactions: TransactionManager) {
    this.index = new BTree(transactions, { bytes: INDEX_ENTRY_BYTES });
    this.overflow = new BTree(transactions, { bytes: 4 });
  }

  static create(transactions: TransactionManager): DiskSpaceMap {
    const map = new DiskSpaceMap(transactions);
    map.roots = { index: map.index.createNode().number, overflow: map.overflow.createNode().number };
    return map;
  }

  static async open(transactions: TransactionManager, root: SpaceMapRoot): Promise<DiskSpaceMap> {
    const map = new DiskSpaceMap(transactions);
    const damage = new Damage(`the data space map claims ${root.blocks} blocks, and its index does not agree`);
    if (root.blocks > MAX_DATA_BLOCKS || root.allocated > root.blocks) throw damage;
    map.size = root.blocks;
    map.allocated = root.allocated;
    map.roots = { ...root };
    for await (const [i, entry] of map.index.entries(root.index)) {
      if (i !== map.bitmaps.length || i >= bitmapsFor(root.blocks)) throw damage;
      map.bitmaps.push(readU64(entry));
      if (entry.readUInt32LE(8) === 0) map.fullBitmaps.add(i);
    }
    if (map.bitmaps.length !== bitmapsFor(root.blocks) || new Set(map.bitmaps).size < map.bitmaps.length) throw damage;
    return map;
  }

  /** Whether a commit would let `findFree` offer blocks that it now cannot. */
  get hasFreed(): boolean {
    return this.firstFreed < Infinity;
  }

  async grow(size: number): Promise<void> {
    if (size > MAX_DATA_BLOCKS) throw invalid(`a pool has at most 2^32 blocks, not ${size}; use larger blocks`);
    for (let i = Math.floor(this.size / BITMAP_ENTRIES); i < bitmapsFor(size); i++) {
      await this.writableBitmap(i);
      await this.transactions.blocks.makeRoom();
    }
    this.offerAgain(this.size);
    this.size = size;
  }

  async get(block: number): Promise<number> {
    const count = bitmapEntry(await this.bitmap(this.bitmapOf(block)), block % BITMAP_ENTRIES);
    return count === MANY ? this.overflowOf(block) : count;
  }

  /** For a walk over all counts: call it before each bitmap. */
  async preloadFrom(bitmap: number): Promise<void> {
    const { blocks } = this.transactions;
    if (bitmap % blocks.blocksAhead === 0)
      await blocks.preload(this.bitmaps.slice(bitmap, bitmap + blocks.blocksAhead), BITMAP);
  }

  /** For a caller that is about to count these blocks, which may lie all over the pool. */
  async preloadFor(dataBlocks: readonly number[]): Promise<void> {
    const wanted = new Set(dataBlocks.map((block) => Math.floor(block / BITMAP_ENTRIES)));
    const unchanged = [...wanted].filter((i) => !this.committedBitmaps.has(i)).flatMap((i) => this.bitmaps[i] ?? []);
    if (unchanged.length > 1) await this.transactions.blocks.preload(unchanged, BITMAP);
  }

  /** Resolves with the new count. */
  async add(block: number, change: number): Promise<number> {
    const bitmap = await this.writableBitmap(this.bitmapOf(block));
    const entry = block % BITMAP_ENTRIES;
    const stored = bitmapEntry(bitmap, entry);
    const count = (stored === MANY ? await this.overflowOf(block) : stored) + change;
    if (count < 0) throw new Damage(`data block ${block} is in use, but the space map has it as free`);
    const { overflow, roots } = this;
    if (count >= MANY) roots.overflow = (await overflow.set(roots.overflow, block, packCount(count))).root;
    else if (stored === MANY) roots.overflow = (await overflow.remove(roots.overflow, block)).root;
    setBitmapEntry(bitmap, entry, count);
    this.allocated += Math.sign(count) - Math.sign(stored);
    if (count === 0) this.offerAgain(block);
    return count;
  }

  /** A block that is free, and was at the last commit. It stays free until a reference is added. */
  async findFree(isTaken: (block: number) => boolean): Promise<number | undefined> {
    while (this.cursor < this.size) {
      const i = this.bitmapOf(this.cursor);
      const end = Math.min(this.size, (i + 1) * BITMAP_ENTRIES);
      if (!this.fullBitmaps.has(i)) {
        const now = await this.bitmap(i);
        const wasAt = this.committedBitmaps.get(i);
        const before = wasAt === undefined ? now : await this.transactions.blocks.read(wasAt, BITMAP);
        while (this.cursor < end) {
          const entry = this.cursor % BITMAP_ENTRIES;
          const block = this.cursor++;
          if (bitmapEntry(now, entry) === 0 && bitmapEntry(before, entry) === 0 && !isTaken(block)) return block;
        }
      }
      this.cursor = end;
    }
    return undefined;
  }

  /** `findFree` will look at this block again after the next commit. */
  offerAgain(block: number): void {
    this.firstFreed = Math.min(this.firstFreed, block);
  }

  /** Call `settle` once the commit that holds this root is durable. */
  async save(): Promise<SpaceMapRoot> {
    for (const i of this.committedBitmaps.keys()) {
      const entry = indexEntryOf(await this.bitmap(i));
      if (entry.readUInt32LE(8) === 0) this.fullBitmaps.add(i);
      else this.fullBitmaps.delete(i);
      this.roots.index = (await this.index.set(this.roots.index, i, entry)).root;
      await this.transactions.blocks.makeRoom();
    }
    return { ...this.roots, blocks: this.size, allocated: this.allocated };
  }

  settle(): void {
    this.committedBitmaps.clear();
    this.cursor = Math.min(this.cursor, this.firstFreed);
    this.firstFreed = Infinity;
  }

  private bitmapOf(block: number): number {
    if (block >= this.size) throw new Damage(`data block ${block} is past the end of the pool, which has ${this.size}`);
    return Math.floor(block / BITMAP_ENTRIES);
  }

  private bitmap(i: number): Promise<Block> {
    return this.transactions.blocks.read(this.bitmaps[i]!, BITMAP);
  }

  private async writableBitmap(i: number): Promise<Block> {
    const { transactions } = this;
    const old = this.bitmaps[i];
    const bitmap = old === undefined ? transactions.create(BITMAP) : transactions.shadow(await this.bitmap(i));
    if (!this.committedBitmaps.has(i)) this.committedBitmaps.set(i, old);
    this.bitmaps[i] = bitmap.number;
    return bitmap;
  }

  private async overflowOf(block: number): Promise<number> {
    const count = await this.overflow.get(this.roots.overflow, block);
    if (!count) throw missingOverflow('data', block);
    return count.readUInt32LE();
  }
}
