import { Nap } from '../runtime/async.js';
import type { Clock } from '../runtime/environment.js';
import { GOOD_HALF, type Party, Turns } from '../runtime/turns.js';
import { walk } from '../runtime/walk.js';
import { KiB } from './block-device.js';

const STEPS_AT_ONCE = 32;
/** How long a stride goes on at most, so that its progress can be saved. */
const STRIDE_MS = 500;

type Range = [start: number, end: number];

/** Lets long work take turns with clients, and keeps it within its rates. Those are bytes a second. */
export class Pace {
  private readonly party: Party;
  private readonly nap: Nap;

  constructor(
    private readonly clock: Clock,
    private readonly minRate = 1000 * KiB,
    private readonly maxRate = Infinity,
  ) {
    this.nap = new Nap(clock);
    this.party = Turns.of(clock).upkeep(GOOD_HALF);
  }

  /**
   * Takes many steps at once, for a while. `step` must await `earlier` before it
   * records any progress. Resolves with the bytes that were covered.
   */
  async stride(
    ranges: Iterable<Range>,
    step: (range: Range, earlier: Promise<void>) => Promise<void>,
  ): Promise<number> {
    const { clock, party, minRate, maxRate } = this;
    const began = clock.now();
    let bytes = 0;
    const mayGoOn = (): boolean => clock.now() - began < STRIDE_MS && bytes < (maxRate * STRIDE_MS) / 1000;
    const isFastEnough = (): boolean => bytes >= (minRate * (clock.now() - began)) / 1000;
    async function* allowed(): AsyncGenerator<Range> {
      for (const range of ranges) {
        bytes += range[1] - range[0];
        yield range;
        await clock.yield();
        if (isFastEnough()) await party.pass();
        if (!mayGoOn()) return;
      }
    }
    let last = Promise.resolve();
    await walk(allowed(), STEPS_AT_ONCE, (range) => (last = party.count(step(range, last))));
    return bytes;
  }

  /** Call after a stride over so many bytes, with the time at which it began. */
  rest(bytes: number, began: number): Promise<void> {
    const milliseconds = (1000 * bytes) / this.maxRate - (this.clock.now() - began);
    return milliseconds > 0 ? this.nap.take(milliseconds) : this.clock.yield();
  }

  /** Ends a rest early. */
  wake(): void {
    this.nap.end();
  }
}
