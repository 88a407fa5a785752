import type { BlockMap } from '../maps/block-map.js';
import type { DedupeIndex } from '../maps/dedupe-index.js';
import type { Maps } from '../maps/maps.js';
import { Neighbours } from './neighbours.js';
import { Originals } from './originals.js';
import { type Advice, type Candidate, Sought } from './sought.js';

/** In leaves of the maps that may be looked into. */
const CREDIT_PER_DUPLICATE = 3;
const MAX_CREDIT = 1024;
/** After so many leaves that gave nothing, a duplicate earns only one, until a search finds something again. */
const MAX_IN_VAIN = 32_768;

export type AdviceSource = 'index' | 'search';

/**
 * Finds the duplicates that the index has dropped, starting from those that it has kept.
 *
 * - It only reads the maps, and what it finds is advice like the index's own.
 * - Duplicates of old chunks pay for its searches, so those cost a few leaves for each, and new data alone costs none.
 */
export class Locality {
  private readonly neighbours: Neighbours;
  private readonly originals: Originals;
  private credit = 0;
  private inVain = 0;

  constructor(
    private readonly index: DedupeIndex,
    maps: Maps,
  ) {
    this.neighbours = new Neighbours(index, maps);
    this.originals = new Originals(maps);
  }

  get isWorthAsking(): boolean {
    return this.credit > 0 && this.index.completeFrom > 0;
  }

  /** Call once advice has been checked. A duplicate among the index's samples stands for those that it has dropped too. */
  noteDuplicates(map: BlockMap, advised: readonly Advice<Candidate>[], source: AdviceSource): void {
    const { completeFrom, chunksPerEntry } = this.index;
    const worth = this.inVain >= MAX_IN_VAIN ? 1 : CREDIT_PER_DUPLICATE * (source === 'index' ? chunksPerEntry : 1);
    for (const { block: duplicate } of advised) {
      const { block, chunk } = duplicate;
      if (chunk === 0 || chunk >= completeFrom) continue;
      this.credit = Math.min(MAX_CREDIT, this.credit + worth);
      this.neighbours.last = { block, chunk };
      this.originals.noteDuplicate(map, duplicate);
    }
  }

  /** Resolves with advice for some of the blocks that have no chunk. */
  async search<Block extends Candidate>(map: BlockMap, blocks: readonly Block[]): Promise<Advice<Block>[]> {
    const { originals, neighbours } = this;
    const sought = new Sought(blocks.filter(({ chunk }) => chunk === 0));
    const duplicates = blocks.filter(({ chunk }) => chunk !== 0);
    await originals.search(map, sought);
    if (!sought.isDone) await neighbours.search(map, sought, duplicates);
    if (!sought.isDone && (await originals.probe(sought))) await originals.search(map, sought);
    this.credit -= sought.cost;
    this.inVain = sought.advice.length > 0 ? 0 : this.inVain + sought.cost;
    return sought.advice.filter(({ chunk }) => chunk >= this.index.firstChunk);
  }
}
