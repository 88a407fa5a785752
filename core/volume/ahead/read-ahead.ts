import { roundDown } from '../../block/block-device.js';
import { allFinished } from '../../runtime/async.js';
import { type Clock, settlesWithin, type Timer } from '../../runtime/environment.js';
import type { Share, Wish } from '../../runtime/memory.js';
import type { FrameReader } from '../io/frame-reader.js';
import { readBlocks } from '../io/reads.js';
import type { Log } from '../log/log.js';
import type { BlockMap } from '../maps/block-map.js';
import type { Maps } from '../maps/maps.js';
import { BLOCK } from '../records/layout.js';
import { Distance } from './distance.js';
import { Fetcher } from './fetcher.js';
import { ReadAheadWindow, WINDOW_BLOCKS } from './window.js';
import type { Relayout } from './relayout.js';
import { type ReadStream, Streams } from './streams.js';

const WINDOW_BYTES = WINDOW_BLOCKS * BLOCK;
/** For all of a volume's streams, and for what waits to be laid out. */
const WINDOWS: Wish = { kind: 'caches', least: WINDOW_BYTES, most: 56 * WINDOW_BYTES };
/** How many windows a stream keeps before it, and asks for at once. */
const STEP = 8;
/** A stream is read ahead by at most so many times its length, which bounds what is read in vain. */
const MAX_LEAD = 4;
const IDLE_MS = 1000;
/** A stream that has paused for this long gives way to one that needs its memory. */
const PAUSE_MS = 50;
const MAX_WAIT_FOR_RELAYOUT_MS = 300;

/**
 * Reads ahead of streams, when the device is far away. Scattered windows are fetched many at once, since their frames
 * then lie close enough to share reads, and are offered to be laid out again.
 */
export class ReadAhead {
  readonly counters = { bytesServedAhead: 0 };
  private readonly streams = new Streams();
  private readonly distance: Distance;
  private readonly fetcher: Fetcher;
  private readonly memory: Share;
  private windowCount = 0;
  private isRunning = false;
  private idleTimer: Timer | undefined;

  constructor(
    private readonly log: Log,
    private readonly maps: Maps,
    private readonly frames: FrameReader,
    private readonly relayout: Relayout,
    private readonly clock: Clock,
  ) {
    this.memory = log.memory.share(WINDOWS);
    this.distance = new Distance(log, clock);
    this.fetcher = new Fetcher(frames, log.segments, this.distance);
  }

  resume(): void {
    this.isRunning = true;
  }

  /** Nobody needs the reads that are under way, so they are left to end by themselves. */
  pause(): void {
    this.isRunning = false;
    this.idleTimer?.cancel();
    this.idleTimer = undefined;
    for (const stream of [...this.streams.all]) this.streams.end(stream);
    this.fetcher.clear();
    this.relayout.clear();
  }

  /** Reads whole blocks, as `readBlocks` does. */
  read(map: BlockMap, first: number, into: Buffer): Promise<void> {
    const stream = this.isRunning ? this.streams.follow(map, first, into.length / BLOCK) : undefined;
    if (!stream) return readBlocks(this.maps, this.frames, map, first, into);
    stream.lastReadAt = this.clock.now();
    this.idleTimer ??= this.clock.after(IDLE_MS, this.onIdle);
    if (this.distance.isFar || stream.windows.size > 0) return this.readInStream(stream, first, into);
    this.distance.sample();
    return readBlocks(this.maps, this.frames, map, first, into);
  }

  private readonly onIdle = (): void => {
    this.streams.endUnusedSince(this.clock.now() - IDLE_MS);
    this.idleTimer = this.streams.all.length > 0 ? this.clock.after(IDLE_MS, this.onIdle) : undefined;
    if (!this.idleTimer) this.fetcher.clear();
  };

  private async readInStream(stream: ReadStream, first: number, into: Buffer): Promise<void> {
    const end = first + into.length / BLOCK;
    stream.readers++;
    this.keepAhead(stream, first);
    while (stream.planning && end > stream.until!) await stream.planning;
    const parts: Promise<void>[] = [];
    for (let from = first, to; from < end; from = to) {
      to = Math.min(end, roundDown(from, WINDOW_BLOCKS) + WINDOW_BLOCKS);
      parts.push(this.readPart(stream, from, into.subarray((from - first) * BLOCK, (to - first) * BLOCK)));
    }
    await allFinished(parts).finally(() => {
      stream.readers--;
      stream.lastReadAt = this.clock.now();
    });
  }

  private async readPart(stream: ReadStream, first: number, into: Buffer): Promise<void> {
    const window = stream.windows.get(roundDown(first, WINDOW_BLOCKS))?.retain();
    if (window) {
      await window.arrived;
      const isServed = window.copy(first, into);
      if ((window.blocksServed += into.length / BLOCK) >= WINDOW_BLOCKS) stream.drop(window);
      window.release();
      if (isServed) return void (this.counters.bytesServedAhead += into.length);
    }
    await readBlocks(this.maps, this.frames, stream.map, first, into);
  }

  private keepAhead(stream: ReadStream, first: number): void {
    for (const window of stream.windows.values()) {
      if (window.first >= first - STEP * WINDOW_BLOCKS || stream.planning) break;
      stream.drop(window);
    }
    const lead = Math.min(STEP, this.mostAheadOf(stream)) * WINDOW_BLOCKS;
    if (stream.planning || !this.distance.isFar || (stream.until ?? 0) >= stream.next + lead) return;
    const position = roundDown(first, WINDOW_BLOCKS);
    // What was read before the stream was known may need to be laid out too.
    const lookBack = Math.max(roundDown(stream.start, WINDOW_BLOCKS), position - STEP * WINDOW_BLOCKS);
    stream.until = stream.until === undefined ? lookBack : Math.max(stream.until, position);
    stream.planning = this.plan(stream, position).then(() => (stream.planning = undefined));
  }

  private mostAheadOf({ start, next }: ReadStream): number {
    return Math.ceil((MAX_LEAD * (next - start)) / WINDOW_BLOCKS);
  }

  /** It never rejects. */
  private async plan(stream: ReadStream, position: number): Promise<void> {
    const most = this.mostAheadOf(stream) + Math.max(0, position - stream.until!) / WINDOW_BLOCKS;
    const windows = await this.locateNext(stream, Math.min(most, STEP));
    if (windows.some(({ isScattered }) => isScattered)) {
      await settlesWithin(this.clock, MAX_WAIT_FOR_RELAYOUT_MS, this.relayout.idle());
      this.relayout.clear();
      // A step at a time, since the map pages of each are pinned meanwhile.
      for (let more; (more = await this.locateNext(stream, Math.min(STEP, most - windows.length))).length > 0;)
        windows.push(...more);
    }
    for (const window of windows) {
      const isToBeLaidOut = window.movable !== undefined && this.relayout.isPossible;
      if (window.first < position) stream.drop(window);
      if (stream.hasEnded || (window.first < position && !isToBeLaidOut)) window.giveUp();
      void window.arrived.then(() => {
        if (isToBeLaidOut && this.isRunning) this.relayout.offer(window);
        window.release();
      });
    }
    this.fetcher.fetch(windows);
  }

  /** The caller must release the windows. There are fewer if memory is short. */
  private async locateNext(stream: ReadStream, count: number): Promise<ReadAheadWindow[]> {
    const { streams } = this;
    const maxWindows = Math.floor(this.memory.limit / WINDOW_BYTES);
    if (streams.all.length > 1 && this.windowCount + STEP > maxWindows / 2)
      streams.endUnusedSince(this.clock.now() - PAUSE_MS);
    if (stream.hasEnded) return [];
    const share = Math.floor(maxWindows / streams.all.length) - stream.windows.size;
    const windows: ReadAheadWindow[] = [];
    while (windows.length < Math.min(count, share) && this.windowCount < maxWindows) {
      const window = new ReadAheadWindow(stream.map, stream.until!, () => this.countWindows(-1));
      this.countWindows(1);
      stream.windows.set(window.first, window);
      stream.until! += WINDOW_BLOCKS;
      windows.push(window.retain());
    }
    await Promise.all(windows.map((window) => window.locate(this.maps, this.log.segments)));
    return windows;
  }

  private countWindows(change: number): void {
    this.windowCount += change;
    this.memory.use(this.windowCount * WINDOW_BYTES);
  }
}
