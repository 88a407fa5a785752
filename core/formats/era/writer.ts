import { SECTOR } from '../../block/block-device.js';
import {
  BLOCK_BYTES,
  BTree,
  DiskArray,
  packU64,
  readU64,
  type Transaction,
  WORD_BYTES,
  wordsFor,
} from '../persistent-data/index.js';
import { EraReader, writesetOf } from './reader.js';
import { ERA_BYTES, ERA_FORMAT, type EraField, type EraSuperblock, VERSION, WRITESET_BYTES } from './superblock.js';

const PAGES_PER_DIGEST = 128;

/** The changes that one transaction can make. */
export class EraWriter {
  readonly superblock: EraSuperblock;
  private readonly array: DiskArray;
  private readonly bitsets: DiskArray;
  private readonly archives: BTree;

  constructor(private readonly transaction: Transaction<EraField>) {
    const { manager } = transaction;
    this.superblock = transaction.superblock;
    this.array = new DiskArray(manager, ERA_BYTES);
    this.bitsets = new DiskArray(manager, WORD_BYTES);
    const rootsIn = (values: Buffer): number[] =>
      Array.from({ length: values.length / WRITESET_BYTES }, (_, i) => readU64(values, i * WRITESET_BYTES + 4));
    this.archives = new BTree(manager, {
      bytes: WRITESET_BYTES,
      retain: (values) => rootsIn(values).forEach((root) => manager.counts.add(root, 1)),
      release: async (values) => {
        for (const root of rootsIn(values)) await this.bitsets.destroy({ root });
      },
    });
  }

  async format(blockSectors: number): Promise<void> {
    const archiveRoot = this.archives.createNode().number;
    const arrayRoot = (await this.array.create()).root;
    const metadataBlockSectors = BLOCK_BYTES / SECTOR;
    Object.assign(this.superblock, { version: VERSION, blockSectors, metadataBlockSectors, archiveRoot, arrayRoot });
  }

  async resize(blocks: number): Promise<void> {
    const array = { root: this.superblock.arrayRoot, length: this.superblock.blocks };
    await this.array.resize(array, blocks);
    Object.assign(this.superblock, { arrayRoot: array.root, blocks });
  }

  async endEra(): Promise<void> {
    const { era, currentBits, currentRoot } = this.superblock;
    if (currentRoot) await this.archive(era, currentBits, currentRoot);
    this.superblock.currentRoot = 0;
  }

  async beginEra(): Promise<void> {
    const { superblock } = this;
    await this.endEra();
    const { root } = await this.bitsets.create(wordsFor(superblock.blocks));
    Object.assign(superblock, { era: superblock.era + 1, currentBits: superblock.blocks, currentRoot: root });
  }

  /** Adds ranges of blocks to the present era. */
  async mark(ranges: Iterable<readonly [first: number, end: number]>): Promise<void> {
    const { superblock, bitsets } = this;
    const writeset = writesetOf(superblock.era, superblock.currentBits, superblock.currentRoot);
    const perPage = bitsets.perPage * WORD_BYTES * 8;
    for (const [first, end] of ranges)
      for (let base = first - (first % perPage); base < end; base += perPage)
        await bitsets.change(writeset, base / perPage, (bits) => {
          for (let bit = Math.max(0, first - base); bit < Math.min(perPage, end - base); bit++)
            bits[bit >> 3]! |= 1 << (bit & 7);
        });
    superblock.currentRoot = writeset.root;
  }

  async addWriteset(era: number, bits: number, words: Buffer): Promise<void> {
    const bitset = await this.bitsets.create();
    await this.bitsets.assign(bitset, words);
    await this.archive(era, bits, bitset.root);
  }

  /** The blocks must lie in one page of the array. An era never goes down. */
  async raise(eras: readonly (readonly [block: number, era: number])[]): Promise<void> {
    const { superblock } = this;
    const { perPage } = this.array;
    const array = { root: superblock.arrayRoot, length: superblock.blocks };
    if (eras.length === 0) return;
    await this.array.change(array, Math.floor(eras[0]![0] / perPage), (values) => {
      for (const [block, era] of eras) {
        const at = (block % perPage) * ERA_BYTES;
        values.writeUInt32LE(Math.max(era, values.readUInt32LE(at)), at);
      }
    });
    superblock.arrayRoot = array.root;
  }

  /**
   * Digests a bounded part of the oldest archived writeset, from that block on. It resolves with the block to go on from, which is 0
   * for the next writeset, and with nothing once none is left.
   */
  async digest(from: number): Promise<number | undefined> {
    const { superblock, transaction } = this;
    const reader = new EraReader(transaction.manager.blocks, { ...superblock, currentRoot: 0 });
    const [oldest] = await reader.writesets();
    if (!oldest) return undefined;
    const end = Math.min(oldest.bits, superblock.blocks);
    const { perPage } = reader;
    const most = Math.min(PAGES_PER_DIGEST, Math.ceil(transaction.manager.counts.available / 4));
    const array = { root: superblock.arrayRoot, length: superblock.blocks };
    await this.array.preload(array, from / perPage, Math.min(from / perPage + most, Math.ceil(end / perPage)));
    for (let changed = 0; from < end; from += perPage) {
      if (changed >= most && changed > 0) return from;
      const marked: [number, number][] = [];
      await reader.marked(oldest, from, Math.min(end, from + perPage), (block) => marked.push([block, oldest.era]));
      await this.raise(marked);
      await transaction.manager.blocks.makeRoom();
      changed += Math.sign(marked.length);
    }
    superblock.archiveRoot = (await this.archives.remove(superblock.archiveRoot, oldest.era)).root;
    await this.bitsets.destroy(oldest);
    return 0;
  }

  /** Freezes the eras that have ended, for tools to read while the device runs. */
  holdSnapshot(): void {
    const { superblock } = this;
    const { manager } = this.transaction;
    const { counts } = manager;
    const number = counts.allocate();
    manager.change(ERA_FORMAT.encode({ ...superblock, currentRoot: 0 }, undefined, number));
    for (const root of [superblock.archiveRoot, superblock.arrayRoot]) counts.add(root, 1);
    superblock.heldRoot = number;
  }

  async releaseSnapshot(): Promise<void> {
    const { superblock } = this;
    const { counts, blocks } = this.transaction.manager;
    const held = await ERA_FORMAT.read(blocks, superblock.heldRoot);
    await this.archives.destroy(held.archiveRoot);
    await this.array.destroy({ root: held.arrayRoot });
    counts.add(superblock.heldRoot, -1);
    superblock.heldRoot = 0;
  }

  private async archive(era: number, bits: number, root: number): Promise<void> {
    const value = Buffer.concat([packU64(bits).subarray(0, 4), packU64(root)]);
    this.superblock.archiveRoot = (await this.archives.set(this.superblock.archiveRoot, era, value)).root;
  }
}
