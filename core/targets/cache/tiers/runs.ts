import { allFinished } from '../../../runtime/async.js';
import { NONE } from './slots.js';

const RUNS_AT_ONCE = 32;

/** A part of a request that lies together on one device. */
export interface Run {
  /** On the origin. */
  offset: number;
  length: number;
  block: number;
  /** The first of `count`, or `NONE`. */
  slot: number;
  count: number;
  /** Neighbours make one run only if this is equal. */
  kind: number;
}

/** `place` is called once for each block, in order. */
export function runsOf(
  offset: number,
  length: number,
  blockBytes: number,
  place: (block: number) => [slot: number, kind: number],
): Run[] {
  const runs: Run[] = [];
  const end = offset + length;
  for (let block = Math.floor(offset / blockBytes), last: Run | undefined; offset < end; block++) {
    const [slot, kind] = place(block);
    const part = Math.min(end, (block + 1) * blockBytes) - offset;
    if (last?.kind === kind && (last.slot === NONE ? slot === NONE : slot === last.slot + last.count)) {
      last.length += part;
      last.count++;
    } else runs.push((last = { offset, length: part, block, slot, count: 1, kind }));
    offset += part;
  }
  return runs;
}

/** Works on every one, also after a failure, and on a bounded number at once. */
export function eachRun<Item>(
  runs: readonly Item[],
  work: (run: Item) => Promise<void>,
  atOnce = RUNS_AT_ONCE,
): Promise<void> {
  if (runs.length === 1) return work(runs[0]!);
  const failures: Promise<void>[] = [];
  let next = 0;
  const worker = async (): Promise<void> => {
    while (next < runs.length) {
      const working = work(runs[next++]!);
      await working.catch(() => failures.push(working));
    }
  };
  return Promise.all(Array.from({ length: Math.min(atOnce, runs.length) }, worker)).then(() => allFinished(failures));
}
