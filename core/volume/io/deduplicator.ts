import type { DedupeIndex } from '../maps/dedupe-index.js';
import type { Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import type { Packer } from '../packing/packing.js';
import { BLOCK } from '../records/layout.js';
import type { FrameReader, Wanted } from './frame-reader.js';

/** One block on its way in. */
export interface Incoming {
  readonly block: number;
  /** Undefined for zeros. */
  readonly data: Buffer | undefined;
  /** Resolves when its batch has ended, well or badly. */
  readonly batchEnded: Promise<void>;
  fingerprint: number;
  /** The chunk known to hold this content, or 0. */
  chunk: number;
  /** A concurrent block of equal content, whose chunk this one will share. */
  leader: Incoming | undefined;
}

/** Small enough for the engine to use unboxed. Two contents under one key cost only a missed duplicate. */
function lockKey({ fingerprint }: Incoming): number {
  return fingerprint & 0x3fffffff;
}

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
  private readonly locks = new Map<number, Incoming>();

  constructor(
    private readonly index: DedupeIndex,
    private readonly maps: Maps,
    private readonly frames: FrameReader,
    private readonly packer: Packer,
  ) {}

  get locksHeld(): number {
    return this.locks.size;
  }

  /** Sets `chunk` or `leader` on each block that need not be stored. `unlock` must follow. */
  async match(blocks: readonly Incoming[]): Promise<void> {
    if (!this.index.isEnabled || blocks.length === 0) return;
    const fingerprints = await this.packer.fingerprints(blocks.map(({ data }) => data!));
    const opening = this.index.ready();
    if (opening) await opening;
    const advised: { block: Incoming; chunk: number }[] = [];
    blocks.forEach((block, i) => {
      block.fingerprint = fingerprints[i]!;
      const holder = this.locks.get(lockKey(block));
      if (holder) return this.follow(block, holder);
      this.locks.set(lockKey(block), block);
      const chunk = this.index.lookUp(block.fingerprint);
      if (chunk !== 0) advised.push({ block, chunk });
    });
    if (advised.length === 0) return;
    await this.verify(advised).catch(() => undefined); // Advice that cannot be checked is no advice.
    for (const { block } of advised) this.counters[block.chunk === 0 ? 'dedupeAdviceStale' : 'dedupeAdviceValid']++;
  }

  stored({ fingerprint, chunk }: Incoming): void {
    if (fingerprint !== 0) this.index.put(fingerprint, chunk);
  }

  unlock(blocks: readonly Incoming[]): void {
    for (const block of blocks) if (this.locks.get(lockKey(block)) === block) this.locks.delete(lockKey(block));
  }

  private follow(block: Incoming, holder: Incoming): void {
    const equal = block.data!.equals(holder.data!);
    if (equal) block.leader = holder;
    this.counters[equal ? 'concurrentDataMatches' : 'concurrentHashCollisions']++;
  }

  private async verify(advised: { block: Incoming; chunk: number }[]): Promise<void> {
    const wanted: Wanted[] = [];
    const hold = new Hold(this.maps.cache);
    try {
      while (
        !this.maps.reachCommit(
          [],
          advised.map(({ chunk }) => chunk),
          0,
          hold,
        )
      )
        await hold.loaded();
      advised.forEach(({ chunk }, tag) => {
        const location = this.maps.locate(chunk);
        if (location) wanted.push({ location, tag });
      });
    } finally {
      hold.release();
    }
    const found = (tag: number, stored: Buffer, start: number): void => {
      const { block, chunk } = advised[tag]!;
      if (block.data!.compare(stored, start, start + BLOCK) === 0) block.chunk = chunk;
    };
    await this.frames.fetch(wanted, { found, failed: () => undefined }, true);
  }
}
