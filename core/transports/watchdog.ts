import type { Timer } from '../environment.js';
import type { ConnectOptions } from './connection.js';

const FLUSH_PATIENCE = 12;

export interface Timed {
  readonly sentAt: number;
  /** A flush may rightly take long. It gets 12 timeouts, as long as the server answers other requests. */
  readonly slow: boolean;
}

/** Times all the requests of a connection with one timer. */
export class Watchdog {
  private timer: Timer | undefined;
  private stopped = false;

  constructor(
    private readonly options: Pick<ConnectOptions, 'clock' | 'timeoutMs'>,
    /** Oldest first. */
    private readonly pending: () => Iterable<Timed>,
    private readonly probe: () => void,
    private readonly onTimeout: (reason: string) => void,
  ) {}

  /** When the oldest unanswered request was sent, flushes aside. */
  get waitingSince(): number | undefined {
    for (const { slow, sentAt } of this.pending()) if (!slow) return sentAt;
    return undefined;
  }

  /** Call after each request is sent. */
  arm(): void {
    this.timer ??= this.options.clock.after(this.options.timeoutMs() / 4, () => void this.inspect());
  }

  stop(): void {
    this.stopped = true;
    this.timer?.cancel();
  }

  private async inspect(): Promise<void> {
    const { clock, timeoutMs } = this.options;
    // If it was this process that stalled, the answers are waiting in the socket.
    const now = clock.now();
    await clock.yield();
    if (this.stopped) return;
    let deadline = Infinity;
    let onlySlow = true;
    for (const { sentAt, slow } of this.pending()) {
      deadline = Math.min(deadline, sentAt + timeoutMs() * (slow ? FLUSH_PATIENCE : 1));
      onlySlow &&= slow;
      if (!slow) break;
    }
    if (deadline <= now) return this.onTimeout(`no answer within ${timeoutMs() / 1000} s`);
    if (deadline === Infinity) return void (this.timer = undefined);
    this.timer = clock.after(Math.min(deadline - now, timeoutMs() / 4), () => void this.inspect());
    if (onlySlow) this.probe();
  }
}
