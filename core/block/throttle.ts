import type { Clock, Timer } from '../runtime/environment.js';

/** After a pause, clients may use at once what the limits allow in this time. */
const BURST_MS = 100;

export interface Limits {
  /** Requests a second. */
  iops?: number | undefined;
  /** Bytes a second. */
  bandwidth?: number | undefined;
}

/** A token bucket. What is larger than the bucket passes when that is full, and leaves a debt. */
class Bucket {
  private perMs = Infinity;
  private tokens = Infinity;

  setRate(perSecond = Infinity): void {
    this.perMs = perSecond / 1000;
    this.tokens = perSecond === Infinity ? Infinity : Math.min(this.tokens, this.perMs * BURST_MS);
  }

  /** With `wanted`, it fills as far as that request needs, so a timer that is late wastes nothing. */
  fill(milliseconds: number, wanted: number): void {
    if (milliseconds > 0)
      this.tokens = Math.min(this.perMs * BURST_MS + wanted, this.tokens + this.perMs * milliseconds);
  }

  millisecondsUntil(cost: number): number {
    const lacking = Math.min(cost, this.perMs * BURST_MS) - this.tokens;
    return lacking > 0 ? lacking / this.perMs : 0;
  }

  take(cost: number): void {
    this.tokens -= cost;
  }
}

interface Waiter {
  readonly bytes: number;
  readonly pass: () => void;
}

/** Holds all clients of an export to its limits. Requests pass in the order in which they came. */
export class Throttle {
  limits: Limits = {};
  isSet = false;
  private readonly requests = new Bucket();
  private readonly bytes = new Bucket();
  /** By client, of which each has at most one. */
  private readonly waiting = new Map<object, Waiter>();
  private filledAt = 0;
  private timer: Timer | undefined;

  constructor(private readonly clock: Clock) {}

  /** It also applies to the requests that wait. */
  set(limits: Limits): void {
    if (limits.iops === this.limits.iops && limits.bandwidth === this.limits.bandwidth) return;
    this.fill();
    this.limits = limits;
    this.isSet = limits.iops !== undefined || limits.bandwidth !== undefined;
    this.requests.setRate(limits.iops);
    this.bytes.setRate(limits.bandwidth);
    this.release();
  }

  /** Counts one request, and returns what it must wait for. */
  take(client: object, bytes: number): Promise<void> | undefined {
    if (this.waiting.size === 0) {
      this.fill();
      if (this.tryToTake(bytes) === 0) return undefined;
    }
    return new Promise((pass) => {
      this.waiting.set(client, { bytes, pass });
      if (this.waiting.size === 1) this.release();
    });
  }

  /** Ends the wait of a client that has gone. */
  withdraw(client: object): void {
    this.waiting.get(client)?.pass();
    if (this.waiting.delete(client)) this.release();
  }

  private fill(): void {
    const now = this.clock.now();
    const [first] = this.waiting.values();
    this.requests.fill(now - this.filledAt, first ? 1 : 0);
    this.bytes.fill(now - this.filledAt, first?.bytes ?? 0);
    this.filledAt = now;
  }

  /** Returns 0, or the milliseconds after which to try again. */
  private tryToTake(bytes: number): number {
    const milliseconds = Math.max(this.requests.millisecondsUntil(1), this.bytes.millisecondsUntil(bytes));
    if (milliseconds > 0) return Math.ceil(milliseconds);
    this.requests.take(1);
    this.bytes.take(bytes);
    return 0;
  }

  private release(): void {
    this.timer?.cancel();
    this.fill();
    for (const [client, { bytes, pass }] of this.waiting) {
      const milliseconds = this.tryToTake(bytes);
      if (milliseconds > 0) return void (this.timer = this.clock.after(milliseconds, () => this.release()));
      this.waiting.delete(client);
      pass();
    }
  }
}
