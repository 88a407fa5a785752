import { type AdviceTable, rankOf } from './advice-table.js';
import { CHUNKS_PER_LEAF, Column, type Maps } from './maps.js';
import { Hold, type Page } from './page-cache.js';

const LEAVES_PER_STEP = 256;
const LEAVES_IN_FIRST_PASS = 1024;
/** Each pass visits leaves that lie so many times closer than those of the pass before. Writes come in powers of two, so this is none. */
const REFINEMENT = 3;
/** With so many references, a chunk has been found again and again. */
const POPULAR = 3;
const MAX_POPULAR = 2 ** 16;

/**
 * Fills a table from the fingerprints in the chunk table.
 *
 * - It goes from coarse to fine, so that all of a large volume has samples within moments.
 * - It skips the leaves whose chunks could not stay in the table, so it reads about as many as the table has entries, at most.
 */
export class IndexRebuild {
  /** Of the chunks before `recentFrom`, only those of this rank or a higher one are wanted. */
  private readonly minRank: number;
  private readonly recentFrom: number;
  private readonly end: number;
  /** Fingerprints that are used once more at the end, so that they are the last to be dropped. */
  private readonly popular: number[] = [];
  private leafStride = 1;
  private isFirstPass = true;
  private nextLeaf: number;

  constructor(
    private readonly maps: Maps,
    private readonly table: AdviceTable,
    private readonly first: number,
  ) {
    this.end = maps.nextChunk;
    this.recentFrom = Math.max(first, this.end - table.recentCapacity / 4);
    const count = Math.min(maps.liveChunks, this.end - first);
    this.minRank = 2 ** 32 * Math.max(0, 1 - table.capacity / count);
    while (count / CHUNKS_PER_LEAF / this.leafStride > LEAVES_IN_FIRST_PASS) this.leafStride *= REFINEMENT;
    this.nextLeaf = Math.floor(first / CHUNKS_PER_LEAF);
  }

  get leavesSomeOut(): boolean {
    return this.minRank > 0;
  }

  /** Resolves with whether there is more. It may be repeated after a failure. */
  async step(): Promise<boolean> {
    const { chunks, cache } = this.maps;
    const startOf = ({ level, index }: Page): number => (index * chunks.span(level)) / CHUNKS_PER_LEAF;
    const found = await chunks.withNextLeaf(this.nextLeaf * CHUNKS_PER_LEAF, this.end, startOf);
    if (found === undefined) return this.beginNextPass();
    const from = Math.ceil(Math.max(found, this.nextLeaf) / this.leafStride) * this.leafStride;
    const leaves = Array.from({ length: LEAVES_PER_STEP }, (_, count) => from + count * this.leafStride).filter(
      (leaf) => this.isWanted(leaf),
    );
    await Hold.during(cache, (hold) => {
      for (const leaf of leaves) chunks.reach(leaf * CHUNKS_PER_LEAF, hold);
      if (hold.isLoading) return false;
      for (const leaf of leaves) this.absorb(leaf * CHUNKS_PER_LEAF);
      return true;
    });
    this.nextLeaf = from + LEAVES_PER_STEP * this.leafStride;
    return true;
  }

  private beginNextPass(): boolean {
    if (this.leafStride === 1) {
      for (const fingerprint of this.popular.splice(0)) this.table.get(fingerprint);
      return false;
    }
    this.leafStride /= REFINEMENT;
    this.isFirstPass = false;
    this.nextLeaf = Math.floor(this.first / CHUNKS_PER_LEAF);
    return true;
  }

  private isWanted(leaf: number): boolean {
    if (!this.isFirstPass && leaf % (this.leafStride * REFINEMENT) === 0) return false;
    for (let chunk = leaf * CHUNKS_PER_LEAF; chunk < (leaf + 1) * CHUNKS_PER_LEAF; chunk++)
      if (chunk >= this.recentFrom || rankOf(chunk) >= this.minRank) return true;
    return false;
  }

  private absorb(firstChunk: number): void {
    const cells = this.maps.chunks.leafOf(firstChunk)?.cells;
    if (!cells) return;
    for (let chunk = firstChunk, at = 0; at < cells.length; chunk++, at += Column.COUNT) {
      const fingerprint = cells[at + Column.FINGERPRINT]!;
      if (fingerprint === 0 || chunk < this.first) continue;
      const isPopular = cells[at + Column.REFERENCES]! >= POPULAR;
      if (isPopular && this.popular.length < MAX_POPULAR) this.popular.push(fingerprint);
      if (chunk >= this.recentFrom || isPopular) this.table.put(fingerprint, chunk);
      else if (rankOf(chunk) >= this.minRank) this.table.offer(fingerprint, chunk);
    }
  }
}
