import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import type { Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import type { Difference } from '../packing/difference.js';
import { BLOCK, damaged } from '../records/layout.js';
import type { Receiver, Wanted } from './frame-reader.js';

/** Each takes up to 256 KiB. */
const MAX_AT_ONCE = 32;

/** Called in the turn in which the chunks were located. It never rejects. */
export type Fetch = (wanted: Wanted[], receiver: Receiver) => Promise<void> | undefined;

/** Unpacks differences, which takes a read of their bases. */
export class BaseReader {
  private running = 0;
  private readonly waiting: (() => void)[] = [];
  private readonly reads = new Set<Promise<void>>();

  constructor(
    private readonly maps: Maps,
    private readonly codecs: Codecs,
  ) {}

  /** A read of a difference goes through here from the turn in which it was located. It must not reject. */
  track(read: Promise<void>): Promise<void> {
    this.reads.add(read);
    return read.then(() => void this.reads.delete(read));
  }

  /** Resolves once no read that has begun can still need the bases of a difference that is gone. */
  async settled(): Promise<void> {
    await Promise.all(this.reads);
  }

  /** Fills the start of `into` with the blocks of `bases`. */
  async read(bases: readonly number[], into: Buffer, fetch: Fetch): Promise<void> {
    const { maps } = this;
    let failure: Error | undefined;
    const receiver: Receiver = {
      found: (tag, blocks, start) => void blocks.copy(into, tag * BLOCK, start, start + BLOCK),
      failed: (_tag, error) => void (failure ??= error as Error),
    };
    const { fetching } = await Hold.during(maps.cache, (hold) => {
      maps.reachChunks(bases, hold);
      if (hold.isLoading) return undefined;
      const wanted = bases.map((chunk, tag) => {
        const location = maps.locate(chunk);
        if (!location || location.codec === Codec.DIFFERENCE)
          throw damaged(`chunk ${chunk}, which other data builds on,`);
        return { location, tag };
      });
      return { fetching: fetch(wanted, receiver) };
    });
    await fetching;
    if (failure) throw failure;
  }

  /** Lends the difference's blocks to `use`. */
  async expand({ chunks, bases, frame }: Difference, fetch: Fetch, use: (blocks: Buffer) => void): Promise<void> {
    if (this.running < MAX_AT_ONCE) this.running++;
    else await new Promise<void>((start) => this.waiting.push(start));
    const prefixBytes = bases.length * BLOCK;
    const joined = takeBuffer(prefixBytes + chunks.length * BLOCK);
    try {
      await this.read(bases, joined, fetch);
      const length = Math.max(0, this.codecs.unpackAfter(frame, joined, prefixBytes));
      use(joined.subarray(prefixBytes, prefixBytes + length));
    } finally {
      returnBuffer(joined);
      const next = this.waiting.shift();
      if (next) next();
      else this.running--;
    }
  }
}
