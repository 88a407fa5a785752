import { Block, type BlockKind } from '../blocks/block.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { invariant } from '../../../runtime/invariant.js';
import { ReferenceCounts } from './reference-counts.js';

/** Gives out the only blocks that may be written: those that the last commit does not need. */
export class TransactionManager {
  readonly counts: ReferenceCounts;

  constructor(readonly blocks: BlockManager) {
    this.counts = new ReferenceCounts(blocks.tables);
  }

  create(kind: BlockKind): Block {
    return this.change(new Block(this.counts.allocate(), kind));
  }

  /**
   * A writable block that takes over one reference to `original`: itself if possible, or else a copy. If the original
   * was shared, the caller must add a reference to everything that the copy points at.
   */
  shadow(original: Block): Block {
    const { number } = original;
    if (this.counts.isFresh(number) && this.counts.get(number) === 1) return this.change(original);
    const copy = this.create(original.kind);
    original.bytes.copy(copy.bytes);
    this.counts.add(number, -1);
    return copy;
  }

  /** The block is about to be changed, or takes the place of whatever had its number. */
  change(block: Block): Block {
    invariant(this.counts.isFresh(block.number), 'a block of the last commit was to be written', this.blocks);
    return this.blocks.change(block);
  }

  isShared(block: number): boolean {
    return this.counts.get(block) > 1;
  }

  /** The space maps must have been saved, and be named in `superblock`. */
  async commit(superblock: Block): Promise<void> {
    await this.blocks.commit(superblock);
    this.counts.settle();
  }
}
