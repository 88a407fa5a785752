import { allFinished } from '../runtime/async.js';
import { roundDown } from './block-device.js';

const PARTS_AT_ONCE = 32;

/** Cuts a range at each multiple of `unit`, and works on a bounded number of the parts at once. */
export function inParts(
  start: number,
  end: number,
  unit: number,
  work: (start: number, end: number) => Promise<void>,
): Promise<void> {
  return end <= roundDown(start, unit) + unit ? work(start, end) : inBatches(start, end, unit, work);
}

async function inBatches(...[start, end, unit, work]: Parameters<typeof inParts>): Promise<void> {
  while (start < end) {
    const parts: Promise<void>[] = [];
    while (start < end && parts.length < PARTS_AT_ONCE)
      parts.push(work(start, (start = Math.min(end, roundDown(start, unit) + unit))));
    await allFinished(parts);
  }
}
