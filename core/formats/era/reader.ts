import { Damage } from '../../runtime/errors.js';
import {
  ArrayReader,
  type ArrayRoot,
  Audit,
  type BlockManager,
  BTreeReader,
  readU64,
  valuesOf,
  WORD_BYTES,
  wordsFor,
} from '../persistent-data/index.js';
import { ERA_BYTES, ERA_FORMAT, type EraSuperblock, WRITESET_BYTES } from './superblock.js';

export interface Writeset extends ArrayRoot {
  era: number;
  bits: number;
}

export function writesetOf(era: number, bits: number, root: number): Writeset {
  return { era, bits, root, length: wordsFor(bits) };
}

/** With `onLoss` it reports what is damaged, and counts those blocks as written in the present era. Without, damage is an error. */
export class EraReader {
  private readonly array: ArrayReader;
  private readonly bitsets: ArrayReader;

  constructor(
    private readonly blocks: BlockManager,
    readonly superblock: EraSuperblock,
    private readonly onLoss?: (what: string) => void,
  ) {
    this.array = new ArrayReader(blocks, ERA_BYTES);
    this.bitsets = new ArrayReader(blocks, WORD_BYTES);
    if (superblock.blocks / this.array.perPage > blocks.deviceBlocks)
      throw new Damage(
        `the superblock claims ${superblock.blocks} blocks, which is more than the metadata can describe`,
      );
  }

  /** Of the blocks whose eras lie in one block of metadata. */
  get perPage(): number {
    return this.array.perPage;
  }

  /** Oldest first. One that has no root stands for those that are lost. */
  async writesets(): Promise<Writeset[]> {
    const { archiveRoot, era, blocks, currentBits, currentRoot } = this.superblock;
    const found = new Map<number, Writeset>();
    const onDamage =
      this.onLoss &&
      ((_: unknown, { message }: Damage): void => {
        this.onLoss!(`writesets are lost: ${message}`);
        found.set(era, writesetOf(era, blocks, 0));
      });
    for await (const [key, value] of new BTreeReader(this.blocks, WRITESET_BYTES).entries(archiveRoot, onDamage))
      if (!found.has(key)) found.set(key, writesetOf(key, value.readUInt32LE(), readU64(value, 4)));
    if (currentRoot && !found.has(era)) found.set(era, writesetOf(era, currentBits, currentRoot));
    return [...found.values()].sort((one, other) => one.era - other.era);
  }

  /** Calls `onMarked` with each block of the range that the writeset has. */
  async marked(writeset: Writeset, first: number, end: number, onMarked: (block: number) => void): Promise<void> {
    const perPage = this.bitsets.perPage * WORD_BYTES * 8;
    end = Math.min(end, writeset.bits);
    await this.bitsets.preload(writeset, Math.floor(first / perPage), Math.ceil(end / perPage));
    for (let block = first; block < end;) {
      const page = Math.floor(block / perPage);
      const what = `the writes of era ${writeset.era} from block ${page * perPage} on`;
      const bits = writeset.root || !this.onLoss ? await this.values(this.bitsets, writeset, page, what) : undefined;
      for (const stop = Math.min(end, (page + 1) * perPage); block < stop;) {
        const byte = bits?.[(block - page * perPage) >> 3] ?? 0xff;
        if (byte & (1 << (block & 7))) onMarked(block);
        block = byte === 0 ? block - (block & 7) + 8 : block + 1;
      }
    }
  }

  /** The era of each block of the range, by the array and these writesets. */
  async eras(first: number, end: number, writesets: Writeset[]): Promise<Uint32Array> {
    const { perPage, superblock } = this;
    const eras = new Uint32Array(end - first).fill(superblock.era);
    const array = { root: superblock.arrayRoot, length: superblock.blocks };
    await this.array.preload(array, Math.floor(first / perPage), Math.ceil(end / perPage));
    for (let block = first; block < end;) {
      const page = Math.floor(block / perPage);
      const values = await this.values(this.array, array, page, `the eras from block ${page * perPage} on`);
      for (const stop = Math.min(end, (page + 1) * perPage); block < stop; block++)
        if (values) eras[block - first] = values.readUInt32LE((block - page * perPage) * ERA_BYTES);
    }
    for (const writeset of writesets)
      await this.marked(
        writeset,
        first,
        end,
        (block) => (eras[block - first] = Math.max(eras[block - first]!, writeset.era)),
      );
    return eras;
  }

  /** The same for all blocks, a part at a time. */
  async *allEras(writesets: Writeset[]): AsyncGenerator<[first: number, eras: Uint32Array]> {
    const { blocks } = this.superblock;
    const step = this.blocks.blocksAhead * this.perPage;
    for (let first = 0; first < blocks; first += step)
      yield [first, await this.eras(first, Math.min(blocks, first + step), writesets)];
  }

  private async values(reader: ArrayReader, array: ArrayRoot, page: number, what: string): Promise<Buffer | undefined> {
    try {
      return valuesOf(await reader.page(array, page));
    } catch (error) {
      if (!this.onLoss || !(error instanceof Damage)) throw error;
      return void this.onLoss(`${what} are lost: ${error.message}`);
    }
  }
}

export function checkEras(blocks: BlockManager, isSuperblockOnly = false): Promise<Audit> {
  const audit = new Audit(blocks);
  return audit.run(async () => {
    const superblock = await ERA_FORMAT.read(blocks);
    if (isSuperblockOnly) return;
    const { heldRoot, currentRoot } = superblock;
    const all = [superblock, ...(heldRoot ? [{ ...(await ERA_FORMAT.read(blocks, heldRoot)), currentRoot: 0 }] : [])];
    for (const each of all) {
      const reader = new EraReader(blocks, each, audit.report);
      for await (const [first, eras] of reader.allEras(await reader.writesets())) {
        const late = eras.findIndex((era) => era > each.era);
        if (late >= 0) audit.report(`block ${first + late} has the era ${eras[late]}, which has not begun`);
      }
    }
    if (audit.fatal > 0) return;
    const archives = audit.visitor(WRITESET_BYTES, (value) => audit.countTree(readU64(value, 4)));
    for (const { archiveRoot, arrayRoot } of all) {
      await audit.countTree(archiveRoot, archives);
      await audit.countTree(arrayRoot);
    }
    if (currentRoot) await audit.countTree(currentRoot);
    if (heldRoot) audit.countBlock(heldRoot);
    await audit.compare(superblock.spaceMap);
  });
}
