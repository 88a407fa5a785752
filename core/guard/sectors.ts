// Compares what a disk holds with what was written to it.
import { isZero, MiB, SECTOR } from '../block/block-device.js';
import { clip, type Patch, type Range } from '../block/overlay.js';
import { codeOf } from '../runtime/errors.js';

/** Whether `sector`, which lies at byte `at`, is what the patch put there. A discard leaves one byte all over, if anything. */
export function isFrom(patch: Patch, at: number, sector: Buffer): boolean {
  if (at < patch.start || at >= patch.end) return false;
  if (patch.data) return sector.compare(patch.data, at - patch.start, at - patch.start + SECTOR) === 0;
  return patch.content === 'unknown' ? sector.compare(sector, 1, SECTOR, 0, SECTOR - 1) === 0 : isZero(sector);
}

export interface Run<Verdict> extends Range {
  end: number;
  verdict: Verdict;
}

/** Judges each sector of `found`, which begins at byte `start`, and joins neighbours that are judged alike. */
export function runsOf<Verdict>(
  start: number,
  found: Buffer,
  judge: (at: number, sector: Buffer) => Verdict,
  sectorSize = SECTOR,
): Run<Verdict>[] {
  const runs: Run<Verdict>[] = [];
  for (let from = 0; from < found.length; from += sectorSize) {
    const sector = found.subarray(from, from + sectorSize);
    const verdict = judge(start + from, sector);
    const last = runs.at(-1);
    if (last?.verdict === verdict) last.end += sector.length;
    else runs.push({ start: start + from, end: start + from + sector.length, verdict });
  }
  return runs;
}

/** Cuts a patch into parts that are small enough to read. */
export function readableParts<Whole extends Patch>(patch: Whole): Whole[] {
  const parts: Whole[] = [];
  for (let start = patch.start; start < patch.end; start += MiB) parts.push(clip(patch, { start, end: start + MiB }));
  return parts;
}

export function paint({ start, end, data }: Patch, offset: number, into: Buffer): void {
  if (data) into.set(data, start - offset);
  else into.fill(0, start - offset, end - offset);
}

/** A bad sector holds nobody's data. */
export function unlessUnreadable(error: unknown): undefined {
  if (codeOf(error) !== 'ENODATA') throw error;
  return undefined;
}
