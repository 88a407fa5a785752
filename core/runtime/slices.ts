import type { Clock } from './clock.js';

/** A few milliseconds of work, even where each item misses the processor's caches. */
export const SLICE = 32_768;

export type Pauser = Pick<Clock, 'yield'>;

/** For a loop over millions of items in memory. The requests of other devices go on between its slices. */
export async function inSlices(
  count: number,
  pauser: Pauser | undefined,
  work: (start: number, end: number) => void,
): Promise<void> {
  for (let start = 0; start < count; start += SLICE) {
    if (start > 0) await pauser?.yield();
    work(start, Math.min(count, start + SLICE));
  }
}
