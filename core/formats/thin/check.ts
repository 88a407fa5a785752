import { isZero } from '../../block/block-device.js';
import { Damage } from '../../runtime/errors.js';
import {
  BITMAP,
  BITMAP_ENTRIES,
  bitmapEntry,
  type BlockManager,
  BTreeReader,
  Census,
  INDEX_ENTRY_BYTES,
  MANY,
  MAX_METADATA_BLOCKS,
  readU64,
  type Subtree,
  Tally,
  type TreeVisitor,
} from '../persistent-data/index.js';
import { describeKeys } from './contents.js';
import {
  dataBlockAt,
  decodeDetails,
  DETAILS_BYTES,
  encodeSuperblock,
  MAPPING_BYTES,
  NEEDS_CHECK,
  readSuperblock,
  type Superblock,
} from './format.js';
import { ThinMetadata } from './metadata.js';

const MAX_LISTED_PROBLEMS = 100;

export interface CheckOptions {
  depth?: 'superblock' | 'devices' | 'everything';
  /** Checks the trees of the metadata snapshot, which has no space maps. */
  snapshot?: boolean;
  mappingRoot?: number | undefined;
  onProgress?: (done: number, total: number) => void;
}

/** Reads a pool's metadata through, and recomputes every reference count. */
export class ThinCheck {
  /** The first few of them. */
  readonly problems: string[] = [];
  /** Problems that put data at risk. */
  fatal = 0;
  /** Blocks that are counted more often than they are used. */
  leaks = 0;
  /** Nodes that are less than a third full, as some older tools wrote them. */
  underfull = 0;
  superblock: Superblock | undefined;
  private readonly census: Census;
  private readonly dataReferences = new Tally();

  constructor(
    private readonly blocks: BlockManager,
    private readonly options: CheckOptions = {},
  ) {
    this.census = new Census(Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS), () =>
      options.onProgress?.(this.census.visited, this.superblock!.metadataMap.allocated),
    );
  }

  async run(): Promise<this> {
    await this.examine().catch((error: unknown) => {
      if (!(error instanceof Damage)) throw error;
      this.report('fatal', error.message);
    });
    return this;
  }

  /** After a check of everything that found nothing fatal. */
  async repairLeaks(): Promise<void> {
    const metadata = await ThinMetadata.open(this.blocks);
    const { counts } = metadata.transactions;
    for (let block = 0; block < counts.size; block++)
      if (counts.get(block) > this.census.references.get(block)) counts.set(block, this.census.references.get(block));
    await this.compareData(metadata, async (block, stored, found) => {
      await metadata.dataMap.add(block, found - stored);
      await this.blocks.makeRoom();
    });
    await metadata.commit();
  }

  async clearNeedsCheck(): Promise<void> {
    const superblock = await readSuperblock(this.blocks);
    if (superblock.flags & NEEDS_CHECK)
      await this.blocks.commit(encodeSuperblock({ ...superblock, flags: superblock.flags & ~NEEDS_CHECK }));
  }

  private report(kind: 'fatal' | 'leaks' | 'underfull', problem: string): void {
    this[kind]++;
    if (this.problems.length < MAX_LISTED_PROBLEMS) this.problems.push(problem);
  }

  private lost(what: string): (lost: Subtree, damage: Damage) => void {
    return (subtree, { message }) => this.report('fatal', `${what} ${describeKeys(subtree)}: ${message}`);
  }

  private async examine(): Promise<void> {
    const { depth = 'everything', snapshot, mappingRoot } = this.options;
    const live = (this.superblock = await readSuperblock(this.blocks));
    if (snapshot && !live.heldRoot) throw new Damage('no current metadata snap');
    if (depth === 'superblock') return;
    const held = live.heldRoot ? [await readSuperblock(this.blocks, live.heldRoot)] : [];
    const pools = snapshot ? held : [{ ...live, mappingRoot: mappingRoot ?? live.mappingRoot }, ...held];
    await this.examineTrees(pools, depth === 'everything');
    for (const block of this.census.underfull) this.report('underfull', `metadata block ${block} is underfull`);
    if (this.fatal === 0 && depth === 'everything' && !snapshot && mappingRoot === undefined)
      await this.examineSpaceMaps();
  }

  private async examineTrees(pools: Superblock[], withMappings: boolean): Promise<void> {
    const { blocks, census } = this;
    const dataBlocks = this.superblock!.dataMap.blocks;
    const details: TreeVisitor = { reader: new BTreeReader(blocks, DETAILS_BYTES) };
    const mappings: TreeVisitor = {
      reader: new BTreeReader(blocks, MAPPING_BYTES),
      leaf: (leaf) => {
        for (let i = 0; i < leaf.count; i++) {
          const dataBlock = dataBlockAt(leaf.block.bytes, leaf.valueAt(i));
          if (dataBlock >= dataBlocks) throw leaf.block.damage(`it maps data block ${dataBlock} of ${dataBlocks}`);
          this.dataReferences.add(dataBlock);
        }
      },
    };
    const roots: TreeVisitor = {
      reader: new BTreeReader(blocks, 8),
      leaf: async (leaf) => {
        if (!withMappings) return;
        const trees = Array.from({ length: leaf.count }, (_, i) => leaf.child(i));
        for (const [i, tree] of trees.entries()) {
          await mappings.reader.preloadTreesFrom(trees, i);
          await census.walk(tree, mappings, this.lost(`device ${leaf.key(i)} lacks the mappings of blocks`));
        }
      },
    };
    for (const { detailsRoot, mappingRoot } of pools) {
      const described = await census.walk(detailsRoot, details, this.lost('the details are missing of devices'));
      const mapped = await census.walk(mappingRoot, roots, this.lost('all mappings are missing of devices'));
      if (Number.isNaN(described + mapped)) continue;
      if (described !== mapped) this.report('fatal', `${described} devices have details, but ${mapped} have mappings`);
      for await (const [id, value] of details.reader.entries(detailsRoot)) {
        const root = await roots.reader.get(mappingRoot, id);
        const claimed = decodeDetails(value).mappedBlocks;
        const found = root && census.entriesBelow(readU64(root));
        if (found === undefined) this.report('fatal', `device ${id} has no mapping tree`);
        else if (withMappings && found !== claimed && !Number.isNaN(found))
          this.report('fatal', `device ${id} claims ${claimed} mapped blocks, and has ${found}`);
      }
    }
  }

  private async examineSpaceMaps(): Promise<void> {
    const { blocks, census } = this;
    const metadata = await ThinMetadata.open(blocks);
    const { dataMap, metadataMap, heldRoot } = metadata.superblock;
    const lost = this.lost('a space map lacks its entries');
    const overflow = { reader: new BTreeReader(blocks, 4) };
    await census.walk(dataMap.index, { reader: new BTreeReader(blocks, INDEX_ENTRY_BYTES) }, lost);
    for (const root of [dataMap.overflow, metadataMap.overflow]) await census.walk(root, overflow, lost);
    for (const group of [
      [0, metadataMap.index],
      heldRoot ? [heldRoot] : [],
      metadata.metadataMap.bitmaps,
      metadata.dataMap.bitmaps,
    ])
      for (const block of group) census.references.add(block);
    if (this.fatal > 0) return;
    const differs = (what: string) => (block: number, stored: number, found: number) =>
      this.report(
        stored < found ? 'fatal' : 'leaks',
        `${what} block ${block} has ${found} references, and is counted as ${stored}`,
      );
    for (let block = 0; block < Math.min(blocks.deviceBlocks, MAX_METADATA_BLOCKS); block++) {
      const stored = metadata.transactions.counts.get(block);
      const found = census.references.get(block);
      if (stored !== found) differs('metadata')(block, stored, found);
    }
    await this.compareData(metadata, differs('data'));
  }

  private async compareData(
    { dataMap }: ThinMetadata,
    onDifference: (block: number, stored: number, found: number) => Promise<void> | void,
  ): Promise<void> {
    for (const [i, number] of dataMap.bitmaps.entries()) {
      await dataMap.preloadFrom(i);
      const bitmap = await this.blocks.read(number, BITMAP);
      if (!this.dataReferences.hasAnyIn(i) && isZero(bitmap.bytes.subarray(16))) continue;
      for (let block = i * BITMAP_ENTRIES; block < Math.min(dataMap.size, (i + 1) * BITMAP_ENTRIES); block++) {
        const entry = bitmapEntry(bitmap, block % BITMAP_ENTRIES);
        const stored = entry === MANY ? await dataMap.get(block) : entry;
        if (stored !== this.dataReferences.get(block))
          await onDifference(block, stored, this.dataReferences.get(block));
      }
    }
  }
}
