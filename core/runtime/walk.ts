// The one way to go through many items that each wait for a disk, so that a far disk costs its bandwidth and not its latency.
//
// - Steps begin in the order of their items, and their results are handed over in that order.
// - At most `atOnce` steps have begun and not been handed over, which bounds the memory.
// - However a walk ends, every step has ended before, so no lent buffer is still in use.
// - No step begins after one has failed.
import { allFinished } from './async.js';
import { allEnded } from './dropped.js';

/** How hard a walk may press. */
export interface Pacing {
  /** It is read before each step, so it may change on the way. */
  readonly atOnce: number;
  /** The next step waits for this, while the earlier ones go on. A failure ends the walk. */
  beforeStep?(): Promise<void> | undefined;
}

export type Items<Item> = Iterable<Item> | AsyncIterable<Item>;

/** Yields what `step` makes of each item, and works on the next ones meanwhile. The caller may leave at any time. */
export async function* walkAhead<Item, Result>(
  items: Items<Item>,
  pace: Pacing | number,
  step: (item: Item) => Promise<Result>,
): AsyncGenerator<Result, void> {
  const pacing: Pacing = typeof pace === 'number' ? { atOnce: pace } : pace;
  const begun: Promise<Result>[] = [];
  let hasFailed = false;
  const noteFailure = (): void => void (hasFailed = true);
  const takeOldest = async (): Promise<Result> => {
    // A later write that may still land says more than this failure.
    await begun[0]!.catch(() => allFinished(begun));
    return begun.shift()!;
  };
  try {
    for await (const item of items) {
      await pacing.beforeStep?.();
      if (hasFailed) break;
      const result = step(item);
      result.catch(noteFailure);
      begun.push(result);
      while (begun.length >= Math.max(1, pacing.atOnce)) yield await takeOldest();
    }
    while (begun.length > 0) yield await takeOldest();
  } finally {
    await allEnded(begun);
  }
}

/** For steps that leave nothing to be done in order. */
export async function walk<Item>(
  items: Items<Item>,
  pace: Pacing | number,
  step: (item: Item) => Promise<unknown>,
): Promise<void> {
  const results = walkAhead(items, pace, step);
  while (!(await results.next()).done);
}

/** For a walk that often ends after its first steps. It begins with one at a time, and doubles that in each round trip. */
export function rampingUp(most: number): Pacing {
  let begun = 0;
  return {
    get atOnce() {
      return Math.min(most, 1 + (begun >> 1));
    },
    beforeStep: () => void begun++,
  };
}

/** Cuts a range at each multiple of `unit`. */
export function* stretches(start: number, end: number, unit: number): Generator<[start: number, end: number], void> {
  while (start < end) {
    const next = Math.min(end, start - (start % unit) + unit);
    yield [start, next];
    start = next;
  }
}
