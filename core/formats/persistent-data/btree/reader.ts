import { Damage, unlessDamaged } from '../../../runtime/errors.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { NODE, Node, requireSaneDepth } from './node.js';

const TREES_AHEAD = 64;

/** Where a key is, or would be. It holds only until the tree changes. */
export interface Position {
  leaf: Node;
  /** The last entry whose key is at most the one sought, or -1. */
  index: number;
  /** No later leaf has a key below this. */
  end: number;
}

/** A node that a walk is about to read. Its keys must be from `start` up to `end`. */
export interface Subtree {
  block: number;
  start: number;
  end: number;
  depth: number;
}

/** Reads B-trees whose values have one size. A tree is known by its root block. */
export class BTreeReader {
  constructor(
    protected readonly blocks: BlockManager,
    readonly valueBytes: number,
  ) {}

  async node(block: number): Promise<Node> {
    return new Node(await this.blocks.read(block, NODE)).requireValueBytes(this.valueBytes);
  }

  /** Without waiting: gives the number of a block that must be read first, if there is one. */
  seekCached(root: number, key: number): Position | number {
    for (let number = root, end = Infinity, depth = 0; ; depth++) {
      requireSaneDepth(depth, number);
      const block = this.blocks.cached(number, NODE);
      if (!block) return number;
      const node = new Node(block);
      const index = node.floor(key);
      if (node.isLeaf) return { leaf: node.requireValueBytes(this.valueBytes), index, end };
      const next = Math.max(index, 0) + 1;
      if (next < node.count) end = Math.min(end, node.key(next));
      number = node.child(next - 1);
    }
  }

  async seek(root: number, key: number): Promise<Position> {
    for (;;) {
      const found = this.seekCached(root, key);
      if (typeof found !== 'number') return found;
      await this.node(found);
    }
  }

  async get(root: number, key: number): Promise<Buffer | undefined> {
    const { leaf, index } = await this.seek(root, key);
    return index >= 0 && leaf.key(index) === key ? Buffer.from(leaf.values(index)) : undefined;
  }

  /** For a walk that is about to enter these nodes. */
  preloadNodes(numbers: readonly number[]): Promise<void> {
    return this.blocks.preload(numbers, NODE);
  }

  /** Loads the first leaves that have keys from `start` up to `end`, in one round trip for each level. */
  preloadKeys(root: number, start: number, end: number): Promise<void> {
    return this.preloadLevels([root], start, end);
  }

  /** For a walk through many trees, which may each be small: call it before each. */
  async preloadTreesFrom(roots: readonly number[], index: number): Promise<void> {
    if (index % TREES_AHEAD === 0) await this.preloadLevels(roots.slice(index, index + TREES_AHEAD), 0, Infinity);
  }

  private preloadLevels(roots: readonly number[], start: number, end: number): Promise<void> {
    const descend = async (level: Subtree[]): Promise<void> => {
      requireSaneDepth(level[0]!.depth, level[0]!.block);
      await this.preloadNodes(level.map(({ block }) => block));
      const below: Subtree[] = [];
      for (const subtree of level) {
        const block = this.blocks.cached(subtree.block, NODE);
        const node = block && new Node(block);
        if (node && !node.isLeaf && below.length < this.blocks.blocksAhead)
          below.push(...childrenOf(node, subtree).filter((child) => child.end > start && child.start < end));
      }
      if (below.length > 0) await descend(below);
    };
    return descend(roots.map((root) => wholeTree(root))).catch(unlessDamaged);
  }

  /** Reads a node and checks that it fits its place, which also keeps a walk from visiting any block twice. */
  async enter({ block, start, end, depth }: Subtree): Promise<Node> {
    requireSaneDepth(depth, block);
    const node = await this.node(block);
    if (node.count === 0 ? depth > 0 : node.key(0) < start || node.key(node.count - 1) >= end)
      throw node.block.damage('its keys are not those that its parent promises');
    return node;
  }

  /** In key order. With `onDamage`, a subtree that cannot be read is reported and left out. */
  async *leaves(root: number, onDamage?: (lost: Subtree, damage: Damage) => void): AsyncGenerator<Node> {
    for (const pending = [wholeTree(root)]; pending.length > 0;) {
      const subtree = pending.pop()!;
      const node = await this.enter(subtree).catch((error: unknown) => {
        if (!onDamage || !(error instanceof Damage)) throw error;
        onDamage(subtree, error);
      });
      if (node?.isLeaf) yield node;
      else if (node) {
        const children = childrenOf(node, subtree);
        await this.preloadNodes(children.map(({ block }) => block));
        pending.push(...children.reverse());
      }
    }
  }

  async *entries(root: number, onDamage?: (lost: Subtree, damage: Damage) => void): AsyncGenerator<[number, Buffer]> {
    for await (const leaf of this.leaves(root, onDamage))
      for (let i = 0; i < leaf.count; i++) yield [leaf.key(i), leaf.values(i)];
  }
}

export function wholeTree(root: number): Subtree {
  return { block: root, start: 0, end: Infinity, depth: 0 };
}

export function childrenOf(node: Node, { end, depth }: Subtree): Subtree[] {
  return Array.from({ length: node.count }, (_, i) => ({
    block: node.child(i),
    start: node.key(i),
    end: i + 1 < node.count ? node.key(i + 1) : end,
    depth: depth + 1,
  }));
}
