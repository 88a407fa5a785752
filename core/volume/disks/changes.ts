import { StackError } from '../../runtime/errors.js';
import type { Difference, Disk } from '../maps/disk.js';
import { slotsOf } from '../maps/nodes.js';

const MAX_LEAVES_PER_QUERY = 256;

/** Neighbouring blocks that have changed, to data or to zeros. */
export type Run = [first: number, count: number, hasData: boolean];

export interface Changes {
  runs: Run[];
  /** The block up to which it has looked. */
  end: number;
}

/**
 * The blocks from `from` on in which `disk` differs from `base`, or without one from zeros. It costs what differs, and
 * may stop before `to`. What damage hides counts as changed data, so that reading it tells the truth.
 */
export async function changesOf(disk: Disk, base: Disk | undefined, from: number, to: number): Promise<Changes> {
  const runs: Run[] = [];
  const add = (first: number, count: number, hasData: boolean): void => {
    const last = runs.at(-1);
    if (last?.[2] === hasData && last[0] + last[1] === first) last[1] += count;
    else runs.push([first, count, hasData]);
  };
  let position = from;
  const compare = ({ first, end, page, other }: Difference): number => {
    const start = Math.max(first, position);
    const stop = Math.min(end, to);
    const ours = slotsOf(page);
    const theirs = slotsOf(other);
    if (page.lost || other.lost) add(start, stop - start, true);
    else {
      for (let block = start; block < stop; block++) {
        const chunk = ours[block - first] ?? 0;
        if (chunk !== (theirs[block - first] ?? 0)) add(block, 1, chunk !== 0);
      }
    }
    return stop;
  };
  for (let leaves = 0; position < to && leaves < MAX_LEAVES_PER_QUERY; leaves++)
    position = (await disk.withNextDifference(base, position, to, compare)) ?? to;
  const gone = [disk, base].find((one) => one?.isGone);
  if (gone) throw new StackError('ENOENT', `${gone.name} was destroyed meanwhile`);
  return { runs, end: position };
}
