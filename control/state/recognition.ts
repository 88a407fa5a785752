// Tells whether a disk is the one that was there before, and no older copy of it.
import { type BlockDevice, isZero, readBytes, SECTOR } from '../../core/block/block-device.js';
import {
  checksumOf,
  flushOf,
  isExact,
  type Landmark,
  sight,
  type Sighting,
  signOfAge,
} from '../../core/block/landmark.js';
import { MAX_LANDMARKS } from '../../core/block/landmarks.js';
import { findSuperblock, volumeIdentity } from '../../core/volume/index.js';
import { codeOf, isDiskRefusal, NotOurs, OlderCopy } from '../../core/runtime/errors.js';
import { unlessTransient } from '../../core/runtime/dropped.js';
import { samplesOf } from './same-disk.js';

/** `disks/HASH.json`. */
export interface DiskRecord {
  /** A file, a loop device, a URI without its secrets, `path NAME` or `wwid WWID`. */
  disk: string;
  size: number;
  /** What says which disk it is, whatever it holds: a file's inode and birth, or a WWID that the disk reports. */
  token?: string | undefined;
  /** Another disk was seen with the same token, so none is kept. */
  hasNamesake?: boolean | undefined;
  /** All the names of a disk that a table reaches in several ways. Each has a record. */
  aliases?: readonly string[] | undefined;
  /** The id of the volume that begins at its first byte. */
  volume?: string | undefined;
  /** Its map was removed, so any disk may take its place, except an older copy. */
  isReleased?: boolean | undefined;
  /** It lacked some landmarks while a copied table waited for it. */
  hasChanged?: boolean | undefined;
  landmarks: readonly Landmark[];
}

/** What a disk is judged with, besides its record. */
export interface Evidence {
  readonly token: string | undefined;
  /** Whether the format that lies on all of it is about to check its own id and count. */
  readonly isLeftToFormat?: boolean;
  /** Whose data the facts have at its first byte. */
  readonly id: string | undefined;
  readonly others: readonly DiskRecord[];
  /** Whether one of those has been recognised, and found written by somebody else. */
  readonly hasChanged: (disk: string) => boolean;
  readonly sightings: readonly Sighting[];
  /** Whether a format that has its own id and count lies there. */
  readonly isCounted: (mark: Landmark) => boolean;
}

/** Leaves out those that cannot be read, and rejects if that leaves too few to tell. */
export async function lookAt(device: BlockDevice, landmarks: readonly Landmark[]): Promise<Sighting[]> {
  const look = async (mark: Landmark): Promise<Sighting> =>
    mark[0] < device.size ? sight(mark, await readBytes(device, mark[0], SECTOR)) : { mark, shows: 'other' };
  const reads = await Promise.allSettled(landmarks.map(look));
  const sightings = reads.flatMap((read) => (read.status === 'fulfilled' ? read.value : []));
  const failures = reads.flatMap((read) => (read.status === 'rejected' ? (read.reason as Error) : []));
  const isTooFew = 2 * heldIn(sightings).length < landmarks.length;
  // The landmark that a lost connection kept from us may be the one that tells.
  const failure = failures.find((error) => isTooFew || !isUnreadable(error));
  if (failure) throw failure;
  return sightings;
}

export function heldIn(sightings: readonly Sighting[]): Landmark[] {
  return sightings.flatMap(({ mark, shows }) => (shows === 'it' ? [mark] : []));
}

function isUnreadable(error: unknown): boolean {
  return codeOf(error) === 'EIO' || isDiskRefusal(error);
}

function unlessUnreadable(error: unknown): Buffer {
  if (isUnreadable(error)) return Buffer.alloc(0);
  throw error;
}

/** The id of the volume on it, if it shows one. */
export async function volumeOn(device: BlockDevice): Promise<string | undefined> {
  const found = await findSuperblock(device).catch(unlessTransient);
  return found && volumeIdentity(found.newest);
}

/** Looks for some in what the disk holds already. */
export async function survey(device: BlockDevice): Promise<Landmark[]> {
  const samples = await Promise.all(
    (await samplesOf(device)).map(async ({ offset, length }): Promise<Landmark[]> => {
      const bytes = await readBytes(device, offset, Math.min(length, device.size - offset)).catch(unlessUnreadable);
      for (let at = 0; at < bytes.length; at += SECTOR) {
        const sector = bytes.subarray(at, at + SECTOR);
        if (!isZero(sector)) return [[offset + at, checksumOf(sector)]];
      }
      return [];
    }),
  );
  return [...new Map(samples.flat().map((mark) => [mark[0], mark])).values()].slice(0, MAX_LANDMARKS);
}

/**
 * Whether another writer explains why a lookalike's record fits the disk better than its own. The legs of a mirror and the
 * clones of an image hold each other's landmarks, so which record loses more of them is chance.
 */
function isWorkOfAnother(own: readonly Sighting[], theirs: readonly Sighting[], hasLookalikeChanged: boolean): boolean {
  const written = (sightings: readonly Sighting[]): Sighting[] => sightings.filter(({ mark }) => flushOf(mark) > 0);
  const share = (sightings: readonly Sighting[]): number => heldIn(sightings).length / sightings.length;
  const isAsWeLeftLookalike = share(theirs) === 1 && written(theirs).length > 0;
  const hasOurWrites = heldIn(written(own)).length > 0;
  // Its record has been renewed since, so it fits better whatever the other writer did.
  if (hasLookalikeChanged && hasOurWrites && own.every(({ shows }) => shows === 'it' || shows === 'other')) return true;
  if (!(2 * share(own) >= share(theirs))) return false;
  if (hasLookalikeChanged) return hasOurWrites || written(own).length === 0;
  // The parity of a sparse array equals its data, so swapped members share landmarks too. They show zeros at the rest.
  return hasOurWrites && !isAsWeLeftLookalike && own.every(({ shows }) => shows === 'it' || shows === 'other');
}

/** A disk that is the same by its token may have been written by other programs. Any other must show its content. */
export async function requireRecognised(record: DiskRecord, device: BlockDevice, evidence: Evidence): Promise<void> {
  const { disk, size, token, landmarks, isReleased } = record;
  const { others, sightings, isCounted } = evidence;
  const saying = (difference: string): string => `${disk} is not the disk that it was: ${difference}`;
  const refuse = (difference: string): NotOurs => new NotOurs(saying(difference));
  const found = heldIn(sightings);
  const isSameToken = token !== undefined && token === evidence.token;
  const sign = signOfAge(sightings, isCounted);
  const older = sign && new OlderCopy(saying(`it is an older copy, which lacks what was flushed to byte ${sign[0]}`));
  const isRelated = found.some(isExact) || sightings.some(({ shows }) => shows === 'former');
  if (isReleased && older && isRelated) throw older;
  if (isReleased) return;
  if (device.size < size) throw refuse(`it has shrunk from ${size} to ${device.size} bytes`);
  const namesake = evidence.token && !isSameToken && others.find((other) => other.token === evidence.token);
  if (namesake) throw refuse(`it is the one that was ${namesake.disk}`);
  if (found.length === landmarks.length && (isSameToken || found.some(isExact))) return;
  const isAllZeros = sightings.length > 0 && sightings.every(({ shows }) => shows === 'zeros');
  if (isAllZeros && (await survey(device)).length === 0) throw refuse('it is blank');
  const share = found.filter(isExact).length / (landmarks.length || 1);
  for (const other of others.filter((each) => each.size === device.size && !each.isReleased)) {
    const theirs = await lookAt(device, other.landmarks);
    const otherShare = heldIn(theirs).filter(isExact).length / other.landmarks.length;
    if (isWorkOfAnother(sightings, theirs, evidence.hasChanged(other.disk))) continue;
    if (otherShare > Math.max(share, 1 / 2) && (token === undefined || other.token !== token))
      throw older && isRelated ? older : refuse(`it holds what ${other.disk} held`);
  }
  if (older) throw older;
  // The record is behind if the state folder failed while the disk was written. A format looks after its own range.
  const telling = landmarks.filter((mark) => found.includes(mark) || !isCounted(mark));
  const needed = Math.min(2, landmarks.length, Math.max(1, telling.length / 4));
  if (isSameToken || evidence.isLeftToFormat || found.length >= needed) return;
  // Another host that serves a volume may rewrite every sector of it.
  const volume = await volumeOn(device);
  if (volume === undefined || ![record.volume, evidence.id].includes(volume)) throw refuse('it holds other data');
}
