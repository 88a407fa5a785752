import { Damage } from '../../../runtime/errors.js';
import { Block, type BlockKind } from '../blocks/block.js';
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

/** What one index block can list: about 15.9 GiB. */
export const MAX_METADATA_BLOCKS = 255 * BITMAP_ENTRIES;
export const INDEX: BlockKind = { name: 'bitmap index', salt: 160478 };
const BITMAPS_PER_TURN = 16;

const entryAt = (bitmap: number): number => 16 + bitmap * INDEX_ENTRY_BYTES;

/** The stored form of a transaction manager's reference counts, which lives in the blocks that it counts. */
export class MetadataSpaceMap {
  private readonly overflow: BTree;

  private constructor(
    private readonly transactions: TransactionManager,
    private index: Block,
    private overflowRoot: number,
    /** The block of each bitmap. */
    readonly bitmaps: number[],
  ) {
    this.overflow = new BTree(transactions, { bytes: 4 });
  }

  /** Block 0 is kept for the superblock. */
  static create(transactions: TransactionManager): MetadataSpaceMap {
    const { counts, blocks } = transactions;
    counts.grow(Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS));
    counts.allocate();
    const map = new MetadataSpaceMap(transactions, transactions.create(INDEX), 0, []);
    map.overflowRoot = map.overflow.createNode().number;
    return map;
  }

  static async open(transactions: TransactionManager, root: SpaceMapRoot): Promise<MetadataSpaceMap> {
    const { counts, blocks } = transactions;
    if (root.blocks > Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS))
      throw new Damage(`the metadata claims ${root.blocks} blocks, and its device has ${blocks.deviceBlocks}`);
    const index = await blocks.read(root.index, INDEX);
    const bitmaps = Array.from({ length: bitmapsFor(root.blocks) }, (_, i) => index.u64(entryAt(i)));
    const map = new MetadataSpaceMap(transactions, index, root.overflow, bitmaps);
    counts.grow(root.blocks);
    await blocks.preload(bitmaps, BITMAP);
    await map.overflow.preloadKeys(root.overflow, 0, Infinity);
    for (const [i, number] of bitmaps.entries()) {
      if (i % BITMAPS_PER_TURN === BITMAPS_PER_TURN - 1) await blocks.pauser?.yield();
      const bitmap = await blocks.read(number, BITMAP);
      for (let entry = 0, block = i * BITMAP_ENTRIES; entry < BITMAP_ENTRIES && block < root.blocks; entry++, block++) {
        let count = bitmapEntry(bitmap, entry);
        if (count === MANY) count = (await map.overflow.get(root.overflow, block))?.readUInt32LE() ?? NaN;
        if (Number.isNaN(count)) throw missingOverflow('metadata', block);
        if (count > 0) counts.set(block, count);
      }
    }
    counts.settle();
    return map;
  }

  /** The last step before a commit: nothing may be allocated or freed after it. */
  async save(): Promise<SpaceMapRoot> {
    const { transactions, bitmaps } = this;
    const { counts } = transactions;
    await this.saveOverflow();
    this.index = transactions.shadow(this.index);
    // Moving a bitmap may change another, which this loop then meets too.
    for (const i of counts.changedBitmaps) {
      const old = bitmaps[i];
      bitmaps[i] = counts.allocate();
      if (old !== undefined) counts.add(old, -1);
    }
    for (const i of counts.changedBitmaps) {
      const bitmap = transactions.change(new Block(bitmaps[i]!, BITMAP));
      for (let entry = Math.min(BITMAP_ENTRIES, counts.size - i * BITMAP_ENTRIES) - 1; entry >= 0; entry--) {
        const count = counts.get(i * BITMAP_ENTRIES + entry);
        if (count > 0) setBitmapEntry(bitmap, entry, count);
      }
      this.index.bytes.set(indexEntryOf(bitmap), entryAt(i));
    }
    return { blocks: counts.size, allocated: counts.allocated, index: this.index.number, overflow: this.overflowRoot };
  }

  /** The overflow tree shares nothing, so changing it adds no work here. */
  private async saveOverflow(): Promise<void> {
    const { counts, blocks } = this.transactions;
    for (const block of counts.changedOverflow) {
      if (counts.get(block) >= MANY)
        this.overflowRoot = (await this.overflow.set(this.overflowRoot, block, packCount(counts.get(block)))).root;
      else if (await this.overflow.get(this.overflowRoot, block))
        this.overflowRoot = (await this.overflow.remove(this.overflowRoot, block)).root;
      await blocks.makeRoom();
    }
  }
}
