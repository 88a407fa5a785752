// One sector by which a disk is known, and what a disk's contents there say about its age.
import { createHash } from 'node:crypto';
import { isZero } from './block-device.js';

/** In place of a checksum, for the last landmark of a disk while it is being overwritten: anything but zeros. */
export const NOT_BLANK = -1;
const MAX_FORMERS = 24;
const FIRST_FORMERS_KEPT = 4;

/**
 * A sector that is not blank, and the checksum of what it durably holds. If we wrote that, it also has the number of the
 * flush that covered it, and the checksums of what the sector is known to have held before. The `lates` are those of
 * writes in doubt, which may yet land on it.
 */
export type Landmark = readonly [
  offset: number,
  checksum: number,
  flush?: number,
  formers?: readonly number[],
  lates?: readonly number[],
];

/** What a disk has at a landmark. */
export interface Sighting {
  readonly mark: Landmark;
  readonly shows: 'it' | 'zeros' | 'former' | 'other';
}

/** Not a CRC, which is the same for all sectors that end in their own, as superblocks do. */
export function checksumOf(sector: Buffer): number {
  return createHash('sha1').update(sector).digest().readUIntBE(0, 6);
}

export function isExact([, checksum]: Landmark): boolean {
  return checksum !== NOT_BLANK;
}

export function isOn([, checksum]: Landmark, sector: Buffer): boolean {
  return checksum === NOT_BLANK ? !isZero(sector) : checksum === checksumOf(sector);
}

export function flushOf(mark: Landmark): number {
  return mark[2] ?? 0;
}

/** Whether a disk that holds it must be at least as new as its flush. */
export function showsAge([, checksum, , formers = [], lates = []]: Landmark): boolean {
  return formers.length > 0 && !formers.some((former) => former === checksum || lates.includes(former));
}

export function withFormer(formers: readonly number[], checksum: number): readonly number[] {
  if (formers.includes(checksum)) return formers;
  return [...(formers.length < MAX_FORMERS ? formers : formers.toSpliced(FIRST_FORMERS_KEPT, 1)), checksum];
}

export function sight(mark: Landmark, sector: Buffer): Sighting {
  if (mark[4]?.includes(checksumOf(sector))) return { mark, shows: 'it' };
  if (isZero(sector)) return { mark, shows: 'zeros' };
  if (isOn(mark, sector)) return { mark, shows: 'it' };
  return { mark, shows: mark[3]?.includes(checksumOf(sector)) ? 'former' : 'other' };
}

/**
 * The landmark that shows the disk to be an older copy, if one does. A copy lacks all writes from some time on, and has what
 * was there before them. Another writer leaves later landmarks standing, or bytes that we have never seen.
 *
 * Where a format with a count of its own lies, `isCounted`, another host discards and repeats itself as a matter of course.
 */
export function signOfAge(
  sightings: readonly Sighting[],
  isCounted: (mark: Landmark) => boolean,
): Landmark | undefined {
  const held = sightings.filter(({ mark, shows }) => shows === 'it' && showsAge(mark));
  const reached = Math.max(1, ...held.map(({ mark }) => flushOf(mark)));
  // A sector that is rewritten all the time has held more than we remember.
  const strangers = sightings.filter(({ mark, shows }) => shows === 'other' && (mark[3]?.length ?? 0) < MAX_FORMERS);
  const recent = sightings.filter(({ mark }) => flushOf(mark) >= reached);
  // A copy shows strangers too, where it is older than all that we know of a sector.
  const isMostlyFormer = recent.filter(({ shows }) => shows === 'former').length > 2 * strangers.length;
  const isSign = ({ mark, shows }: Sighting): boolean => {
    if (shows === 'former') return isMostlyFormer || !isCounted(mark);
    return shows === 'zeros' && strangers.length === 0 && !isCounted(mark);
  };
  return recent.findLast(isSign)?.mark;
}
