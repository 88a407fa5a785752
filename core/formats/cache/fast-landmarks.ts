// The fast device has no header. So its landmarks lie in the unused part of the superblock, and tell it from a blank or swapped one.
import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { isOn, type Landmark, MAX_LANDMARKS } from '../../block/landmarks.js';
import { readConfirmed } from '../../block/verified-read.js';
import { isDamage, NotOurs } from '../../runtime/errors.js';
import { walkAhead } from '../../runtime/walk.js';
import { type CacheSuperblock, Flag, Note } from './superblock.js';

const COUNT_AT = 384;
const FIRST_AT = 385;
/** A sector, then a signed checksum. */
const ENTRY_BYTES = 13;

export function putLandmarks({ bytes }: CacheSuperblock, landmarks: readonly Landmark[]): void {
  bytes[COUNT_AT] = landmarks.length;
  landmarks.forEach(([offset, checksum], i) => {
    const at = bytes.writeUIntLE(offset / SECTOR, FIRST_AT + i * ENTRY_BYTES, 6);
    bytes[bytes.writeUIntLE(Math.abs(checksum), at, 6)] = Number(checksum < 0);
  });
}

/** Linux keeps them while it changes the data. It then also gives the discard bits a size, which we never do. */
export function landmarksIn({ bytes, discardBlocks }: CacheSuperblock): Landmark[] {
  return Array.from({ length: discardBlocks > 0 ? 0 : Math.min(MAX_LANDMARKS, bytes[COUNT_AT]!) }, (_, i) => {
    const at = FIRST_AT + i * ENTRY_BYTES;
    return [bytes.readUIntLE(at, 6) * SECTOR, bytes.readUIntLE(at + 6, 6) * (bytes[at + 12] ? -1 : 1)];
  });
}

/** How many must be right. Linux and earlier releases may have left some that are not. */
export function landmarksNeeded({ notes, flags }: CacheSuperblock): 'one' | 'most' | 'all' {
  if (!(notes & Note.OURS)) return 'one';
  return flags & Flag.CLEAN_SHUTDOWN ? 'all' : 'most';
}

/** Those that the device holds. Undefined if it has fewer than are `needed`, and so is another device or an older copy. */
export async function landmarksOnFast(
  landmarks: readonly Landmark[],
  fast: BlockDevice,
  needed: 'one' | 'most' | 'all',
): Promise<Landmark[] | undefined> {
  const inside = landmarks.filter(([offset]) => offset < fast.size);
  const found = [] as Landmark[];
  const badSectors: unknown[] = [];
  const look = async (landmark: Landmark): Promise<Landmark | undefined> => {
    const isThere = (sector: Buffer): boolean => isOn(landmark, sector);
    try {
      return isThere(await readConfirmed(fast, landmark[0], SECTOR, isThere)) ? landmark : undefined;
    } catch (error) {
      if (!isDamage(error)) throw error;
      return void badSectors.push(error);
    }
  };
  for await (const landmark of walkAhead(inside, MAX_LANDMARKS, look)) if (landmark) found.push(landmark);
  // A bad sector speaks neither for the device nor against it, so the others must prove it.
  const readable = inside.length - badSectors.length;
  const least = Math.max(1, { one: 1, most: Math.floor(readable / 2) + 1, all: readable }[needed]);
  if (found.length < least && badSectors.length > 0) throw badSectors[0];
  return found.length >= least || inside.length === 0 ? found : undefined;
}

export function notTheFastDevice(): NotOurs {
  return new NotOurs(
    'the fast device does not hold the dirty blocks that the metadata lists; put the right one back, or give them up by zeroing the first 4 KiB of the metadata',
  );
}
