import { Damage, unlessDamaged } from '../../../runtime/errors.js';
import { type Block, BLOCK_BYTES, type BlockKind, readU64 } from '../blocks/block.js';
import type { BlockManager } from '../blocks/block-manager.js';
import { BTreeReader } from '../btree/reader.js';

export const PageField = { CAPACITY: 4, COUNT: 8, VALUE_BYTES: 12, NUMBER: 16, VALUES: 24 } as const;
/** A bitset is an array of such words. */
export const WORD_BYTES = 8;

export function wordsFor(bits: number): number {
  return Math.ceil(bits / (8 * WORD_BYTES));
}

function valuesPerPage(valueBytes: number): number {
  return Math.floor((BLOCK_BYTES - PageField.VALUES) / valueBytes);
}

export const ARRAY_PAGE: BlockKind = {
  name: 'array block',
  salt: 595846735,
  numberAt: PageField.NUMBER,
  problem(block) {
    const capacity = block.u32(PageField.CAPACITY);
    const count = block.u32(PageField.COUNT);
    const isSound = capacity === valuesPerPage(block.u32(PageField.VALUE_BYTES)) && count <= capacity;
    return isSound ? undefined : `it claims ${count} values, and room for ${capacity}`;
  },
};

/** A view, not a copy. */
export function valuesOf(page: Block): Buffer {
  const bytes = page.u32(PageField.COUNT) * page.u32(PageField.VALUE_BYTES);
  return page.bytes.subarray(PageField.VALUES, PageField.VALUES + bytes);
}

/** An array is a B-tree from the index of a page to its block. Only its owner knows its length. */
export interface ArrayRoot {
  root: number;
  length: number;
}

export type OnArrayDamage = (first: number, end: number, damage: Damage) => void;

/** Reads arrays whose values have one size. */
export class ArrayReader {
  readonly perPage: number;
  private readonly index: BTreeReader;

  constructor(
    protected readonly blocks: BlockManager,
    readonly valueBytes: number,
  ) {
    this.perPage = valuesPerPage(valueBytes);
    this.index = new BTreeReader(blocks, 8);
  }

  async page({ root, length }: ArrayRoot, index: number): Promise<Block> {
    const entry = await this.index.get(root, index);
    if (!entry) throw new Damage(`the array at metadata block ${root} lacks its page ${index}`);
    const page = await this.blocks.read(readU64(entry), ARRAY_PAGE);
    const count = page.u32(PageField.COUNT);
    const valueBytes = page.u32(PageField.VALUE_BYTES);
    if (valueBytes !== this.valueBytes || count < Math.min(this.perPage, length - index * this.perPage))
      throw page.damage(`it has ${count} values of ${valueBytes} bytes, which is not what its array needs`);
    return page;
  }

  /** Loads the first of the pages from `first` up to `end`, in a few round trips. Damage is left for `page` to meet. */
  async preload({ root }: ArrayRoot, first: number, end: number): Promise<void> {
    const last = Math.min(end, first + this.blocks.blocksAhead);
    if (last - first < 2) return;
    await this.index.preloadKeys(root, first, last);
    const numbers: number[] = [];
    for (let index = first; index < last; index++) {
      const entry = await this.index.get(root, index).catch(unlessDamaged);
      if (!entry) break;
      numbers.push(readU64(entry));
    }
    await this.blocks.preload(numbers, ARRAY_PAGE);
  }

  /** For a walk over all pages: call it before each. */
  protected preloadFrom(array: ArrayRoot, index: number): Promise<void> | undefined {
    return index % this.blocks.blocksAhead === 0
      ? this.preload(array, index, Math.ceil(array.length / this.perPage))
      : undefined;
  }

  /** The values of each page, with the index of the first. With `onDamage`, a damaged page is reported and left out. */
  async *pages(array: ArrayRoot, onDamage?: OnArrayDamage): AsyncGenerator<[first: number, values: Buffer]> {
    const { perPage, valueBytes } = this;
    if (array.length / perPage > this.blocks.deviceBlocks)
      throw new Damage(`an array of ${array.length} values is more than the metadata device can hold`);
    for (let first = 0; first < array.length; first += perPage) {
      const end = Math.min(array.length, first + perPage);
      await this.preloadFrom(array, first / perPage);
      const page = await this.page(array, first / perPage).catch((error: unknown) => {
        if (!onDamage || !(error instanceof Damage)) throw error;
        onDamage(first, end, error);
      });
      if (page) yield [first, valuesOf(page).subarray(0, (end - first) * valueBytes)];
    }
  }

  /** What is damaged is given as `filler`. */
  async readAll(array: ArrayRoot, onDamage?: OnArrayDamage, filler = 0): Promise<Buffer> {
    let all: Buffer | undefined;
    const made = (): Buffer => (all ??= Buffer.alloc(array.length * this.valueBytes, filler));
    for await (const [first, values] of this.pages(array, onDamage)) made().set(values, first * this.valueBytes);
    return made();
  }
}
