import { type Deferred, deferred } from '../runtime/async.js';
import { invariant } from '../runtime/invariant.js';

export interface HeldRange {
  readonly start: number;
  readonly end: number;
  /** Set when earlier holders overlap: the range is the caller's only once this resolves. */
  readonly granted: Promise<unknown> | undefined;
  released: Deferred<void> | undefined;
}

/** Orders overlapping work, first come first served. Work that overlaps nothing never waits. */
export class RangeLock {
  private readonly held: HeldRange[] = [];

  get isEmpty(): boolean {
    return this.held.length === 0;
  }

  /** Whether somebody waits for a holder of any part of the range. */
  isAwaited(start: number, end: number): boolean {
    return this.held.some((range) => range.released !== undefined && range.start < end && start < range.end);
  }

  acquire(start: number, end: number): HeldRange {
    const range = { start, end, granted: this.whenFree(start, end), released: undefined };
    this.held.push(range);
    return range;
  }

  release(range: HeldRange): void {
    const { held } = this;
    const index = held[held.length - 1] === range ? held.length - 1 : held.indexOf(range);
    invariant(index >= 0, 'a range was released twice');
    const last = held.pop()!;
    if (last !== range) held[index] = last;
    range.released?.resolve();
  }

  /** Runs `work` once the range is free, and holds later work on it meanwhile. */
  async hold<T>(start: number, end: number, work: () => Promise<T>): Promise<T> {
    const range = this.acquire(start, end);
    try {
      await range.granted;
      return await work();
    } finally {
      this.release(range);
    }
  }

  /** The same for ranges that do not overlap each other. They are taken in one step, so two callers never deadlock. */
  async holdAll<T>(ranges: readonly (readonly [start: number, end: number])[], work: () => Promise<T>): Promise<T> {
    const held = ranges.map(([start, end]) => this.acquire(start, end));
    try {
      for (const { granted } of held) await granted;
      return await work();
    } finally {
      for (const range of held) this.release(range);
    }
  }

  /** Resolves once the present holders of any part of the range are done; undefined if there are none. */
  whenFree(start: number, end: number): Promise<unknown> | undefined {
    let earlier: Promise<void>[] | undefined;
    for (const other of this.held) {
      if (other.start < end && start < other.end) (earlier ??= []).push((other.released ??= deferred()).promise);
    }
    return earlier && Promise.all(earlier);
  }
}
