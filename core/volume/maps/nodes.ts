// The trees of named disks, which share their nodes copy-on-write, with counts that are pushed down lazily (Rodeh, 2008).
//
// - A node is known by a number that is never reused. It is a page of one of two trees, so it moves as any page does,
//   and none of its parents needs to know.
// - A node's references equal the branches and disks that name it. A chunk counts each leaf once, however shared that is.
// - A node changes only if it and every node above it has one reference.
// - A node without references is dead. It keeps its own until it is reaped.
import type { Superblock } from '../records/superblock.js';
import { BLOCKS_PER_LEAF, type Reached } from './block-map.js';
import { Hold, type Page, type PageCache } from './page-cache.js';
import type { Tree, TreeSpec } from './tree.js';

/** Of leaves and branches alike. */
export const NODE_SLOTS = BLOCKS_PER_LEAF;
/** The level of a disk's root; leaves are level 0. */
export const ROOT_LEVEL = 4;
export const MAX_NODES = 2 ** 42 - 1;
export const NODES_PER_PAGE = 64;

const Column = { LEVEL: 0, REFERENCES: 1, NEXT_DEAD: 2, COUNT: 3 } as const;

const LEAVES: TreeSpec = {
  id: 2,
  name: "disks' leaves",
  root: 'leafRoot',
  height: 7,
  leaf: { rows: NODE_SLOTS, columns: [0], maxRowBytes: 8 },
};
const BRANCHES: TreeSpec = {
  id: 3,
  name: "disks' branches",
  root: 'branchRoot',
  height: 7,
  leaf: { rows: NODE_SLOTS, columns: [0], maxRowBytes: 8, hasReplica: true },
};
const NODE_TABLE: TreeSpec = {
  id: 4,
  name: 'node table',
  root: 'nodeRoot',
  height: 6,
  leaf: { rows: NODES_PER_PAGE, columns: [0, 0, 0], maxRowBytes: 14 },
};

const NO_CELLS = new Float64Array(0);
export const HOLE: Reached = { level: 1, lost: false, cells: NO_CELLS };
export const LOST: Reached = { level: 1, lost: true, cells: NO_CELLS };

export interface NodeRow {
  level: number;
  references: number;
  nextDead: number;
}

/** The part of the maps that leaves point at. */
export interface Chunks {
  reachChunks(chunks: ArrayLike<number>, hold: Hold): void;
  addReferences(chunk: number, count: number): void;
}

/** How many blocks a node of this level covers. */
export function blocksUnder(level: number): number {
  return NODE_SLOTS ** (level + 1);
}

/** Empty for a node that has no page. */
export function slotsOf(node: Reached): Float64Array {
  return node.level === 0 ? node.cells : NO_CELLS;
}

function firstCellOf(node: number): number {
  return (node % NODES_PER_PAGE) * Column.COUNT;
}

/** Every method but `reach…` and `read…` is synchronous, and needs what it uses to have been reached under a hold. */
export class Nodes {
  readonly leaves: Tree;
  readonly branches: Tree;
  readonly table: Tree;
  lastNode: number;
  /** The dead ones form a stack. */
  firstDead: number;

  constructor(
    tree: (spec: TreeSpec) => Tree,
    from: Superblock,
    readonly cache: PageCache,
    private readonly chunks: Chunks,
  ) {
    this.leaves = tree(LEAVES);
    this.branches = tree(BRANCHES);
    this.table = tree(NODE_TABLE);
    this.lastNode = from.lastNode;
    this.firstDead = from.firstDead;
  }

  treeOf(level: number): Tree {
    return level === 0 ? this.leaves : this.branches;
  }

  reach(node: number, level: number, hold: Hold): Reached | undefined {
    return node === 0 ? HOLE : this.treeOf(level).reach(node * NODE_SLOTS, hold);
  }

  pageOf(node: number, level: number): Page | undefined {
    return this.treeOf(level).leafOf(node * NODE_SLOTS);
  }

  /** Returns whether the row can be used. */
  reachRow(node: number, hold: Hold): boolean {
    return node === 0 || this.table.reach(node, hold) !== undefined;
  }

  /** Reaches the counts of all that a node names. */
  reachChildren(node: Reached, level: number, hold: Hold): void {
    if (level === 0) this.chunks.reachChunks(slotsOf(node), hold);
    else this.table.reachAll(slotsOf(node), hold);
  }

  /** Reaches the places of the next path of new nodes. */
  reachNew(hold: Hold): void {
    for (let node = this.lastNode + 1; node <= this.lastNode + 1 + ROOT_LEVEL; node++) {
      this.table.reach(node, hold);
      this.leaves.reach(node * NODE_SLOTS, hold);
      this.branches.reach(node * NODE_SLOTS, hold);
    }
  }

  /** A copy, for a walk that holds nothing. A node that has been reaped meanwhile is empty. */
  async read(node: number, level: number): Promise<{ slots: Float64Array; lost: boolean }> {
    return Hold.during(this.cache, (hold) => {
      // Nodes that were made together have neighbouring numbers.
      const page = node === 0 ? HOLE : this.treeOf(level).reachOnward(node * NODE_SLOTS, Infinity, hold);
      return page && { slots: slotsOf(page).slice(), lost: page.lost };
    });
  }

  rowOf(node: number): NodeRow | undefined {
    const cells = this.table.leafOf(node)?.cells;
    const at = firstCellOf(node);
    if (!cells?.[at + Column.LEVEL]) return undefined;
    return {
      level: cells[at + Column.LEVEL]! - 1,
      references: cells[at + Column.REFERENCES]!,
      nextDead: cells[at + Column.NEXT_DEAD]!,
    };
  }

  setRow(node: number, row: NodeRow | undefined): void {
    const cells = row ? [row.level + 1, row.references, row.nextDead] : [0, 0, 0];
    this.table.setRow(node, cells);
  }

  /** A node whose count was lost is taken for shared. */
  isUnshared(node: number): boolean {
    return this.table.leafOf(node)?.cells[firstCellOf(node) + Column.REFERENCES] === 1;
  }

  share(node: number): void {
    this.addReferences(node, 1);
  }

  release(node: number): void {
    this.addReferences(node, -1);
  }

  /** Makes a node with the content of `source`, which may be 0, and moves one reference from that to it. */
  copy(source: number, level: number, content: Reached): number {
    const node = ++this.lastNode;
    const slots = slotsOf(content);
    this.setRow(node, { level, references: 1, nextDead: 0 });
    if (slots.length > 0 || content.lost) {
      const page = this.treeOf(level).fillLeaf(node * NODE_SLOTS, slots);
      page.lost ||= content.lost;
    }
    this.countChildren(slots, level, 1);
    this.release(source);
    return node;
  }

  /** Drops a node and its page, and leaves the counts of its children alone. */
  erase(node: number, level: number): void {
    this.setRow(node, undefined);
    if (this.pageOf(node, level)) this.treeOf(level).fillLeaf(node * NODE_SLOTS, NO_CELLS);
  }

  reachReap(hold: Hold): void {
    const row = this.reachRow(this.firstDead, hold) ? this.rowOf(this.firstDead) : undefined;
    const page = row && this.reach(this.firstDead, row.level, hold);
    if (page) this.reachChildren(page, row.level, hold);
  }

  /** Frees the first dead node. Its children may die of that. */
  reap(): void {
    const node = this.firstDead;
    const row = this.rowOf(node);
    this.firstDead = row?.nextDead ?? 0;
    if (!row) return;
    this.countChildren(this.pageOf(node, row.level)?.cells ?? NO_CELLS, row.level, -1);
    this.erase(node, row.level);
  }

  private countChildren(slots: Float64Array, level: number, count: number): void {
    for (const child of slots) {
      if (child === 0) continue;
      if (level === 0) this.chunks.addReferences(child, count);
      else this.addReferences(child, count);
    }
  }

  private addReferences(node: number, count: number): void {
    const at = firstCellOf(node);
    // Node 0 is none, and the row of another may have been lost.
    if (!this.table.leafOf(node)?.cells[at + Column.REFERENCES]) return;
    const { cells } = this.table.leafToChange(node);
    if ((cells[at + Column.REFERENCES]! += count) > 0) return;
    cells[at + Column.NEXT_DEAD] = this.firstDead;
    this.firstDead = node;
  }
}
