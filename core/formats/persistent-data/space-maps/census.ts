import { Damage } from '../../../runtime/errors.js';
import type { Node } from '../btree/node.js';
import { type BTreeReader, childrenOf, type Subtree, wholeTree } from '../btree/reader.js';
import { BITMAP_ENTRIES } from '../transactions/bitmap.js';

/** Counts for up to 2^32 blocks, at a byte each where that is enough, and none where all are 0. */
export class Tally {
  private readonly pages = new Map<number, Uint8Array | Uint32Array>();

  get(block: number): number {
    return this.pages.get(Math.floor(block / BITMAP_ENTRIES))?.[block % BITMAP_ENTRIES] ?? 0;
  }

  hasAnyIn(bitmap: number): boolean {
    return this.pages.has(bitmap);
  }

  add(block: number): void {
    const number = Math.floor(block / BITMAP_ENTRIES);
    const entry = block % BITMAP_ENTRIES;
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = new Uint8Array(BITMAP_ENTRIES)));
    if (page[entry] === 255 && page instanceof Uint8Array) this.pages.set(number, (page = Uint32Array.from(page)));
    page[entry]!++;
  }
}

export interface TreeVisitor {
  readonly reader: BTreeReader;
  /** Called once for each leaf, however many trees share it. */
  leaf?(leaf: Node): Promise<void> | void;
}

/** Walks trees that may share subtrees, reading each node once, and counts the references to every metadata block. */
export class Census {
  readonly references = new Tally();
  visited = 0;
  readonly underfull: number[] = [];
  private readonly visitors: TreeVisitor[] = [];
  /** By block: which visitor met it, counted from 1, and then what is below it. NaN entries mean damage, or a cycle. */
  private readonly metBy: Uint8Array;
  private readonly entries: Float64Array;
  private readonly firstKey: Float64Array;
  private readonly lastKey: Float64Array;

  constructor(
    private readonly blocks: number,
    private readonly onVisit: () => void,
  ) {
    this.metBy = new Uint8Array(blocks);
    this.entries = new Float64Array(blocks);
    this.firstKey = new Float64Array(blocks);
    this.lastKey = new Float64Array(blocks);
  }

  /** The size of a tree that was walked: NaN if it is damaged. */
  entriesBelow(root: number): number {
    return this.entries[root] ?? NaN;
  }

  walk(root: number, visitor: TreeVisitor, onDamage: (lost: Subtree, damage: Damage) => void): Promise<number> {
    if (!this.visitors.includes(visitor)) this.visitors.push(visitor);
    const visit = (subtree: Subtree): Promise<number> =>
      this.visit(subtree, visitor, visit).catch((error: unknown) => {
        if (!(error instanceof Damage)) throw error;
        onDamage(subtree, error);
        return NaN;
      });
    return visit(wholeTree(root));
  }

  private async visit(
    subtree: Subtree,
    visitor: TreeVisitor,
    descend: (child: Subtree) => Promise<number>,
  ): Promise<number> {
    const { block, start, end, depth } = subtree;
    const role = this.visitors.indexOf(visitor) + 1;
    if (block >= this.blocks) throw new Damage(`metadata block ${block} is past the end of the metadata`);
    this.references.add(block);
    if (this.metBy[block] !== 0) {
      const entries = this.entries[block]!;
      if (Number.isNaN(entries)) throw new Damage(`metadata block ${block} is damaged, or part of a cycle`);
      const fits = entries === 0 ? depth === 0 : this.firstKey[block]! >= start && this.lastKey[block]! < end;
      if (this.metBy[block] !== role || !fits) throw new Damage(`metadata block ${block} belongs somewhere else`);
      return entries;
    }
    this.metBy[block] = role;
    this.entries[block] = NaN;
    this.visited++;
    this.onVisit();
    const node = await visitor.reader.enter(subtree);
    if (depth > 0 && node.count < node.capacity / 3) this.underfull.push(block);
    let entries = node.isLeaf ? node.count : 0;
    if (node.isLeaf) await visitor.leaf?.(node);
    else {
      const children = childrenOf(node, subtree);
      await visitor.reader.preloadNodes(children.map((child) => child.block).filter((child) => !this.metBy[child]));
      for (const child of children) entries += await descend(child);
    }
    if (entries > 0) {
      this.firstKey[block] = node.key(0);
      this.lastKey[block] = node.isLeaf ? node.key(node.count - 1) : this.lastKey[node.child(node.count - 1)]!;
    }
    return (this.entries[block] = entries);
  }
}
