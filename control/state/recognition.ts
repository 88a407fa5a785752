// Tells whether a disk is the one that was there before.
import { type BlockDevice, isZero, readBytes, SECTOR } from '../../core/block/block-device.js';
import { checksumOf, isExact, isOn, type Landmark, MAX_LANDMARKS } from '../../core/block/landmarks.js';
import { codeOf, isDiskRefusal, NotOurs } from '../../core/runtime/errors.js';
import { samplesOf } from './same-disk.js';

/** `disks/HASH.json`. */
export interface DiskRecord {
  /** A file, a URI without its secrets, `path NAME` or `wwid WWID`. */
  disk: string;
  size: number;
  /** What says which disk it is, whatever it holds: a file's inode and birth, or a WWID that the disk reports. */
  token?: string | undefined;
  /** Another disk was seen with the same token, so none is kept. */
  hasNamesake?: boolean | undefined;
  landmarks: readonly Landmark[];
}

/** Those that the device holds. It rejects if too many cannot be read to tell. */
export async function landmarksOn(
  device: Pick<BlockDevice, 'read' | 'size'>,
  landmarks: readonly Landmark[],
  matches = isOn,
): Promise<Landmark[]> {
  const reads = await Promise.allSettled(
    landmarks.map(async (mark) => mark[0] < device.size && matches(mark, await readBytes(device, mark[0], SECTOR))),
  );
  const found = landmarks.filter((_, i) => (reads[i] as PromiseFulfilledResult<boolean>).value);
  const failure = reads.find((read) => read.status === 'rejected');
  if (failure && 2 * found.length < landmarks.length) throw failure.reason;
  return found;
}

/** Another program may have written some. */
export async function holdsLandmarks(
  device: Pick<BlockDevice, 'read' | 'size'>,
  landmarks: readonly Landmark[],
  matches = isOn,
): Promise<boolean> {
  return 2 * (await landmarksOn(device, landmarks, matches)).length >= landmarks.length;
}

function unlessUnreadable(error: unknown): Buffer {
  if (codeOf(error) === 'EIO' || isDiskRefusal(error)) return Buffer.alloc(0);
  throw error;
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
  return [...new Map(samples.flat())].slice(0, MAX_LANDMARKS);
}

/** A disk that is the same by its token may have been written by other programs. Any other must show its content. */
export async function requireRecognised(
  { disk, size, token, landmarks }: DiskRecord,
  device: BlockDevice,
  presentToken: string | undefined,
  others: readonly DiskRecord[],
): Promise<void> {
  const refuse = (difference: string): NotOurs => new NotOurs(`${disk} is not the disk that it was: ${difference}`);
  if (device.size < size) throw refuse(`it has shrunk from ${size} to ${device.size} bytes`);
  const isSameToken = token !== undefined && token === presentToken;
  const namesake = presentToken && !isSameToken && others.find((other) => other.token === presentToken);
  if (namesake) throw refuse(`it is the one that was ${namesake.disk}`);
  const found = await landmarksOn(device, landmarks);
  if (found.length === landmarks.length && (isSameToken || found.some(isExact))) return;
  if (found.length === 0 && landmarks.length > 0 && (await survey(device)).length === 0) throw refuse('it is blank');
  const share = found.filter(isExact).length / (landmarks.length || 1);
  for (const other of others.filter((record) => record.size === device.size)) {
    const otherShare = (await landmarksOn(device, other.landmarks)).filter(isExact).length / other.landmarks.length;
    if (otherShare > Math.max(share, 1 / 2) && (token === undefined || other.token !== token))
      throw refuse(`it holds what ${other.disk} held`);
  }
  // The record is behind if the state folder failed while the disk was written.
  if (!isSameToken && 4 * found.length < landmarks.length) throw refuse('it holds other data');
}
