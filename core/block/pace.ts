import { Signal } from '../runtime/async.js';
import type { Clock } from '../runtime/environment.js';
import { walk } from '../runtime/walk.js';
import { KiB } from './block-device.js';

/** While clients are busy, long work rests this many times as long as it runs. */
const REST_FACTOR = 4;
const CLIENT_MEMORY_MS = 20;
const STEPS_AT_ONCE = 32;
/** How long a stride goes on at most, so that its progress can be saved. */
const STRIDE_MS = 500;

type Range = [start: number, end: number];

/** Lets long work rest between its steps, so that clients go first. Rates are bytes a second. */
export class Pace {
  /** Set at each request of a client. */
  hasClient = false;
  private busyUntil = -Infinity;
  private readonly woken = new Signal();

  constructor(
    private readonly clock: Clock,
    private readonly minRate = 1000 * KiB,
    private readonly maxRate = Infinity,
  ) {}

  /**
   * Takes the first step, and many more at once for as long as no client comes. `step` must await `earlier` before it
   * records any progress. Resolves with the bytes that were covered.
   */
  async stride(
    ranges: Iterable<Range>,
    step: (range: Range, earlier: Promise<void>) => Promise<void>,
  ): Promise<number> {
    const { clock, maxRate } = this;
    const began = clock.now();
    let bytes = 0;
    const mayGoOn = (): boolean =>
      !this.hasClient &&
      began >= this.busyUntil &&
      clock.now() - began < STRIDE_MS &&
      bytes < (maxRate * STRIDE_MS) / 1000;
    async function* allowed(): AsyncGenerator<Range> {
      for (const range of ranges) {
        bytes += range[1] - range[0];
        yield range;
        await clock.yield();
        if (!mayGoOn()) return;
      }
    }
    let last = Promise.resolve();
    await walk(allowed(), STEPS_AT_ONCE, (range) => (last = step(range, last)));
    return bytes;
  }

  /** Call after a stride over so many bytes, with the time at which it began. */
  rest(bytes: number, began: number): Promise<void> {
    const now = this.clock.now();
    if (this.hasClient) this.busyUntil = now + CLIENT_MEMORY_MS;
    this.hasClient = false;
    const leftAt = (rate: number): number => (1000 * bytes) / rate - (now - began);
    const forClients = now < this.busyUntil ? Math.min(REST_FACTOR * (now - began), leftAt(this.minRate)) : 0;
    const milliseconds = Math.max(forClients, leftAt(this.maxRate));
    return milliseconds > 0 ? this.sleep(milliseconds) : this.clock.yield();
  }

  async sleep(milliseconds: number): Promise<void> {
    const timer = this.clock.after(milliseconds, () => this.wake());
    await this.woken.wait();
    timer.cancel();
  }

  /** Ends a rest early. */
  wake(): void {
    this.woken.notify();
  }
}
