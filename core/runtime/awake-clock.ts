import type { Clock, Timer } from './clock.js';

const BEAT_MS = 200;
/** A longer time without a beat was a pause, and counts as one beat. */
const LONGEST_GAP_MS = 2 * BEAT_MS;

/**
 * A clock that stands still while this process does not run, as on a machine that is paused or swapping.
 *
 * It is for measuring a far side's silence: an answer cannot arrive while we do not listen. It must never time a lease,
 * or anything else that other hosts count on, because their time goes on.
 */
export class AwakeClock implements Clock {
  private pausedMs = 0;
  private seenAt: number | undefined;

  constructor(private readonly base: Clock) {}

  now(): number {
    const now = this.base.now();
    if (this.seenAt === undefined) this.scheduleBeat();
    else if (now - this.seenAt > LONGEST_GAP_MS) this.pausedMs += now - this.seenAt - BEAT_MS;
    this.seenAt = now;
    return now - this.pausedMs;
  }

  after(milliseconds: number, callback: () => void): Timer {
    const dueAt = this.now() + milliseconds;
    let { pausedMs } = this;
    let isUnreferenced = false;
    const fire = (): void => {
      const leftMs = dueAt - this.now();
      if (pausedMs === this.pausedMs || leftMs <= 0) return callback();
      pausedMs = this.pausedMs;
      timer = this.base.after(leftMs, fire);
      if (isUnreferenced) timer.unref?.();
    };
    let timer = this.base.after(milliseconds, fire);
    return {
      cancel: () => timer.cancel(),
      unref: () => {
        isUnreferenced = true;
        timer.unref?.();
      },
    };
  }

  yield(): Promise<void> {
    return this.base.yield();
  }

  private scheduleBeat(): void {
    const beat = (): void => {
      this.now();
      this.scheduleBeat();
    };
    this.base.after(BEAT_MS, beat).unref?.();
  }
}
