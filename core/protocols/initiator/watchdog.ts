import type { Timer } from '../../runtime/environment.js';
import type { ConnectOptions } from './connection.js';

/** In timeouts: how long a request may take while the server shows that it is alive. */
export const LONGEST_WAIT = 12;
/** Fewer bytes than these may be only the server's pings. */
const STREAM_BYTES = 4096;

export interface Timed {
  readonly sentAt: number;
  /** A flush, or a request without a payload over a range, may rightly take long. */
  readonly slow: boolean;
}

interface Watched {
  /** Oldest first. */
  pending(): Iterable<Timed>;
  bytesReceived(): number;
  probe(): void;
  onTimeout(reason: string): void;
}

/**
 * Times all the requests of a connection with one timer. A request times out after one timeout of silence.
 * An answer that was slow itself breaks the silence, because it shows a queue. A quick one does not excuse an older request.
 */
export class Watchdog {
  progressAt = -Infinity;
  private timer: Timer | undefined;
  private stopped = false;
  private hadQuickAnswer = false;
  private bytesSeen = 0;
  private oldest: { request: Timed; since: number } | undefined;

  constructor(
    private readonly options: Pick<ConnectOptions, 'clock' | 'timeoutMs'>,
    private readonly watched: Watched,
  ) {}

  /** When the oldest unanswered request was sent, flushes aside. */
  get waitingSince(): number | undefined {
    for (const { slow, sentAt } of this.watched.pending()) if (!slow) return sentAt;
    return undefined;
  }

  /** Call after each request is sent. */
  arm(): void {
    this.timer ??= this.options.clock.after(this.options.timeoutMs() / 4, () => void this.inspect());
  }

  answered({ sentAt }: Timed): void {
    const now = this.options.clock.now();
    if (now - sentAt >= this.options.timeoutMs() / 4) this.progressAt = now;
    else this.hadQuickAnswer = true;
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
    const bytes = this.watched.bytesReceived();
    if (bytes - this.bytesSeen >= STREAM_BYTES && !this.hadQuickAnswer) this.progressAt = now;
    this.bytesSeen = bytes;
    this.hadQuickAnswer = false;
    const deadline = this.deadline(now);
    if (deadline <= now) return this.watched.onTimeout(`no answer within ${timeoutMs() / 1000} s`);
    if (deadline === Infinity) return void (this.timer = undefined);
    this.timer = clock.after(Math.min(deadline - now, timeoutMs() / 4), () => void this.inspect());
    if (this.waitingSince === undefined) this.watched.probe();
  }

  private deadline(now: number): number {
    const timeoutMs = this.options.timeoutMs();
    let deadline = Infinity;
    for (const request of this.watched.pending()) {
      const silentSince = Math.max(request.sentAt, this.progressAt);
      deadline = Math.min(deadline, silentSince + timeoutMs * (request.slow ? LONGEST_WAIT : 1));
      if (request.slow) continue;
      if (this.oldest?.request !== request) this.oldest = { request, since: now };
      return Math.min(deadline, this.oldest.since + timeoutMs * LONGEST_WAIT);
    }
    this.oldest = undefined;
    return deadline;
  }
}
