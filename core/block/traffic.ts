import type { Clock } from '../runtime/environment.js';
import type { IoKind } from './forwarder.js';

export interface TrafficCounts {
  reads: number;
  /** Writing zeros counts too. */
  writes: number;
  readBytes: number;
  writtenBytes: number;
  errors: number;
  /** Requests that have begun and not ended, including those that are held. */
  queue: number;
  /** The reads and writes that were timed, and how long they took together. */
  timed: number;
  milliseconds: number;
}

/** Counts the requests of one device or path. It reads the clock only once somebody has looked. */
export class Traffic {
  readonly counts: TrafficCounts = {
    reads: 0,
    writes: 0,
    readBytes: 0,
    writtenBytes: 0,
    errors: 0,
    queue: 0,
    timed: 0,
    milliseconds: 0,
  };
  private isWatched = false;

  constructor(private readonly clock: Clock) {}

  look(): TrafficCounts {
    this.isWatched = true;
    return { ...this.counts };
  }

  /** Counts on from where a restart has left off. The requests that were queued then come again. */
  resume(former: TrafficCounts): void {
    for (const key of Object.keys(this.counts) as (keyof TrafficCounts)[])
      if (key !== 'queue') this.counts[key] += former[key];
  }

  /** Returns what `end` needs. */
  begin(): number {
    this.counts.queue++;
    return this.isWatched ? this.clock.now() : -1;
  }

  end(kind: IoKind, bytes: number, began: number): void {
    const { counts } = this;
    counts.queue--;
    if (kind === 'read') {
      counts.reads++;
      counts.readBytes += bytes;
    } else if (kind === 'write') {
      counts.writes++;
      counts.writtenBytes += bytes;
    } else return;
    if (began < 0) return;
    counts.timed++;
    counts.milliseconds += this.clock.now() - began;
  }

  /** Returns `request` itself. */
  count<T>(kind: IoKind, bytes: number, request: Promise<T>): Promise<T> {
    const began = this.begin();
    request.then(
      () => this.end(kind, bytes, began),
      () => {
        this.counts.errors++;
        return this.end(kind, bytes, began);
      },
    );
    return request;
  }

  /** For a request that waits before it begins. */
  held(wait: Promise<void>): Promise<void> {
    this.counts.queue++;
    return wait.finally(() => this.counts.queue--);
  }
}
