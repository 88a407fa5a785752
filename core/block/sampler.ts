import { reportedElsewhere } from '../runtime/dropped.js';
import { type Clock, settlesWithin } from '../runtime/environment.js';

const SAMPLE_EVERY_MS = 100;
const MAX_BURST = 32;
/** A landmark for each flush would slow a disk that takes thousands a second. */
const MARK_EVERY_MS = 1;
/** Writes spend at most this share of the time in waiting for samples, and never more than `LONGEST_WAIT_MS` at once. */
const WAITING_SHARE = 1 / 200;
const LONGEST_WAIT_MS = 25;

/** Rations the reads that learn what a write is about to replace. */
export class Sampler {
  private nextAt = -Infinity;
  private markedAt = -Infinity;
  private mayWaitFrom = -Infinity;

  constructor(private readonly clock: Clock) {}

  /** Whether a sample may be taken now. If so, it is counted. */
  take(): boolean {
    const now = this.clock.now();
    if (now < this.nextAt) return false;
    this.nextAt = Math.max(this.nextAt, now - MAX_BURST * SAMPLE_EVERY_MS) + SAMPLE_EVERY_MS;
    return true;
  }

  /** Whether a write may become a landmark without a sample. If so, it is counted. */
  takeBlind(): boolean {
    const now = this.clock.now();
    if (now - this.markedAt < MARK_EVERY_MS) return false;
    this.markedAt = now;
    return true;
  }

  /** Gives the read a head start. Undefined if writes have waited enough. */
  lead(reading: Promise<unknown>): Promise<void> | undefined {
    const { clock } = this;
    const began = clock.now();
    if (began < this.mayWaitFrom) return undefined;
    return settlesWithin(clock, LONGEST_WAIT_MS, reading.catch(reportedElsewhere)).then(() => {
      const waitedMs = clock.now() - began;
      const earliest = began - (2 * LONGEST_WAIT_MS) / WAITING_SHARE;
      this.mayWaitFrom = Math.max(this.mayWaitFrom, earliest) + Math.min(waitedMs, LONGEST_WAIT_MS) / WAITING_SHARE;
    });
  }
}
