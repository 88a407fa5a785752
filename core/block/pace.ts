import { Signal } from '../runtime/async.js';
import type { Clock } from '../runtime/environment.js';
import { KiB } from './block-device.js';

/** While clients are busy, long work rests this many times as long as it runs. */
const REST_FACTOR = 4;
const CLIENT_MEMORY_MS = 20;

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

  /** Call after a step over so many bytes, with the time at which it began. */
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
