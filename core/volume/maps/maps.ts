import type { Log } from '../log/log.js';
import { Codec } from '../packing/codecs.js';
import { damaged } from '../records/layout.js';
import { FINGERPRINT_BYTES, type FrameEntry } from '../records/record.js';
import { DISKS_VERSION, rootFields, type Superblock } from '../records/superblock.js';
import { type BlockMap, BLOCKS_PER_LEAF, OwnMap, type Reached } from './block-map.js';
import { Catalog } from './catalog.js';
import { Nodes } from './nodes.js';
import { Packed, type PackedTotals, packedTotals, TOTALS_BY_KIND } from './packed.js';
import { type Hold, PageCache } from './page-cache.js';
import { Tree, type TreeSpec } from './tree.js';

export { BLOCKS_PER_LEAF };
export const CHUNKS_PER_LEAF = 64;

export const Column = { PLACE: 0, SHAPE: 1, CHECKSUM: 2, FINGERPRINT: 3, REFERENCES: 4, PACKED: 5, COUNT: 6 } as const;

const BLOCK_MAP: TreeSpec = {
  id: 0,
  name: 'block map',
  root: 'blockRoot',
  height: 6,
  leaf: { rows: BLOCKS_PER_LEAF, columns: [0], maxRowBytes: 8 },
};
const CHUNK_TABLE: TreeSpec = {
  id: 1,
  name: 'chunk table',
  root: 'chunkRoot',
  height: 7,
  leaf: {
    rows: CHUNKS_PER_LEAF,
    columns: [0, 0, 0, FINGERPRINT_BYTES, 0, 4],
    hasOptionalColumn: true,
    maxRowBytes: 35,
  },
};

/** What a frame's directory entry adds to its live bytes. */
const FRAME_ENTRY_BYTES = 12;

/** Where the content of a chunk is. */
export interface Location {
  place: number;
  length: number;
  codec: number;
  checksum: number;
  /** How many chunks shared the frame when it was placed. */
  members: number;
  slot: number;
}

export interface PlacedFrame {
  entry: FrameEntry;
  place: number;
  fingerprints: readonly number[];
}

/** Hears of each chunk that is born or dies, with its fingerprint. That is 0 for a chunk that has none. */
export interface ChunkWatcher {
  put(fingerprint: number, chunk: number): void;
  remove(fingerprint: number, chunk: number): void;
}

/** A chunk's share of the live bytes of its frame. */
export function shareOf({ length, members }: Pick<Location, 'length' | 'members'>): number {
  return Math.ceil((length + FRAME_ENTRY_BYTES) / members);
}

export function firstCellOf(chunk: number): number {
  return (chunk % CHUNKS_PER_LEAF) * Column.COUNT;
}

function codecIn(shape: number): number {
  return (shape >> 8) & 3;
}

function locationAt(cells: Float64Array, at: number): Location {
  const shape = cells[at + Column.SHAPE]!;
  return {
    place: cells[at + Column.PLACE]!,
    checksum: cells[at + Column.CHECKSUM]!,
    slot: shape & 15,
    members: ((shape >> 4) & 15) + 1,
    codec: codecIn(shape),
    length: shape >> 10,
  };
}

const peeked = new Float64Array(Column.CHECKSUM + 1);

/**
 * Logical block → chunk → place.
 *
 * - Chunk numbers are never reused and a chunk's content never changes, so a number is either right or dead.
 * - A chunk's references equal the rows of leaves that name it. It dies with the last one, and never comes back.
 * - A base only retires then. It has no fingerprint and gets no reference again, and stays until a sweep drops it.
 * - Every method but `reach…` is synchronous, and needs its rows to have been reached under a hold.
 */
export class Maps {
  readonly cache: PageCache;
  readonly blocks: Tree;
  readonly chunks: Tree;
  readonly own: OwnMap;
  readonly nodes: Nodes;
  readonly catalog: Catalog;
  /** By their ids. Those of named disks are there only once `openDisks` has been called. */
  readonly trees: Tree[] = [];
  nextChunk: number;
  liveChunks: number;
  /** The live bytes of frames; the rest of the log's live bytes is metadata. */
  dataBytes: number;
  readonly packed: PackedTotals;
  /** How many bases have retired and how many chunks of differences have died since the last sweep. */
  unsweptChunks: number;
  watcher: ChunkWatcher | undefined;
  private openingDisks: Promise<void> | undefined;

  constructor(
    private readonly log: Log,
    private readonly from: Superblock,
    cacheBytes: number,
    onLost: (what: string) => void,
  ) {
    this.cache = new PageCache(cacheBytes, log.memory);
    const tree = (spec: TreeSpec): Tree => {
      const { root, name } = spec;
      return new Tree(
        spec,
        [from[`${root}Place`], from[`${root}Replica`], from[`${root}Length`], from[`${root}Checksum`]],
        log,
        this.cache,
        () => onLost(`a page of its ${name}`),
      );
    };
    this.blocks = tree(BLOCK_MAP);
    this.chunks = tree(CHUNK_TABLE);
    this.own = new OwnMap(this.blocks, from.mappedBlocks);
    this.nodes = new Nodes(tree, from, this.cache, this);
    this.catalog = new Catalog(tree, from, this.nodes);
    this.nextChunk = from.nextChunk;
    this.liveChunks = from.liveChunks;
    this.dataBytes = from.dataBytes;
    this.packed = packedTotals(from);
    this.unsweptChunks = from.unsweptChunks;
  }

  /** Of the volume's own disk. */
  get mappedBlocks(): number {
    return this.own.mappedBlocks;
  }

  set mappedBlocks(count: number) {
    this.own.mappedBlocks = count;
  }

  /** Those that are still as they were written. */
  get unpackedChunks(): number {
    const { packedChunks, differenceChunks, retiredChunks } = this.packed;
    return this.liveChunks - packedChunks - differenceChunks - retiredChunks;
  }

  async open(): Promise<void> {
    await this.openTrees([this.blocks, this.chunks]);
    if (this.from.version === DISKS_VERSION) await this.openDisks();
  }

  openDisks(): Promise<void> {
    const { nodes, catalog } = this;
    this.openingDisks ??= this.openTrees([nodes.leaves, nodes.branches, nodes.table, catalog.tree]).then(() =>
      catalog.load(),
    );
    return this.openingDisks;
  }

  /** The fields of the superblock that describe the maps. No page may be dirty. */
  summary(): Partial<Superblock> {
    const { nextChunk, mappedBlocks, liveChunks, dataBytes } = this;
    const { lastNode, firstDead } = this.nodes;
    const { lastDisk } = this.catalog;
    const summary = { nextChunk, mappedBlocks, liveChunks, dataBytes, lastNode, firstDead, lastDisk };
    for (const { spec, rootPointer } of this.trees) Object.assign(summary, rootFields(spec.root, rootPointer));
    return { ...summary, ...this.packed, unsweptChunks: this.unsweptChunks };
  }

  mapOf(disk: number): BlockMap | undefined {
    return disk === 0 ? this.own : this.catalog.withContent(disk);
  }

  reachChunks(chunks: ArrayLike<number>, hold: Hold): void {
    this.chunks.reachAll(chunks, hold);
  }

  /** Reaches a block and the chunk that it maps to. Returns the deepest page on the way to the block. */
  reachBlock(map: BlockMap, block: number, hold: Hold): Reached | undefined {
    const page = map.reach(block, hold);
    const chunk = page?.level === 0 ? page.cells[block % BLOCKS_PER_LEAF]! : 0;
    if (chunk !== 0) this.chunks.reach(chunk, hold);
    return page;
  }

  /** Reaches all that `apply` will touch. `chunks` may leave out new ones, which are the next `newChunks` numbers. */
  reachCommit(
    blocks: readonly number[],
    chunks: readonly number[],
    newChunks: number,
    hold: Hold,
    map: BlockMap = this.own,
  ): boolean {
    for (const block of blocks) this.reachBlock(map, block, hold);
    for (const chunk of chunks) if (chunk !== 0) this.chunks.reach(chunk, hold);
    for (let offset = 0; offset < newChunks; offset += CHUNKS_PER_LEAF)
      this.chunks.reach(this.nextChunk + offset, hold);
    if (newChunks > 0) this.chunks.reach(this.nextChunk + newChunks - 1, hold);
    return !hold.isLoading;
  }

  chunkOf(block: number, map: BlockMap = this.own): number {
    return map.leafOf(block)?.cells[block % BLOCKS_PER_LEAF] ?? 0;
  }

  /** Undefined for zeros. `page` is what `reachBlock` returned. */
  locateBlock(block: number, page: Reached): Location | undefined {
    const chunk = page.level === 0 ? page.cells[block % BLOCKS_PER_LEAF]! : 0;
    const location = chunk === 0 ? undefined : this.locate(chunk);
    if (!location && (chunk !== 0 || page.lost)) throw damaged(`the map of block ${block}`);
    return location;
  }

  isAlive(chunk: number): boolean {
    return (this.chunks.leafOf(chunk)?.cells[firstCellOf(chunk)] ?? 0) !== 0;
  }

  /** Undefined for a dead chunk. */
  locate(chunk: number): Location | undefined {
    const cells = this.chunks.leafOf(chunk)?.cells;
    const at = firstCellOf(chunk);
    return cells?.[at + Column.PLACE] ? locationAt(cells, at) : undefined;
  }

  referencesTo(chunk: number): number {
    return this.chunks.leafOf(chunk)?.cells[firstCellOf(chunk) + Column.REFERENCES] ?? 0;
  }

  isUnshared(chunk: number): boolean {
    return this.referencesTo(chunk) === 1;
  }

  fingerprintOf(chunk: number): number {
    return this.chunks.leafOf(chunk)?.cells[firstCellOf(chunk) + Column.FINGERPRINT] ?? 0;
  }

  packedCellOf(chunk: number): number {
    return this.chunks.leafOf(chunk)?.cells[firstCellOf(chunk) + Column.PACKED] ?? 0;
  }

  isPacked(chunk: number): boolean {
    return this.packedCellOf(chunk) !== 0;
  }

  /** Whether a difference has ever built on it. */
  isBase(chunk: number): boolean {
    return (this.packedCellOf(chunk) & Packed.BASE) !== 0;
  }

  isRetired(chunk: number): boolean {
    return this.isBase(chunk) && this.referencesTo(chunk) === 0;
  }

  /** What dropping one reference would free at once. */
  bytesFreedWith(chunk: number): number {
    return this.isUnshared(chunk) && !this.isBase(chunk) ? shareOf(this.locate(chunk)!) : 0;
  }

  /** A shortcut for scattered reads, which would each evict a page to decode another. It needs no hold, and may give up. */
  peekBlock(block: number, map: BlockMap = this.own): Location | undefined {
    const leaf = this.cache.isFull ? map.leafOf(block) : undefined;
    const chunk = leaf?.cells[block % BLOCKS_PER_LEAF];
    if (!chunk || !this.chunks.peek(chunk, peeked)) return undefined;
    leaf.recentlyUsed = true;
    return locationAt(peeked, 0);
  }

  /** Every reference is added before any is dropped, so a commit may move a chunk's last reference. */
  apply(
    frames: readonly PlacedFrame[],
    blocks: readonly number[],
    chunks: readonly number[],
    map: BlockMap = this.own,
  ): void {
    for (const frame of frames) this.create(frame);
    for (const chunk of chunks) if (chunk !== 0) this.addReferences(chunk, 1);
    for (let i = 0; i < blocks.length; i++) {
      const previous = map.set(blocks[i]!, chunks[i]!);
      if (previous !== 0) this.addReferences(previous, -1);
    }
    map.settle(blocks, chunks);
  }

  /** Points the chunks of a frame, new or moved, at it. */
  place({ chunks, length, codec, checksum }: FrameEntry, place: number): void {
    let members = 0;
    for (let slot = 0; slot < chunks.length; slot++) if (chunks[slot] !== 0) members++;
    for (let slot = 0; slot < chunks.length; slot++) {
      const chunk = chunks[slot]!;
      if (chunk === 0) continue;
      const { cells } = this.chunks.leafToChange(chunk);
      const at = firstCellOf(chunk);
      if (cells[at + Column.PLACE] !== 0) this.account(chunk, cells, -1);
      else {
        this.liveChunks++;
        this.cache.debt += CHUNK_TABLE.leaf.maxRowBytes;
      }
      cells[at + Column.PLACE] = place;
      cells[at + Column.SHAPE] = (length << 10) | (codec << 8) | ((members - 1) << 4) | slot;
      cells[at + Column.CHECKSUM] = checksum;
      this.account(chunk, cells, 1);
    }
  }

  addReferences(chunk: number, count: number): void {
    if (!this.isAlive(chunk)) return; // Its page was lost.
    const { cells } = this.chunks.leafToChange(chunk);
    const at = firstCellOf(chunk);
    if (cells[at + Column.REFERENCES]! + count > 0) cells[at + Column.REFERENCES]! += count;
    else if (this.isBase(chunk)) this.retire(chunk, cells);
    else this.drop(chunk);
  }

  /** Whatever names it or builds on it. */
  drop(chunk: number): void {
    const { cells } = this.chunks.leafToChange(chunk);
    const at = firstCellOf(chunk);
    if (codecIn(cells[at + Column.SHAPE]!) === Codec.DIFFERENCE) this.unsweptChunks++;
    this.account(chunk, cells, -1);
    this.watcher?.remove(cells[at + Column.FINGERPRINT]!, chunk);
    cells.fill(0, at, at + Column.COUNT);
    this.liveChunks--;
  }

  setPacked(chunk: number, cell: number): void {
    const { cells } = this.chunks.leafToChange(chunk);
    this.account(chunk, cells, -1);
    cells[firstCellOf(chunk) + Column.PACKED] = cell;
    this.account(chunk, cells, 1);
  }

  markAsBase(chunk: number): void {
    if (!this.isBase(chunk)) this.setPacked(chunk, this.packedCellOf(chunk) + Packed.BASE);
  }

  /** Counts a chunk of so many bytes in `totals`, or takes it out again if they are negative. */
  tally(chunk: number, totals: PackedTotals, bytes: number): void {
    if (!this.isPacked(chunk)) return;
    const isDifference = this.locate(chunk)!.codec === Codec.DIFFERENCE;
    const kind = this.isRetired(chunk) ? 'retired' : isDifference ? 'difference' : 'packed';
    const [chunks, sum] = TOTALS_BY_KIND[kind];
    totals[chunks] = Math.max(0, totals[chunks] + Math.sign(bytes));
    totals[sum] = Math.max(0, totals[sum] + bytes);
  }

  private create({ entry, place, fingerprints }: PlacedFrame): void {
    this.place(entry, place);
    for (let slot = 0; slot < entry.chunks.length; slot++) {
      const chunk = entry.chunks[slot]!;
      const fingerprint = fingerprints[slot] ?? 0;
      this.chunks.leafOf(chunk)!.cells[firstCellOf(chunk) + Column.FINGERPRINT] = fingerprint;
      this.nextChunk = chunk + 1;
      this.watcher?.put(fingerprint, chunk);
    }
  }

  private retire(chunk: number, cells: Float64Array): void {
    const at = firstCellOf(chunk);
    this.account(chunk, cells, -1);
    this.watcher?.remove(cells[at + Column.FINGERPRINT]!, chunk);
    cells[at + Column.FINGERPRINT] = cells[at + Column.REFERENCES] = 0;
    this.account(chunk, cells, 1);
    this.unsweptChunks++;
  }

  private async openTrees(trees: readonly Tree[]): Promise<void> {
    for (const tree of trees) await tree.open();
    this.trees.push(...trees);
  }

  private account(chunk: number, cells: Float64Array, sign: number): void {
    const location = locationAt(cells, firstCellOf(chunk));
    const bytes = sign * shareOf(location);
    if (cells[firstCellOf(chunk) + Column.PACKED] !== 0) this.tally(chunk, this.packed, bytes);
    this.log.segments.account(location.place, bytes);
    this.dataBytes = Math.max(0, this.dataBytes + bytes);
  }
}
