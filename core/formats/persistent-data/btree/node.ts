import { Damage } from '../../../runtime/errors.js';
import { type Block, BLOCK_BYTES, type BlockKind } from '../blocks/block.js';

const FLAGS_AT = 4;
const COUNT_AT = 16;
const CAPACITY_AT = 20;
const VALUE_BYTES_AT = 24;
const KEYS_AT = 32;
const INTERNAL = 1;
const LEAF = 2;
/** A sound tree of this depth would need more blocks than any metadata has. */
const MAX_DEPTH = 16;
export const CHILD_BYTES = 8;

/** Always a multiple of three: only a root may be less than a third full. */
export function capacityFor(valueBytes: number): number {
  return 3 * Math.floor((BLOCK_BYTES - KEYS_AT) / (8 + valueBytes) / 3);
}

export function requireSaneDepth(depth: number, block: number): void {
  if (depth > MAX_DEPTH) throw new Damage(`the B-tree at metadata block ${block} has a cycle`);
}

/** A block as a B-tree node: sorted keys, each with a value or, in an internal node, the child whose keys start there. */
export class Node {
  constructor(readonly block: Block) {}

  static format(block: Block, leafValueBytes: number | undefined): Node {
    block.setU32(FLAGS_AT, leafValueBytes === undefined ? INTERNAL : LEAF);
    block.setU32(CAPACITY_AT, capacityFor(leafValueBytes ?? CHILD_BYTES));
    block.setU32(VALUE_BYTES_AT, leafValueBytes ?? CHILD_BYTES);
    return new Node(block);
  }

  get number(): number {
    return this.block.number;
  }

  get isLeaf(): boolean {
    return (this.block.u32(FLAGS_AT) & INTERNAL) === 0;
  }

  get count(): number {
    return this.block.u32(COUNT_AT);
  }

  get capacity(): number {
    return this.block.u32(CAPACITY_AT);
  }

  get valueBytes(): number {
    return this.block.u32(VALUE_BYTES_AT);
  }

  key(index: number): number {
    return this.block.u64(KEYS_AT + 8 * index);
  }

  setKey(index: number, key: number): void {
    this.block.setU64(KEYS_AT + 8 * index, key);
  }

  valueAt(index: number): number {
    return KEYS_AT + 8 * this.capacity + this.valueBytes * index;
  }

  /** A view, not a copy. */
  values(index: number, count = 1): Buffer {
    return this.block.bytes.subarray(this.valueAt(index), this.valueAt(index + count));
  }

  child(index: number): number {
    return this.block.u64(this.valueAt(index));
  }

  setChild(index: number, child: number): void {
    this.block.setU64(this.valueAt(index), child);
  }

  /** The last entry whose key is at most `key`, or -1. */
  floor(key: number): number {
    let low = 0;
    let high = this.count;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.key(middle) <= key) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  insert(index: number, key: number, value: Buffer): void {
    this.shift(index, index + 1);
    this.setKey(index, key);
    this.block.bytes.set(value, this.valueAt(index));
  }

  remove(index: number, count = 1): void {
    this.shift(index + count, index);
  }

  moveTo(other: Node, otherIndex: number, index: number, count: number): void {
    const { bytes } = this.block;
    other.shift(otherIndex, otherIndex + count);
    bytes.copy(other.block.bytes, KEYS_AT + 8 * otherIndex, KEYS_AT + 8 * index, KEYS_AT + 8 * (index + count));
    other.block.bytes.set(this.values(index, count), other.valueAt(otherIndex));
    this.remove(index, count);
  }

  requireValueBytes(bytes: number): this {
    if (this.isLeaf && this.valueBytes !== bytes)
      throw this.block.damage(`its values have ${this.valueBytes} bytes, not ${bytes}`);
    return this;
  }

  /** Moves the entries from `from` on so that they start at `to`. */
  private shift(from: number, to: number): void {
    const { block, count } = this;
    if (from < count) {
      block.bytes.copyWithin(KEYS_AT + 8 * to, KEYS_AT + 8 * from, KEYS_AT + 8 * count);
      block.bytes.copyWithin(this.valueAt(to), this.valueAt(from), this.valueAt(count));
    }
    block.setU32(COUNT_AT, count + to - from);
  }
}

export const NODE: BlockKind = {
  name: 'B-tree node',
  salt: 121107,
  problem(block) {
    const node = new Node(block);
    const { count, capacity, valueBytes } = node;
    if ((block.u32(FLAGS_AT) & (INTERNAL | LEAF)) === 0) return 'it is neither a leaf nor an internal node';
    if (capacity === 0 || capacity !== capacityFor(valueBytes))
      return `it claims room for ${capacity} values of ${valueBytes} bytes`;
    if (count > capacity) return `it claims ${count} entries, and has room for ${capacity}`;
    if (!node.isLeaf && (count === 0 || valueBytes !== CHILD_BYTES)) return 'it is internal, and has no children';
    for (let i = 1; i < count; i++) if (node.key(i) <= node.key(i - 1)) return 'its keys are out of order';
    if (count > 0 && node.key(count - 1) >= Number.MAX_SAFE_INTEGER) return 'it has a key past 2^53';
    return undefined;
  },
};
