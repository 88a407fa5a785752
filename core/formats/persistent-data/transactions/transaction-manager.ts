import { Block, type BlockKind } from '../blocks/block.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { ReferenceCounts } from './reference-counts.js';

/** Gives out the only blocks that may be written: those that the last commit does not need. */
export class TransactionManager {
  readonly counts = new ReferenceCounts();

  constructor(readonly blocks: BlockManager) {}

  create(kind: BlockKind): Block {
    return this.blocks.change(new Block(this.counts.allocate(), kind));
  }

  /**
   * A writable block that takes over one reference to `original`: itself if possible, or else a copy. If the original
   * was shared, the caller must add a reference to everything that the copy points at.
   */
  shadow(original: Block): Block {
    const { number } = original;
    if (this.counts.isFresh(number) && this.counts.get(number) === 1) return this.blocks.change(original);
    const copy = this.create(original.kind);
    original.bytes.copy(copy.bytes);
    this.counts.add(number, -1);
    return copy;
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
