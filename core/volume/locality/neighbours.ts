import { type BlockMap, BLOCKS_PER_LEAF } from '../maps/block-map.js';
import type { DedupeIndex } from '../maps/dedupe-index.js';
import { CHUNKS_PER_LEAF, Column, type Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import { MAX_LOGICAL_BLOCKS } from '../records/layout.js';
import type { Lead, Sought } from './sought.js';

const MAX_ROUNDS = 8;

/** Leaves of the chunk table: where blocks are if their chunks count on from a lead's, and where the leads themselves are. */
interface Guesses {
  likely: number[];
  near: number[];
}

function leafNumberOf(chunk: number): number {
  return Math.floor(chunk / CHUNKS_PER_LEAF);
}

/** The first and last block of each run of blocks that follow each other. */
function runsOf(blocks: readonly Lead[]): { first: number; last: number }[] {
  const runs: { first: number; last: number }[] = [];
  for (const { block } of blocks) {
    const run = runs.at(-1);
    if (run?.last === block - 1) run.last = block;
    else runs.push({ first: block, last: block });
  }
  return runs;
}

/**
 * What was written together has chunks in a row, and tends to come again together, as a file does. So this looks among the
 * fingerprints near the chunks of a write's own duplicates, of the last duplicate, and of the blocks that are mapped beside it.
 */
export class Neighbours {
  last: Lead | undefined;

  constructor(
    private readonly index: DedupeIndex,
    private readonly maps: Maps,
  ) {}

  /** It goes on to the leaves beside those in which it finds something. */
  async search(map: BlockMap, sought: Sought, duplicates: readonly Lead[]): Promise<void> {
    const { cache, chunks } = this.maps;
    const { likely, near } = await Hold.during(cache, (hold) => this.guess(map, sought, hold));
    for (const { chunk } of duplicates) near.push(leafNumberOf(chunk));
    const seen = new Set<number>();
    let leaves = likely;
    for (let round = 0; round < MAX_ROUNDS && !sought.isDone; round++) {
      const unseen = [...new Set(leaves)].filter((leaf) => leaf >= 0 && !seen.has(leaf));
      if (round > 0 && unseen.length === 0) return;
      for (const leaf of unseen) seen.add(leaf);
      sought.cost += unseen.length;
      const fruitful = await Hold.during(cache, (hold) => {
        for (const leaf of unseen) chunks.reach(leaf * CHUNKS_PER_LEAF, hold);
        return !hold.isLoading && unseen.filter((leaf) => this.scan(leaf, sought));
      });
      leaves = (round === 0 ? [...likely, ...near] : fruitful).flatMap((leaf) => [leaf - 1, leaf, leaf + 1]);
    }
  }

  private guess(map: BlockMap, sought: Sought, hold: Hold): Guesses | undefined {
    const likely: number[] = [];
    const near: number[] = [];
    for (const { first, last } of runsOf(sought.remaining)) {
      const beside = [this.nearestOld(map, first - 1, -1, hold), this.nearestOld(map, last + 1, 1, hold)];
      for (const lead of [this.last, ...beside]) {
        if (!lead) continue;
        const shift = lead.chunk - lead.block;
        for (let leaf = leafNumberOf(first + shift); leaf <= leafNumberOf(last + shift); leaf++) likely.push(leaf);
        near.push(leafNumberOf(lead.chunk));
      }
    }
    return hold.isLoading ? undefined : { likely, near };
  }

  /** The first block from `from` on, in that direction and within its leaf, whose chunk's neighbours the index may lack. */
  private nearestOld(map: BlockMap, from: number, direction: 1 | -1, hold: Hold): Lead | undefined {
    const page = from < 0 || from >= MAX_LOGICAL_BLOCKS ? undefined : map.reach(from, hold);
    if (page?.level !== 0) return undefined;
    const { completeFrom } = this.index;
    const start = from - (from % BLOCKS_PER_LEAF);
    for (let row = from - start; row >= 0 && row < BLOCKS_PER_LEAF; row += direction) {
      const chunk = page.cells[row]!;
      if (chunk !== 0 && chunk < completeFrom) return { block: start + row, chunk };
    }
    return undefined;
  }

  /** Returns whether the leaf had any of the blocks. */
  private scan(leaf: number, sought: Sought): boolean {
    const first = leaf * CHUNKS_PER_LEAF;
    const cells = this.maps.chunks.leafOf(first)?.cells;
    let hadAny = false;
    for (let row = 0; cells && row < CHUNKS_PER_LEAF; row++)
      if (sought.offer(cells[row * Column.COUNT + Column.FINGERPRINT]!, first + row)) hadAny = true;
    return hadAny;
  }
}
