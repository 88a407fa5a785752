import { BLOCK } from '../records/layout.js';

const MAX_LISTED_PROBLEMS = 100;
const MAX_LISTED_RANGES = 100_000;

export interface Report {
  /** The first 100. */
  problems: string[];
  problemCount: number;
  /** Logical bytes that cannot be read, of a named `disk` or else of the volume's own. Past 100,000 ranges, one spans all the rest of its disk. */
  lost: { disk?: string; offset: number; length: number }[];
  blocksVerified: number;
  /** Flushed journal records are missing, so blocks outside `lost` may hold older data. */
  rolledBack: boolean;
}

export type Losses = Pick<Report, 'lost' | 'rolledBack'>;

/** Blocks of the disk of that name, which is empty for the volume's own. */
type Lost = [start: number, end: number, disk: string];

function inBytes([start, end, disk]: Lost): Report['lost'][number] {
  return { ...(disk && { disk }), offset: start * BLOCK, length: (end - start) * BLOCK };
}

function byDiskAndStart(one: Lost, other: Lost): number {
  return one[2] === other[2] ? one[0] - other[0] : one[2] < other[2] ? -1 : 1;
}

/** Collects what a check or a scrub finds, in bounded memory. */
export class Findings {
  blocksVerified = 0;
  rolledBack = false;
  private readonly problems: string[] = [];
  private problemCount = 0;
  private readonly lost: Lost[] = [];
  /** How many of them have been taken, and may no longer grow. */
  private taken = 0;

  constructor(private readonly logicalBlocks: number) {}

  problem(text: string): void {
    if (this.problemCount++ < MAX_LISTED_PROBLEMS) this.problems.push(text);
  }

  lose(first: number, count: number, disk = '', diskBlocks = this.logicalBlocks): void {
    const end = Math.min(first + count, diskBlocks);
    const last = this.lost.length > this.taken ? this.lost.at(-1) : undefined;
    if (last?.[2] === disk && (last[1] === first || this.lost.length >= MAX_LISTED_RANGES)) {
      last[0] = Math.min(last[0], first);
      last[1] = Math.max(last[1], end);
    } else if (first < end) this.lost.push([first, end, disk]);
  }

  /** What has been lost since the last call. */
  takeLosses(): Losses {
    const lost = this.lost.slice(this.taken).map(inBytes);
    this.taken = Math.min(this.lost.length, MAX_LISTED_RANGES - 1);
    return { lost, rolledBack: this.rolledBack };
  }

  report(): Report {
    const merged: Lost[] = [];
    for (const [start, end, disk] of this.lost.toSorted(byDiskAndStart)) {
      const last = merged.at(-1);
      if (last?.[2] === disk && start <= last[1]) last[1] = Math.max(last[1], end);
      else merged.push([start, end, disk]);
    }
    const { problems, problemCount, blocksVerified, rolledBack } = this;
    return {
      problems,
      problemCount,
      blocksVerified,
      rolledBack,
      lost: merged.map(inBytes),
    };
  }
}
