import { packU64 } from '../blocks/block.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';
import { NODE, Node, requireSaneDepth } from './node.js';
import { BTreeReader } from './reader.js';

/** What a tree holds. Values that refer to counted things get them side by side in one buffer. */
export interface ValueType {
  readonly bytes: number;
  /** One more leaf holds these values. */
  retain?(values: Buffer): Promise<void> | void;
  /** A leaf of a destroyed tree held these. */
  release?(values: Buffer): Promise<void> | void;
}

/** A changed tree. The references of the values that left it are now the caller's. */
export interface Change {
  root: number;
  removed: Buffer;
}

const NOTHING = Buffer.alloc(0);

/**
 * Changes copy-on-write B-trees, which may share subtrees: adding a reference to a root clones its tree.
 * Nodes are split and refilled on the way down, so that no change has to climb back.
 */
export class BTree extends BTreeReader {
  constructor(
    readonly transactions: TransactionManager,
    readonly valueType: ValueType,
  ) {
    super(transactions.blocks, valueType.bytes);
  }

  createNode(isLeaf = true): Node {
    return Node.format(this.transactions.create(NODE), isLeaf ? this.valueBytes : undefined);
  }

  async set(oldRoot: number, key: number, value: Buffer): Promise<Change> {
    let node = await this.shadow(oldRoot);
    if (node.count === node.capacity) {
      const child = node;
      node = this.createNode(false);
      node.insert(0, child.key(0), packU64(child.number));
    }
    const root = node.number;
    for (let depth = 0; !node.isLeaf; depth++) {
      requireSaneDepth(depth, node.number);
      if (key < node.key(0)) node.setKey(0, key);
      const index = node.floor(key);
      const child = await this.shadowChild(node, index);
      node = child.count === child.capacity ? this.split(node, index, child, key) : child;
    }
    const index = node.floor(key);
    const removed = index >= 0 && node.key(index) === key ? Buffer.from(node.values(index)) : NOTHING;
    if (removed === NOTHING) node.insert(index + 1, key, value);
    else node.values(index).set(value);
    return { root, removed };
  }

  /** Removes `key`, which must be there, and perhaps some of the keys after it that are below `end`. */
  async remove(oldRoot: number, key: number, end = key + 1): Promise<Change> {
    let node = await this.shadow(oldRoot);
    let root = node.number;
    for (let depth = 0; !node.isLeaf; depth++) {
      requireSaneDepth(depth, node.number);
      const index = Math.max(0, node.floor(key));
      let child = await this.shadowChild(node, index);
      if (child.count <= child.capacity / 3 && node.count > 1) child = await this.refill(node, index, key);
      if (node.count === 1 && node.number === root) {
        this.transactions.counts.add(root, -1);
        root = child.number;
      }
      node = child;
    }
    const index = node.floor(key);
    if (index < 0 || node.key(index) !== key) throw node.block.damage(`it lacks the key ${key}`);
    const spare = node.number === root ? node.count : Math.max(1, node.count - node.capacity / 3);
    const count = Math.min(spare, node.floor(end - 1) + 1 - index);
    const removed = Buffer.from(node.values(index, count));
    node.remove(index, count);
    return { root, removed };
  }

  /** Gives up one reference to a tree, and frees what nothing else shares. */
  async destroy(root: number, depth = 0): Promise<void> {
    requireSaneDepth(depth, root);
    if (!this.transactions.isShared(root)) {
      const node = await this.node(root);
      if (node.isLeaf) await this.valueType.release?.(node.values(0, node.count));
      else {
        const children = Array.from({ length: node.count }, (_, i) => node.child(i));
        await this.preloadNodes(children.filter((child) => !this.transactions.isShared(child)));
        for (const child of children) await this.destroy(child, depth + 1);
      }
      await this.blocks.makeRoom();
    }
    this.transactions.counts.add(root, -1);
  }

  private async shadow(block: number): Promise<Node> {
    const wasShared = this.transactions.isShared(block);
    const original = this.blocks.cached(block, NODE) ?? (await this.blocks.read(block, NODE));
    const node = new Node(this.transactions.shadow(original)).requireValueBytes(this.valueBytes);
    if (!wasShared) return node;
    if (node.isLeaf) await this.valueType.retain?.(node.values(0, node.count));
    else for (let i = 0; i < node.count; i++) this.transactions.counts.add(node.child(i), 1);
    return node;
  }

  private async shadowChild(parent: Node, index: number): Promise<Node> {
    const child = await this.shadow(parent.child(index));
    parent.setChild(index, child.number);
    return child;
  }

  /** Gives the half that `key` belongs in. Keys that only rise leave fuller nodes behind. */
  private split(parent: Node, index: number, left: Node, key: number): Node {
    const moved = key > left.key(left.count - 1) ? left.capacity / 3 : left.count >> 1;
    const right = this.createNode(left.isLeaf);
    left.moveTo(right, 0, left.count - moved, moved);
    parent.insert(index + 1, right.key(0), packU64(right.number));
    return key < right.key(0) ? left : right;
  }

  /** Merges a thin child with a neighbour, or evens the two out. Gives the node that then holds `key`. */
  private async refill(parent: Node, index: number, key: number): Promise<Node> {
    const first = Math.min(index, parent.count - 2);
    const left = await this.shadowChild(parent, first);
    const right = await this.shadowChild(parent, first + 1);
    if (left.isLeaf !== right.isLeaf) throw parent.block.damage('its children are of different kinds');
    const total = left.count + right.count;
    if (total <= (2 * left.capacity) / 3 + 1) {
      right.moveTo(left, left.count, 0, right.count);
      parent.remove(first + 1);
      this.transactions.counts.add(right.number, -1);
      return left;
    }
    const excess = left.count - (total >> 1);
    if (excess > 0) left.moveTo(right, 0, left.count - excess, excess);
    else right.moveTo(left, left.count, 0, -excess);
    parent.setKey(first + 1, right.key(0));
    return key < right.key(0) ? left : right;
  }
}
