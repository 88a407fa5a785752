import { type BlockMap, BLOCKS_PER_LEAF, type MapPart, type Reached } from './block-map.js';
import { CATALOG, DISK_COLUMNS, DiskColumn, type DiskRow, encodeRow } from './disk-row.js';
import { blocksUnder, HOLE, LOST, NODE_SLOTS, type Nodes, ROOT_LEVEL, slotsOf } from './nodes.js';
import { Hold, type Page } from './page-cache.js';
import type { Tree } from './tree.js';

/** By level. */
const BLOCKS_PER_SLOT = Array.from({ length: ROOT_LEVEL + 1 }, (_, level) => blocksUnder(level - 1));
const LOADING = Symbol('loading');

/** A part in which two disks have different nodes. */
export interface Difference extends MapPart {
  readonly other: Reached;
}

function slotOf(block: number, level: number): number {
  return Math.floor(block / BLOCKS_PER_SLOT[level]!) % NODE_SLOTS;
}

function leavesOf(blocks: readonly number[]): Set<number> {
  const leaves = new Set<number>();
  for (const block of blocks) leaves.add(Math.floor(block / BLOCKS_PER_LEAF));
  return leaves;
}

/** A named disk or a snapshot: its row of the catalog, and the tree of nodes that maps its blocks. */
export class Disk implements BlockMap {
  root = 0;
  mappedBlocks = 0;
  isGone = false;
  /** By the part of their names after the `@`. */
  readonly snapshots = new Map<string, Disk>();
  /** Set for a snapshot. */
  owner: Disk | undefined;

  constructor(
    readonly id: number,
    public row: DiskRow,
    private readonly nodes: Nodes,
    private readonly catalog: Tree,
  ) {}

  /** `DISK` or `DISK@SNAPSHOT`. No name that a user can give begins with a dot. */
  get name(): string {
    const { kind, name } = this.row;
    return this.owner ? `${this.owner.name}@${name}` : kind === 'staged' ? `.incoming-${this.id}` : name;
  }

  get isWritable(): boolean {
    return !this.isGone && (this.row.kind === 'disk' || this.row.kind === 'staged');
  }

  reach(block: number, hold: Hold): Reached | undefined {
    let node = this.root;
    for (let level = ROOT_LEVEL; level > 0; level--) {
      const page = this.nodes.reach(node, level, hold);
      if (!page) return undefined;
      node = page.level === 0 ? page.cells[slotOf(block, level)]! : 0;
      if (node === 0) return page.lost ? LOST : HOLE;
    }
    return this.nodes.reach(node, 0, hold);
  }

  leafOf(block: number): Page | undefined {
    return this.nodes.pageOf(this.nodeAt(block, 0), 0);
  }

  withNextPart<T>(from: number, to: number, use: (part: MapPart) => T): Promise<T | undefined> {
    return this.withNextDifference(undefined, from, to, use);
  }

  /** It passes over all that the two share, so it costs what differs. Without `other`, that is all that is mapped. */
  async withNextDifference<T>(
    other: Disk | undefined,
    from: number,
    to: number,
    use: (difference: Difference) => T,
  ): Promise<T | undefined> {
    const seek = (ours: number, theirs: number, level: number, first: number, hold: Hold): Found => {
      if (ours === theirs) return undefined;
      const page = this.nodes.reach(ours, level, hold);
      const rival = this.nodes.reach(theirs, level, hold);
      if (!page || !rival) return LOADING;
      const end = first + blocksUnder(level);
      if (level === 0) return { first, end, page, other: rival };
      if (page.lost || rival.lost) return { first, end, page: LOST, other: LOST };
      const span = BLOCKS_PER_SLOT[level]!;
      const lastSlot = Math.min(NODE_SLOTS, Math.ceil((to - first) / span));
      for (let slot = Math.max(0, Math.floor((from - first) / span)); slot < lastSlot; slot++) {
        const found = seek(slotsOf(page)[slot] ?? 0, slotsOf(rival)[slot] ?? 0, level - 1, first + slot * span, hold);
        if (found === LOADING && level <= 2) this.reachDiffering(page, rival, level, slot + 1, lastSlot, hold);
        if (found) return found;
      }
      return undefined;
    };
    type Found = Difference | typeof LOADING | undefined;
    if (from >= to) return undefined;
    const { result } = await Hold.during(this.nodes.cache, (hold) => {
      const found = seek(this.root, other?.root ?? 0, ROOT_LEVEL, 0, hold);
      return found === LOADING ? undefined : { result: found && use(found) };
    });
    return result;
  }

  sharedLeaves(blocks: readonly number[], hold: Hold): number[] {
    this.catalog.reach(this.id, hold);
    return [...leavesOf(blocks)].filter((leaf) => !this.owns(leaf, hold));
  }

  /** Reaches all that `own` will touch. */
  reachToOwn(leaf: number, hold: Hold): void {
    const { nodes } = this;
    this.catalog.reach(this.id, hold);
    nodes.reachNew(hold);
    let isShared = false;
    for (let level = ROOT_LEVEL, node = this.root; level >= 0 && node !== 0; level--) {
      const page = nodes.reach(node, level, hold);
      if (!nodes.reachRow(node, hold) || !page) return;
      isShared ||= !nodes.isUnshared(node);
      if (isShared) nodes.reachChildren(page, level, hold);
      node = slotsOf(page)[slotOf(leaf * BLOCKS_PER_LEAF, level)] ?? 0;
    }
  }

  /** Gives the disk a path of its own to that leaf, by copying what is shared and making what is missing. */
  own(leaf: number, hold: Hold): void {
    const { nodes } = this;
    const block = leaf * BLOCKS_PER_LEAF;
    let parent = 0;
    for (let level = ROOT_LEVEL; level >= 0; level--) {
      let node = this.nodeAt(block, level);
      if (!nodes.isUnshared(node)) {
        const isUnknown = node === 0 && nodes.reach(parent, level + 1, hold)!.lost;
        node = nodes.copy(node, level, isUnknown ? LOST : nodes.reach(node, level, hold)!);
        this.link(parent, block, level, node);
      }
      parent = node;
    }
    this.storeContent();
  }

  set(block: number, chunk: number): number {
    const previous = this.nodes.leaves.setCell(this.nodeAt(block, 0) * NODE_SLOTS + (block % NODE_SLOTS), chunk);
    this.mappedBlocks += Number(chunk !== 0) - Number(previous !== 0);
    return previous;
  }

  settle(blocks: readonly number[], chunks: readonly number[]): void {
    if (chunks.includes(0)) for (const leaf of leavesOf(blocks)) this.prune(leaf * BLOCKS_PER_LEAF);
    this.storeContent();
  }

  /** Its row must have been reached. */
  store(): void {
    this.catalog.setRow(this.id, encodeRow(this.isGone ? undefined : this.row, this.root, this.mappedBlocks));
  }

  private storeContent(): void {
    const { cells } = this.catalog.leafToChange(this.id);
    const at = (this.id % CATALOG.leaf.rows) * DISK_COLUMNS;
    cells[at + DiskColumn.ROOT] = this.root;
    cells[at + DiskColumn.MAPPED] = this.mappedBlocks;
  }

  /** Loads the next children in which two branches of that level differ, in the round trip that a walk must wait for anyway. */
  private reachDiffering(branch: Reached, rival: Reached, level: number, from: number, to: number, hold: Hold): void {
    for (let slot = from, left = this.nodes.cache.pagesAhead; slot < to && left > 0; slot++) {
      const ours = slotsOf(branch)[slot] ?? 0;
      const theirs = slotsOf(rival)[slot] ?? 0;
      if (ours === theirs) continue;
      this.nodes.reach(ours, level - 1, hold);
      this.nodes.reach(theirs, level - 1, hold);
      left--;
    }
  }

  /** The answer counts only if `hold` is not loading. */
  private owns(leaf: number, hold: Hold): boolean {
    let isOwned = true;
    for (let level = ROOT_LEVEL, node = this.root; level >= 0; level--) {
      isOwned = this.nodes.reachRow(node, hold) && this.nodes.isUnshared(node) && isOwned;
      if (level > 0) node = this.nodes.pageOf(node, level)?.cells[slotOf(leaf * BLOCKS_PER_LEAF, level)] ?? 0;
    }
    return isOwned;
  }

  /** 0 if there is none. */
  private nodeAt(block: number, wanted: number): number {
    let node = this.root;
    for (let level = ROOT_LEVEL; level > wanted; level--)
      node = this.nodes.pageOf(node, level)?.cells[slotOf(block, level)] ?? 0;
    return node;
  }

  private link(parent: number, block: number, level: number, node: number): void {
    if (level === ROOT_LEVEL) this.root = node;
    else this.nodes.branches.setCell(parent * NODE_SLOTS + slotOf(block, level + 1), node);
  }

  /** Drops the nodes above the block that have become empty. The disk owns them. */
  private prune(block: number): void {
    for (let level = 0; level <= ROOT_LEVEL; level++) {
      const node = this.nodeAt(block, level);
      const page = this.nodes.pageOf(node, level);
      if (!page || page.lost || page.cells.some(Boolean)) return;
      this.link(this.nodeAt(block, level + 1), block, level, 0);
      this.nodes.erase(node, level);
    }
  }
}
