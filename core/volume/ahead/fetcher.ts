import { MiB } from '../../block/block-device.js';
import type { FrameReader } from '../io/frame-reader.js';
import type { Receiver, Wanted } from '../io/wanted.js';
import type { Segments } from '../log/segments.js';
import { type Span, spansOf } from '../log/spans.js';
import type { Distance } from './distance.js';
import { type ReadAheadWindow, WINDOW_BLOCKS } from './window.js';

/** Clients' own reads never wait behind more than this. */
const MAX_READS = 64;
const MAX_BYTES = 12 * MiB;

interface Job {
  span: Span<Wanted>;
  firstBlock: number;
  locatedAt: number;
  receiver: Receiver;
}

/** Reads windows, a bounded part at a time. Those that are fetched together share their reads. */
export class Fetcher {
  /** The next is last. */
  private waiting: Job[] = [];
  private reads = 0;
  private bytes = 0;

  constructor(
    private readonly frames: FrameReader,
    private readonly segments: Segments,
    private readonly distance: Distance,
  ) {}

  /** The windows are located, and in a row. */
  fetch(windows: readonly ReadAheadWindow[]): void {
    const { segments } = this;
    const windowOf = (block: number): ReadAheadWindow =>
      windows[Math.floor((block - windows[0]!.first) / WINDOW_BLOCKS)]!;
    const receiver: Receiver = {
      found: (block, blocks, start) => windowOf(block).found(block, blocks, start),
      failed: (block) => windowOf(block).failed(block),
    };
    const wanted: Wanted[] = [];
    for (const window of windows) {
      for (const item of window.wanted.splice(0)) {
        if (segments.isUnchangedSince(segments.indexOf(item.location.place), window.locatedAt)) wanted.push(item);
        else window.failed(item.tag);
      }
    }
    const stored = this.frames.deliverRemembered(wanted, receiver, false);
    const jobs = spansOf(stored, segments, this.distance.gapBytes).map((span) => {
      const firstBlock = span.items.reduce((least, { tag }) => Math.min(least, tag), Infinity);
      return { span, firstBlock, locatedAt: segments.taken, receiver };
    });
    this.waiting = jobs.sort((one, other) => other.firstBlock - one.firstBlock).concat(this.waiting);
    this.send();
  }

  /** Gives up on what has not been sent. */
  clear(): void {
    for (const job of this.waiting.splice(0)) fail(job);
  }

  private send(): void {
    const { segments } = this;
    while (this.waiting.length > 0 && this.reads < MAX_READS && this.bytes < MAX_BYTES) {
      const job = this.waiting.pop()!;
      // A job that waits pins no segment, since that would hold up the checkpoints that writers wait for.
      if (segments.isUnchangedSince(segments.indexOf(job.span.place), job.locatedAt)) void this.run(job);
      else fail(job);
    }
  }

  private async run({ span, receiver }: Job): Promise<void> {
    if (this.reads++ === 0) this.distance.sample();
    this.bytes += span.length;
    await this.frames.readSpan(span, receiver);
    this.reads--;
    this.bytes -= span.length;
    this.send();
  }
}

function fail({ span, receiver }: Job): void {
  for (const { tag } of span.items) receiver.failed(tag, undefined);
}
