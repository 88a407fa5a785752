import { Damage } from '../../../runtime/errors.js';
import { readU64 } from '../blocks/block.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { BTreeReader } from '../btree/reader.js';
import { Census, type TreeVisitor } from '../space-maps/census.js';
import { MAX_METADATA_BLOCKS, MetadataSpaceMap } from '../space-maps/metadata-space-map.js';
import type { SpaceMapRoot } from '../transactions/bitmap.js';
import { TransactionManager } from '../transactions/transaction-manager.js';

const MAX_LISTED_PROBLEMS = 100;

/** Collects what is wrong with metadata that is made of arrays and trees, and recomputes its reference counts. */
export class Audit {
  /** The first few of them. */
  readonly problems: string[] = [];
  fatal = 0;
  /** Blocks that are counted more often than they are used. */
  leaks = 0;
  private readonly census: Census;
  private readonly arrays: TreeVisitor;

  constructor(private readonly blocks: BlockManager) {
    this.census = new Census(Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS), () => undefined);
    this.arrays = this.visitor(8, (value) => this.countBlock(readU64(value)));
  }

  readonly report = (problem: string, kind: 'fatal' | 'leaks' = 'fatal'): void => {
    this[kind]++;
    if (this.problems.length < MAX_LISTED_PROBLEMS) this.problems.push(problem);
  };

  /** Reports the damage that `work` throws. */
  async run(work: () => Promise<void>): Promise<this> {
    await work().catch((error: Error) =>
      error instanceof Damage ? this.report(error.message) : Promise.reject(error),
    );
    return this;
  }

  /** For trees whose values refer to other things. */
  visitor(valueBytes: number, onValue: (value: Buffer) => Promise<void> | void): TreeVisitor {
    return {
      reader: new BTreeReader(this.blocks, valueBytes),
      async leaf(leaf) {
        for (let i = 0; i < leaf.count; i++) await onValue(leaf.values(i));
      },
    };
  }

  countBlock(block: number): void {
    this.census.references.add(block);
  }

  /** Without a visitor, the tree is an array's. */
  async countTree(root: number, visitor = this.arrays): Promise<void> {
    await this.census.walk(root, visitor, (_, { message }) => this.report(message));
  }

  /** Call once everything else is counted. */
  async compare(root: SpaceMapRoot): Promise<void> {
    if (this.fatal > 0) return;
    const manager = new TransactionManager(this.blocks);
    const { bitmaps } = await MetadataSpaceMap.open(manager, root);
    await this.countTree(root.overflow, { reader: new BTreeReader(this.blocks, 4) });
    for (const block of [0, root.index, ...bitmaps]) this.countBlock(block);
    for (let block = 0; block < Math.min(this.blocks.deviceBlocks, MAX_METADATA_BLOCKS); block++) {
      const stored = manager.counts.get(block);
      const found = this.census.references.get(block);
      if (stored !== found)
        this.report(
          `metadata block ${block} has ${found} references, and is counted as ${stored}`,
          stored < found ? 'fatal' : 'leaks',
        );
    }
  }
}
