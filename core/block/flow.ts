import type { Clock } from '../runtime/environment.js';
import { type Limits, Throttle } from './throttle.js';

/** The upper ends of a histogram's buckets. One more has the rest. */
export const LATENCY_BOUNDS_MS = [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];
export const WAIT_CAUSES = ['limit', 'turn', 'memory'] as const;
export const REQUEST_KINDS = ['read', 'write', 'flush', 'other'] as const;

export type WaitCause = (typeof WAIT_CAUSES)[number];
export type RequestKind = (typeof REQUEST_KINDS)[number];

export interface Latencies {
  /** Requests by bucket. */
  counts: number[];
  milliseconds: number;
}

export interface FlowCounts extends Limits {
  /** How long its connections have been held back, all together. */
  waitedMs: Record<WaitCause, number>;
  latencies: Record<RequestKind, Latencies>;
}

function noLatencies(): Latencies {
  return { counts: new Array<number>(LATENCY_BOUNDS_MS.length + 1).fill(0), milliseconds: 0 };
}

/** What all clients of one export have together: its limits, and the counts of their waits and latencies. */
export class Flow {
  private static readonly byDevice = new WeakMap<object, Flow>();
  readonly throttle: Throttle;
  readonly latencies = { read: noLatencies(), write: noLatencies(), flush: noLatencies(), other: noLatencies() };
  private readonly waitedMs = { limit: 0, turn: 0, memory: 0 };
  private readonly waits = new Set<{ cause: WaitCause; began: number }>();

  constructor(private readonly clock: Clock) {
    this.throttle = new Throttle(clock);
  }

  /** Undefined until it has had a client. */
  static find(device: object): Flow | undefined {
    return Flow.byDevice.get(device);
  }

  static of(device: object, clock: Clock): Flow {
    if (!Flow.byDevice.has(device)) Flow.byDevice.set(device, new Flow(clock));
    return Flow.byDevice.get(device)!;
  }

  async countWait(cause: WaitCause, obstacle: Promise<void>): Promise<void> {
    const wait = { cause, began: this.clock.now() };
    this.waits.add(wait);
    await obstacle;
    this.waits.delete(wait);
    this.waitedMs[cause] += this.clock.now() - wait.began;
  }

  countLatency(kind: RequestKind, milliseconds: number): void {
    const latencies = this.latencies[kind];
    let bucket = 0;
    while (bucket < LATENCY_BOUNDS_MS.length && milliseconds > LATENCY_BOUNDS_MS[bucket]!) bucket++;
    latencies.counts[bucket]!++;
    latencies.milliseconds += milliseconds;
  }

  /** It includes the waits that go on. */
  look(): FlowCounts {
    const waitedMs = { ...this.waitedMs };
    for (const { cause, began } of this.waits) waitedMs[cause] += this.clock.now() - began;
    return { ...this.throttle.limits, waitedMs, latencies: structuredClone(this.latencies) };
  }
}
