import { Nap } from '../../runtime/async.js';
import type { Clock, Environment } from '../../runtime/environment.js';
import { Turns } from '../../runtime/turns.js';

/** While clients are at work, all volumes together pack for one part of the time in so many. */
const PARTS = 16;
const TURN_MS = 1;
/** A step that has waited for a slow disk has taken little from anybody. */
const MAX_REST_MS = 250;
/** A client that was here this lately may only be between two requests. */
const BUSY_FOR_MS = 100;
const MAX_JOBS_AT_ONCE = 2;

/** By the holder of leases, of which each daemon has one. */
const jobsByDaemon = new WeakMap<object, { count: number }>();

/**
 * Lets packing run flat out on an idle daemon, and rest for most of the time on a busy one. A party of `Turns` would keep
 * over half of the time, which is right for work that protects data, and too much for work that only saves space.
 */
export class Courtesy {
  private readonly jobs: { count: number };
  private readonly clock: Clock;
  private readonly turns: Turns;
  private readonly nap: Nap;
  private turnStart = 0;
  private seen = { requests: 0, at: -Infinity };

  constructor(
    { clock, holder }: Environment,
    /** Those of the volume, whose user may be no client of the daemon. */
    private readonly ownRequests: () => number,
  ) {
    this.clock = clock;
    this.turns = Turns.of(clock);
    this.nap = new Nap(clock);
    this.jobs = jobsByDaemon.get(holder) ?? { count: 0 };
    jobsByDaemon.set(holder, this.jobs);
  }

  /** Whether a job that nobody has asked for may begin. That bounds their memory. */
  get mayBegin(): boolean {
    return this.jobs.count < MAX_JOBS_AT_ONCE;
  }

  async during(job: () => Promise<void>): Promise<void> {
    this.jobs.count++;
    this.turnStart = this.clock.now();
    this.seen = { requests: this.requests(), at: -Infinity };
    await job().finally(() => this.jobs.count--);
  }

  /** Call after each step. */
  async rest(): Promise<void> {
    const { clock } = this;
    const worked = clock.now() - this.turnStart;
    await clock.yield();
    const requests = this.requests();
    if (requests !== this.seen.requests) this.seen = { requests, at: clock.now() };
    const isBusy = clock.now() - this.seen.at < BUSY_FOR_MS;
    if (isBusy && worked < TURN_MS) return;
    if (isBusy) await this.nap.take(Math.min(MAX_REST_MS, worked * (PARTS * this.jobs.count - 1)));
    this.turnStart = clock.now();
  }

  interrupt(): void {
    this.nap.end();
  }

  private requests(): number {
    return this.ownRequests() + this.turns.clientRequests;
  }
}
