import { awake, type Clock, sleep } from '../runtime/environment.js';
import type { TryAgain } from '../runtime/errors.js';

const SHORTEST_PAUSE_MS = 5;
const LONGEST_PAUSE_MS = 200;

/** How long one request has been put off, by each device and for each kind of reason. */
export class RetryBudget {
  private readonly clock: Clock;
  private readonly began: number;
  private readonly since = new Map<object, Map<number, number>>();

  constructor(clock: Clock) {
    this.clock = awake(clock);
    this.began = this.clock.now();
  }

  wasPutOffBy(device: object): boolean {
    return this.since.has(device);
  }

  /** Counts a refusal. Once the budget has run out, the next starts anew. */
  lasts(device: object, { retryBudgetMs, failoverMs }: TryAgain, hasAlternative = false): boolean {
    const now = this.clock.now();
    const reasons = this.since.get(device) ?? new Map<number, number>();
    const since = reasons.get(retryBudgetMs) ?? now;
    this.since.set(device, reasons.set(retryBudgetMs, since));
    if (now - since < (hasAlternative ? failoverMs : retryBudgetMs)) return true;
    this.since.delete(device);
    return false;
  }

  pause(): Promise<void> {
    const waitedMs = this.clock.now() - this.began;
    return sleep(this.clock, Math.min(LONGEST_PAUSE_MS, Math.max(SHORTEST_PAUSE_MS, waitedMs / 4)));
  }
}
