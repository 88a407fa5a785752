import type { Hold, Page } from './page-cache.js';
import type { Tree } from './tree.js';

export const BLOCKS_PER_LEAF = 256;

/** At level 0, a leaf. Anything else maps no block, unless it is `lost`: then what it lacks is unknown. */
export type Reached = Pick<Page, 'level' | 'lost' | 'cells'>;

/** The blocks of one leaf, or of a lost page. It is valid only while its hold lasts. */
export interface MapPart {
  readonly first: number;
  readonly end: number;
  readonly page: Reached;
}

/** Logical block → chunk, for the volume's own disk or for a named one. */
export interface BlockMap {
  /** 0 for the volume's own. */
  readonly id: number;
  /** Undefined if a page must be loaded first, which `hold` then awaits. */
  reach(block: number, hold: Hold): Reached | undefined;
  /** The leaf of a block that was reached, if it has one. */
  leafOf(block: number): Page | undefined;
  /** Calls `use` with the first part that covers any block from `from` to before `to`. */
  withNextPart<T>(from: number, to: number, use: (part: MapPart) => T): Promise<T | undefined>;
  /** Reaches what a change of these blocks needs besides their leaves, and returns the leaves that it must own first. */
  sharedLeaves(blocks: readonly number[], hold: Hold): readonly number[];
  /** Returns the chunk that it mapped to before, whose references the caller must adjust. */
  set(block: number, chunk: number): number;
  /** Call after the `set`s of one commit. */
  settle(blocks: readonly number[], chunks: readonly number[]): void;
}

const NONE: readonly number[] = [];

/** The map of the volume's own disk, which shares no page. */
export class OwnMap implements BlockMap {
  readonly id = 0;

  constructor(
    private readonly tree: Tree,
    public mappedBlocks: number,
  ) {}

  reach(block: number, hold: Hold): Reached | undefined {
    return this.tree.reach(block, hold);
  }

  leafOf(block: number): Page | undefined {
    return this.tree.leafOf(block);
  }

  withNextPart<T>(from: number, to: number, use: (part: MapPart) => T): Promise<T | undefined> {
    return this.tree.withNextLeaf(from, to, (page) => {
      const span = this.tree.span(page.level);
      return use({ first: page.index * span, end: (page.index + 1) * span, page });
    });
  }

  sharedLeaves(): readonly number[] {
    return NONE;
  }

  set(block: number, chunk: number): number {
    const previous = this.tree.setCell(block, chunk);
    this.mappedBlocks += Number(chunk !== 0) - Number(previous !== 0);
    return previous;
  }

  settle(): void {}
}
