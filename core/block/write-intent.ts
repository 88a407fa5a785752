import { coalesced } from '../runtime/async.js';
import { RegionSet } from './region-set.js';
import { MiB } from './block-device.js';

/** A writer that goes in order would otherwise wait for a flush at each region. */
const AHEAD_BYTES = 64 * MiB;
const MIN_RUN_BYTES = 4 * MiB;

/** The regions that a crash may leave half written. Each is marked durably before it is written, and cleared once it is idle and flushed. */
export class WriteIntent {
  /** What `store` must write. */
  readonly marked: RegionSet;
  marksAhead = true;
  private readonly durable: RegionSet;
  private recent: RegionSet;
  private saving: RegionSet | undefined;
  private readonly running = new Set<[start: number, end: number]>();
  private readonly save: () => Promise<void>;

  constructor(size: number, unit: number, store: () => Promise<void>) {
    this.marked = new RegionSet(size, unit);
    this.durable = this.marked.copy();
    this.recent = this.marked.copy();
    this.save = coalesced(async () => {
      this.saving = this.marked.copy();
      await store();
      this.durable.addAll(this.saving);
    });
  }

  /** Of its four sets, and of the image that was last stored. */
  get memoryBytes(): number {
    return 5 * this.marked.bytes.length;
  }

  async during(start: number, end: number, write: () => Promise<void>): Promise<void> {
    const range: [number, number] = [start, end];
    this.running.add(range);
    this.recent.add(start, end);
    try {
      if (!this.durable.covers(start, end)) await this.mark(start, end);
      await write();
    } finally {
      this.running.delete(range);
    }
  }

  /**
   * Clears the regions that were not written since the sweep before, or with `isThorough` all that are not being written.
   * `flush` makes the data durable. One call at a time, after which the caller stores the marks.
   */
  async sweep(isThorough: boolean, flush: () => Promise<void>): Promise<void> {
    const idle = this.marked.copy();
    if (!isThorough) idle.removeAll(this.recent);
    this.beginRound();
    await flush();
    idle.removeAll(this.recent);
    for (const set of [this.marked, this.durable, this.saving]) set?.removeAll(idle);
  }

  /** Takes the place of a sweep that would clear nothing, and so saves its flush. Not while a sweep runs. */
  skipsSweep(): boolean {
    const isAllBusy = this.marked.copy().removeAll(this.recent).isEmpty;
    if (isAllBusy) this.beginRound();
    return isAllBusy;
  }

  private beginRound(): void {
    this.recent = new RegionSet(this.marked.size, this.marked.unit);
    for (const range of this.running) this.recent.add(...range);
  }

  private mark(start: number, end: number): Promise<void> {
    const run = Math.max(MIN_RUN_BYTES, 2 * this.marked.unit);
    const isInOrder = this.marksAhead && start >= run && this.recent.covers(start - run, start);
    this.marked.add(start, isInOrder ? end + AHEAD_BYTES : end);
    return this.save();
  }
}
