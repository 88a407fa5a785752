import { retryDelayMs } from '../../protocols/initiator/waiting.js';
import type { Clock, Timer } from '../../runtime/environment.js';

/** A connection that ends this soon was as good as refused. */
const SHORT_LIFE_MS = 250;
const FREE_SHORT_LIVES = 2;

/** Says when to connect again, also to a server that accepts each connection and then ends it. */
export class Backoff {
  private timer: Timer | undefined;
  private failures = 0;
  private shortLives = 0;
  private connectedAt = 0;
  private notBefore = 0;

  constructor(
    private readonly clock: Clock,
    private readonly retry: () => void,
  ) {}

  /** Whether even a caller who wants a connection now must wait. */
  get forbids(): boolean {
    return this.clock.now() < this.notBefore;
  }

  get wasShortLived(): boolean {
    return this.shortLives > 0;
  }

  get isRefusing(): boolean {
    return this.shortLives > FREE_SHORT_LIVES;
  }

  connected(): void {
    this.connectedAt = this.clock.now();
    this.failures = 0;
  }

  lost(waitMs: number): void {
    const now = this.clock.now();
    this.shortLives = now - this.connectedAt < SHORT_LIFE_MS ? this.shortLives + 1 : 0;
    this.notBefore = now + Math.max(waitMs, this.isRefusing ? retryDelayMs(this.shortLives - FREE_SHORT_LIVES) : 0);
  }

  /** For an end that was our own doing. */
  forgive(): void {
    this.shortLives = 0;
    this.notBefore = 0;
    this.connectedAt = -Infinity;
  }

  schedule(): void {
    this.cancel();
    const delayMs = Math.max(retryDelayMs(this.failures++), this.notBefore - this.clock.now());
    this.timer = this.clock.after(delayMs, () => {
      this.notBefore = 0;
      this.retry();
    });
  }

  cancel(): void {
    this.timer?.cancel();
  }
}
