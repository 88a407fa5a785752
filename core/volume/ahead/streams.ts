import type { BlockMap } from '../maps/block-map.js';
import type { ReadAheadWindow } from './window.js';

const MAX_STREAMS = 4;
const MAX_CANDIDATES = 8;
/** Reads make a stream once so many have followed each other, and have covered so many blocks. */
const MIN_READS = 3;
const MIN_BLOCKS = 64;
/** Requests may overtake each other by so many of their lengths. */
const DISORDER = 4;

/** Reads that follow each other. */
export class ReadStream {
  /** By their first block. */
  readonly windows = new Map<number, ReadAheadWindow>();
  /** The block up to which it has been read ahead. Undefined before the first time. */
  until: number | undefined;
  planning: Promise<void> | undefined;
  lastReadAt = 0;
  readers = 0;
  hasEnded = false;

  constructor(
    readonly map: BlockMap,
    readonly start: number,
    /** Where its next read is expected. */
    public next: number,
  ) {}

  drop(window: ReadAheadWindow): void {
    if (this.windows.delete(window.first)) window.release();
  }
}

/** Tells streams from random reads, which cost it no allocation. */
export class Streams {
  /** The longest unused is first. */
  readonly all: ReadStream[] = [];
  private readonly candidates = Array.from({ length: MAX_CANDIDATES }, () => ({
    disk: 0,
    start: 0,
    next: -1,
    reads: 0,
  }));
  private hand = 0;

  follow(map: BlockMap, first: number, count: number): ReadStream | undefined {
    const { all } = this;
    for (let i = all.length - 1; i >= 0; i--) {
      const stream = all[i]!;
      if (stream.map !== map || Math.abs(first - stream.next) > DISORDER * count) continue;
      stream.next = Math.max(stream.next, first + count);
      if (i < all.length - 1) all.push(...all.splice(i, 1));
      return stream;
    }
    for (const candidate of this.candidates) {
      if (candidate.next !== first || candidate.disk !== map.id) continue;
      candidate.next += count;
      if (++candidate.reads < MIN_READS || candidate.next - candidate.start < MIN_BLOCKS) return undefined;
      if (all.length === MAX_STREAMS) this.end(all[0]!);
      all.push(new ReadStream(map, candidate.start, candidate.next));
      candidate.next = -1;
      return all.at(-1);
    }
    const candidate = this.candidates[this.hand++ % MAX_CANDIDATES]!;
    candidate.disk = map.id;
    candidate.start = first;
    candidate.next = first + count;
    candidate.reads = 1;
    return undefined;
  }

  end(stream: ReadStream): void {
    stream.hasEnded = true;
    this.all.splice(this.all.indexOf(stream), 1);
    for (const window of stream.windows.values()) stream.drop(window);
  }

  endUnusedSince(time: number): void {
    for (const stream of [...this.all]) if (stream.readers === 0 && stream.lastReadAt <= time) this.end(stream);
  }
}
