import { createHash } from 'node:crypto';
import { packU64 } from '../blocks/block.js';
import type { BTree } from './btree.js';
import { capacityFor, CHILD_BYTES } from './node.js';

const MAX_REMEMBERED_LEAVES = 500_000;

type Entry = [key: number, value: Buffer];

function scatter(key: number): number {
  const mixed = Math.imul(key ^ (key >>> 15), 0x2c1b3c6d);
  return Math.imul(mixed ^ (mixed >>> 13), 0x297a2d39);
}

/** Where to end a node. The keys decide, so that trees which differ in one place soon cut alike again. */
function cutOf(entries: Entry[], capacity: number): number {
  let best = capacity;
  for (let cut = Math.ceil(0.75 * capacity); cut < capacity; cut++)
    if (scatter(entries[cut]![0]) < scatter(entries[best]![0])) best = cut;
  return best;
}

/**
 * Builds one tree after another from rising keys, bottom up. Equal leaves are stored once, as snapshots have them.
 * Values are retained as their leaf is stored, and a built tree must not change before the last is finished.
 */
export class BTreeBuilder {
  private levels: Entry[][] = [[]];
  private readonly leaves = new Map<string, number>();

  constructor(private readonly tree: BTree) {}

  /** Undefined unless there is something to wait for. */
  add(key: number, value: Buffer, level = 0): Promise<void> | undefined {
    const entries = (this.levels[level] ??= []);
    const capacity = this.capacityAt(level);
    // A third stays behind, so that the last node is not too empty.
    if (entries.push([key, value]) < (4 * capacity) / 3) return undefined;
    return this.promote(entries.splice(0, cutOf(entries, capacity)), level);
  }

  /** Resolves with the root. */
  async finish(): Promise<number> {
    for (let level = 0; ; level++) {
      const entries = this.levels[level]!;
      if (entries.length > this.capacityAt(level)) await this.promote(entries.splice(0, entries.length >> 1), level);
      if (level + 1 < this.levels.length) await this.promote(entries, level);
      else return this.store(entries, level).finally(() => (this.levels = [[]]));
    }
  }

  private capacityAt(level: number): number {
    return capacityFor(level === 0 ? this.tree.valueBytes : CHILD_BYTES);
  }

  private async promote(entries: Entry[], level: number): Promise<void> {
    await this.add(entries[0]![0], packU64(await this.store(entries, level)), level + 1);
  }

  private async store(entries: Entry[], level: number): Promise<number> {
    const { counts, blocks } = this.tree.transactions;
    const node = this.tree.createNode(level === 0);
    entries.forEach(([key, value], i) => node.insert(i, key, value));
    if (level === 0) {
      const digest = createHash('sha256').update(node.block.bytes).digest('binary');
      const equal = this.leaves.get(digest);
      if (equal !== undefined) {
        counts.add(node.number, -1);
        counts.add(equal, 1);
        return equal;
      }
      if (this.leaves.size === MAX_REMEMBERED_LEAVES) this.leaves.clear();
      this.leaves.set(digest, node.number);
      await this.tree.valueType.retain?.(node.values(0, node.count));
    }
    await blocks.makeRoom();
    return node.number;
  }
}
