import type { Departure } from '../../protocols/initiator/connection.js';
import type { Clock } from '../../runtime/environment.js';
import { TryAgain } from '../../runtime/errors.js';

const RESTART_FAILOVER_MS = 100;

/** The time for which a disk that has left in good order is expected back. */
export class Absence {
  private reason: TryAgain | undefined;
  private began = 0;
  until = 0;

  constructor(private readonly clock: Clock) {}

  get current(): TryAgain | undefined {
    return this.clock.now() < this.until ? this.reason : undefined;
  }

  begin(reason: string, { isRestart, waitMs }: Departure, timeoutMs: number): void {
    this.began = this.clock.now();
    this.until = this.began + waitMs + timeoutMs;
    this.reason = new TryAgain(reason, waitMs + timeoutMs, isRestart ? RESTART_FAILOVER_MS : timeoutMs);
  }

  /** The far side answers again, and says that it is not ready yet. */
  prolong(error: unknown, timeoutMs: number): void {
    const { current } = this;
    if (!current || !(error instanceof TryAgain) || error === current) return;
    this.until = Math.max(this.until, Math.min(this.clock.now() + timeoutMs, this.began + error.retryBudgetMs));
    if (error.retryBudgetMs > current.retryBudgetMs)
      this.reason = new TryAgain(error.message, error.retryBudgetMs, current.failoverMs);
  }

  end(): void {
    this.until = 0;
  }
}
