import type { Clock, Timer } from '../../../core/runtime/environment.js';
import {
  codeOf,
  isTransient,
  LeaseHeld,
  messageOf,
  NotOurs,
  OlderCopy,
  Outdated,
} from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';

const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 2000;
/** A failure that will not pass by itself may take this share of the daemon's time, such as by reading a damaged volume. */
const MAX_SHARE = 1 / 5;
const BLOCKED_AFTER_MS = 200;
const SLOW_RETRY_MS = 1000;

/** Moves one object toward what it should be: it tries when it is kicked, and after a failure, again with backoff. */
export class RetryLoop {
  /** Why the last attempt failed. */
  problem: Error | undefined;
  private running: Promise<void> | undefined;
  private began = 0;
  private hasFailedSlowly = false;
  private isKicked = false;
  private isStopped = false;
  private retry: Timer | undefined;
  private retryMs = FIRST_RETRY_MS;
  private reported: string | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly attempt: () => Promise<void>,
    /** Why an attempt would have to wait for the devices below. */
    private readonly obstacle: () => string | undefined = () => undefined,
  ) {}

  /** Why the attempt under way makes no progress. */
  get blockedBy(): string | undefined {
    return this.running && this.clock.now() - this.began >= BLOCKED_AFTER_MS ? this.obstacle() : undefined;
  }

  /** Whether an outcome is worth waiting for. It is not if the attempt drags on as the last one did before it failed. */
  get isBusy(): boolean {
    if (!this.running || this.blockedBy) return false;
    return !this.hasFailedSlowly || this.clock.now() - this.began < SLOW_RETRY_MS;
  }

  kick(): void {
    this.isKicked = true;
    if (!this.isStopped) this.running ??= this.run();
  }

  /** Resolves once the attempt under way has ended. */
  async attempted(): Promise<void> {
    await this.running;
  }

  stop(): Promise<void> {
    this.isStopped = true;
    this.retry?.cancel();
    return this.attempted();
  }

  /** The problem, unless this has returned it before. */
  news(): Error | undefined {
    const isNew = this.problem?.message !== this.reported;
    this.reported = this.problem?.message;
    return isNew ? this.problem : undefined;
  }

  /** For an object called `name` that is not there. `giveUp` says how to stop waiting for it. */
  healthAlert(name: string, giveUp: string): HealthAlert {
    const { problem, blockedBy } = this;
    if (blockedBy) return { state: 'waiting', cause: blockedBy, next: 'mend that; it then goes on by itself' };
    if (!problem) return { state: 'starting', cause: 'it is being opened', next: 'wait' };
    const cause = messageOf(problem);
    if (problem instanceof LeaseHeld) return { state: 'standby', cause, next: 'it comes up when that holder stops' };
    if (problem instanceof OlderCopy) return { state: 'refused', cause, next: OlderCopy.advice(name) };
    if (problem instanceof Outdated)
      return { state: 'outdated', cause, next: `${giveUp}, and make it anew if it should still exist` };
    if (problem instanceof NotOurs)
      return {
        state: 'refused',
        cause,
        next: `put the right disk back, or take this one with "dmstack accept ${name}"`,
      };
    const state = isTransient(problem) || codeOf(problem) === 'ECONNREFUSED' ? 'waiting' : 'failed';
    return { state, cause, next: `mend that, and it comes back by itself; or ${giveUp}` };
  }

  private async run(): Promise<void> {
    while (this.isKicked && !this.isStopped) {
      this.retry?.cancel();
      this.isKicked = false;
      this.began = this.clock.now();
      try {
        await Promise.resolve().then(this.attempt);
        this.problem = undefined;
        this.retryMs = FIRST_RETRY_MS;
        this.hasFailedSlowly = false;
      } catch (error) {
        this.problem = error as Error;
        this.hasFailedSlowly = this.clock.now() - this.began >= SLOW_RETRY_MS;
        const isCheap = isTransient(error) || error instanceof NotOurs || error instanceof LeaseHeld;
        const restMs = isCheap ? 0 : (this.clock.now() - this.began) / MAX_SHARE;
        if (!this.isStopped) this.retry = this.clock.after(Math.max(this.retryMs, restMs), () => this.kick());
        this.retryMs = Math.min(2 * this.retryMs, LONGEST_RETRY_MS);
      }
    }
    this.running = undefined;
  }
}
