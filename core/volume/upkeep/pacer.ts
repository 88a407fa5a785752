import { type Clock, sleep } from '../../runtime/environment.js';

const MAX_DELAY_MS = 40;
const MIN_DELAY_MS = 1;

/**
 * Spreads the room that writers have over a round of collection. Unpaced, they would use it up at once, and then
 * wait for the whole round.
 */
export class Pacer {
  private roundMs = 100;
  private beganAt = 0;
  private dueAt = 0;

  constructor(private readonly clock: Clock) {}

  beginRound(): void {
    this.beganAt = this.clock.now();
  }

  endRound(): void {
    this.roundMs = (this.roundMs + this.clock.now() - this.beganAt) / 2;
  }

  /** Taking a share of the room that is left costs that share of a round. */
  pace(bytes: number, roomBytes: number): Promise<void> | undefined {
    const now = this.clock.now();
    this.dueAt = Math.min(now + MAX_DELAY_MS, Math.max(now, this.dueAt) + (this.roundMs * bytes) / roomBytes);
    return this.dueAt - now >= MIN_DELAY_MS ? sleep(this.clock, this.dueAt - now) : undefined;
  }
}
