import { Semaphore } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import type { Maps } from '../maps/maps.js';
import { withChunks } from '../maps/with-chunks.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import type { Difference } from '../packing/difference.js';
import { BLOCK, damaged } from '../records/layout.js';
import type { Receiver, Wanted } from './wanted.js';

/** Each takes up to 256 KiB. */
const MAX_AT_ONCE = 32;

/** Called in the turn in which the chunks were located. It never rejects. */
export type Fetch = (wanted: Wanted[], receiver: Receiver) => Promise<void> | undefined;

/** Unpacks differences, which takes a read of their bases. */
export class BaseReader {
  private readonly buffers = new Semaphore(MAX_AT_ONCE);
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

  /** Puts each base's block at its position in `into`, and passes over 0. Resolves with the failures, by position. */
  async read(bases: readonly number[], into: Buffer, fetch: Fetch): Promise<Map<number, Error>> {
    const { maps } = this;
    const failures = new Map<number, Error>();
    const receiver: Receiver = {
      found: (tag, blocks, start) => void blocks.copy(into, tag * BLOCK, start, start + BLOCK),
      failed: (tag, error) => void failures.set(tag, error as Error),
    };
    await withChunks(maps, bases, () => {
      const wanted: Wanted[] = [];
      bases.forEach((chunk, tag) => {
        if (chunk === 0) return;
        const location = maps.locate(chunk);
        if (location && location.codec !== Codec.DIFFERENCE) wanted.push({ location, tag });
        else receiver.failed(tag, damaged(`chunk ${chunk}, which other data builds on,`));
      });
      return fetch(wanted, receiver);
    });
    return failures;
  }

  /** Reads only the bases that `items` need, and lends `use` the items that have all of those, with the frame's blocks. */
  async expand(
    { chunks, bases, users, frame }: Difference,
    items: readonly Wanted[],
    { fetch, failed }: { fetch: Fetch; failed: Receiver['failed'] },
    use: (sound: readonly Wanted[], blocks: Buffer, isWhole: boolean) => void,
  ): Promise<void> {
    const turn = this.buffers.acquire();
    if (turn) await turn;
    const prefixBytes = bases.length * BLOCK;
    const joined = takeBuffer(prefixBytes + chunks.length * BLOCK);
    try {
      const slots = items.reduce((bits, { location }) => bits | (1 << location.slot), 0);
      const needed = bases.map((base, at) => (users[at]! & slots ? base : 0));
      let sound = items;
      for (const [at, error] of await this.read(needed, joined, fetch)) {
        const isUser = ({ location }: Wanted): boolean => (users[at]! & (1 << location.slot)) !== 0;
        for (const { tag } of sound.filter(isUser)) failed(tag, error);
        sound = sound.filter((item) => !isUser(item));
      }
      const length = Math.max(0, this.codecs.unpackAfter(frame, joined, prefixBytes));
      use(
        sound,
        joined.subarray(prefixBytes, prefixBytes + length),
        sound === items && slots + 1 === 1 << chunks.length,
      );
    } finally {
      returnBuffer(joined);
      this.buffers.release();
    }
  }
}
