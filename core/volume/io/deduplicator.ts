import { type AdviceSource, Locality } from '../locality/locality.js';
import type { Advice } from '../locality/sought.js';
import type { BlockMap } from '../maps/block-map.js';
import { CHUNKS_PER_LAP, type DedupeIndex } from '../maps/dedupe-index.js';
import type { Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import type { Packer } from '../packing/packing.js';
import { BLOCK } from '../records/layout.js';
import type { FrameReader } from './frame-reader.js';
import type { Wanted } from './wanted.js';
import { HashLocks, type Incoming } from './incoming.js';

/**
 * Finds blocks whose content is already stored or on its way. Content is always compared: fingerprints only say where to look.
 *
 * The first block with a fingerprint holds its hash lock and alone asks the index; equal blocks follow it.
 * A batch takes all its locks in one turn, so it only ever waits for earlier batches.
 */
export class Deduplicator {
  readonly counters = {
    dedupeAdviceValid: 0,
    dedupeAdviceStale: 0,
    concurrentDataMatches: 0,
    concurrentHashCollisions: 0,
  };
  private readonly locks = new HashLocks();
  private readonly locality: Locality;

  constructor(
    private readonly index: DedupeIndex,
    private readonly maps: Maps,
    private readonly frames: FrameReader,
    private readonly packer: Packer,
  ) {
    this.locality = new Locality(index, maps);
  }

  get locksHeld(): number {
    return this.locks.size;
  }

  /** Sets `chunk` or `leader` on each block that need not be stored. `unlock` must follow. */
  async match(map: BlockMap, blocks: readonly Incoming[]): Promise<void> {
    if (!this.index.isEnabled || blocks.length === 0) return;
    const contents: Buffer[] = [];
    for (const { data } of blocks) contents.push(data!);
    const fingerprints = await this.packer.fingerprints(contents);
    const opening = this.index.ready();
    if (opening) await opening;
    const advised = this.lockAndAsk(blocks, fingerprints);
    if (advised.length > 0) await this.take(map, advised, 'index');
    if (this.locality.isWorthAsking) await this.searchNearby(map, blocks);
  }

  unlock(blocks: readonly Incoming[]): void {
    for (const block of blocks) this.locks.release(block);
  }

  private lockAndAsk(blocks: readonly Incoming[], fingerprints: ArrayLike<number>): Advice<Incoming>[] {
    const advised: Advice<Incoming>[] = [];
    for (let i = 0; i < blocks.length; i++) {
      const block = blocks[i]!;
      block.fingerprint = fingerprints[i]!;
      const holder = this.locks.take(block);
      if (holder) this.follow(block, holder);
      const chunk = holder ? 0 : this.index.lookUp(block.fingerprint);
      if (chunk !== 0) advised.push({ block, chunk });
    }
    return advised;
  }

  private async searchNearby(map: BlockMap, blocks: readonly Incoming[]): Promise<void> {
    const leaders = blocks.filter(({ leader }) => !leader);
    if (leaders.every(({ chunk }) => chunk !== 0)) return;
    const advised = await this.locality.search(map, leaders).catch(() => []); // A map that cannot be read gives no advice.
    if (advised.length > 0) await this.take(map, advised, 'search');
    for (const { block } of advised) if (block.chunk !== 0) this.index.put(block.fingerprint, block.chunk);
  }

  private async take(map: BlockMap, advised: readonly Advice<Incoming>[], source: AdviceSource): Promise<void> {
    await this.verify(advised).catch(() => undefined); // Advice that cannot be checked is no advice.
    for (const { block } of advised) this.counters[block.chunk === 0 ? 'dedupeAdviceStale' : 'dedupeAdviceValid']++;
    this.locality.noteDuplicates(map, advised, source);
  }

  private follow(block: Incoming, holder: Incoming): void {
    const equal = block.data!.equals(holder.data!);
    if (equal) block.leader = holder;
    this.counters[equal ? 'concurrentDataMatches' : 'concurrentHashCollisions']++;
  }

  private async verify(advised: readonly Advice<Incoming>[]): Promise<void> {
    const { maps } = this;
    const wanted: Wanted[] = [];
    const hold = new Hold(maps.cache);
    let chunks: number[];
    try {
      for (;;) {
        chunks = advised.map((advice) => this.chunkMeantBy(advice, hold));
        if (!hold.isLoading) break;
        await hold.loaded();
      }
      chunks.forEach((chunk, tag) => {
        const location = maps.locate(chunk);
        if (location) wanted.push({ location, tag });
      });
    } finally {
      hold.release();
    }
    const found = (tag: number, stored: Buffer, start: number): void => {
      const { block } = advised[tag]!;
      if (block.data!.compare(stored, start, start + BLOCK) === 0) block.chunk = chunks[tag]!;
    };
    await this.frames.fetch(wanted, { found, failed: () => undefined }, true);
  }

  /** The one that has the block's fingerprint, or 0. It counts only if the hold is not loading. */
  private chunkMeantBy({ block, chunk: latest }: Advice<Incoming>, hold: Hold): number {
    for (let chunk = latest; chunk > 0; chunk -= CHUNKS_PER_LAP) {
      this.maps.chunks.reach(chunk, hold);
      if (this.maps.fingerprintOf(chunk) === block.fingerprint) return chunk;
    }
    return 0;
  }
}
