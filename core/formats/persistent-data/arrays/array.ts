import { type Block, packU64, readU64 } from '../blocks/block.js';
import { BTree } from '../btree/btree.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';
import { ARRAY_PAGE, ArrayReader, type ArrayRoot, PageField, valuesOf } from './array-reader.js';

/** Changes copy-on-write arrays, and updates the `ArrayRoot` that it is given. Adding a reference to a root clones its array. */
export class DiskArray extends ArrayReader {
  private readonly tree: BTree;

  constructor(
    private readonly transactions: TransactionManager,
    valueBytes: number,
  ) {
    super(transactions.blocks, valueBytes);
    const count = (change: 1 | -1) => (values: Buffer) => {
      for (let at = 0; at < values.length; at += 8) transactions.counts.add(readU64(values, at), change);
    };
    this.tree = new BTree(transactions, { bytes: 8, retain: count(1), release: count(-1) });
  }

  /** All zeros. */
  async create(length = 0): Promise<ArrayRoot> {
    const array = { root: this.tree.createNode().number, length: 0 };
    await this.resize(array, length);
    return array;
  }

  destroy({ root }: Pick<ArrayRoot, 'root'>): Promise<void> {
    return this.tree.destroy(root);
  }

  /** `edit` gets the values of that page. */
  change(array: ArrayRoot, index: number, edit: (values: Buffer) => void): Promise<void> {
    return this.changePage(array, index, (page) => edit(valuesOf(page)));
  }

  /** New values are zeros. */
  async resize(array: ArrayRoot, length: number): Promise<void> {
    const { perPage, transactions, tree } = this;
    if (length === array.length) return;
    const had = Math.ceil(array.length / perPage);
    const needs = Math.ceil(length / perPage);
    const countIn = (index: number): number => Math.min(perPage, length - index * perPage);
    for (let index = had - 1; index >= needs; index--) {
      const { root, removed } = await tree.remove(array.root, index);
      array.root = root;
      transactions.counts.add(readU64(removed), -1);
      await this.blocks.makeRoom();
    }
    const last = Math.min(had, needs) - 1;
    if (last >= 0)
      await this.changePage(array, last, (page) => {
        page.bytes.fill(
          0,
          PageField.VALUES + (Math.min(length, array.length, (last + 1) * perPage) - last * perPage) * this.valueBytes,
        );
        page.setU32(PageField.COUNT, countIn(last));
      });
    for (let index = had; index < needs; index++) {
      const page = transactions.create(ARRAY_PAGE);
      page.setU32(PageField.CAPACITY, perPage);
      page.setU32(PageField.COUNT, countIn(index));
      page.setU32(PageField.VALUE_BYTES, this.valueBytes);
      array.root = (await tree.set(array.root, index, packU64(page.number))).root;
      await this.blocks.makeRoom();
    }
    array.length = length;
  }

  /** Makes it hold these values, and writes only the pages that differ. */
  async assign(array: ArrayRoot, all: Buffer): Promise<void> {
    const pageBytes = this.perPage * this.valueBytes;
    await this.resize(array, all.length / this.valueBytes);
    for (let index = 0; index * pageBytes < all.length; index++) {
      const wanted = all.subarray(index * pageBytes, (index + 1) * pageBytes);
      await this.preloadFrom(array, index);
      if (!wanted.equals(valuesOf(await this.page(array, index))))
        await this.change(array, index, (values) => values.set(wanted));
    }
  }

  private async changePage(array: ArrayRoot, index: number, edit: (page: Block) => void): Promise<void> {
    const point = async ({ number }: Block): Promise<void> =>
      void (array.root = (await this.tree.set(array.root, index, packU64(number))).root);
    const original = await this.page(array, index);
    // Only once the way to it is unshared does its count say whether a clone has it too.
    await point(original);
    const page = this.transactions.shadow(original);
    edit(page);
    if (page !== original) await point(page);
    await this.blocks.makeRoom();
  }
}
