// The fast device has no header. So a clean shutdown notes a few of its dirty sectors in the unused part of the
// superblock, by which a blank or swapped one is known.
import { type BlockDevice, isZero, readBytes, SECTOR } from '../../block/block-device.js';
import { checksumOf } from '../../block/landmarks.js';
import { NotOurs } from '../../runtime/errors.js';
import type { CacheContents } from './contents.js';
import { type CacheSuperblock, Flag } from './superblock.js';

const [GUARD_AT, FIRST_AT, END_AT] = [400, 406, 446];
const ENTRY_BYTES = 10;
const MAX_SECTORS_TRIED = 64;

/** Linux keeps the note while it changes the data. It then also changes one of these. */
function guardOf({ mappingRoot, hintRoot, writeHits, writeMisses, readMisses }: CacheSuperblock): number {
  return checksumOf(Buffer.from([mappingRoot, hintRoot, ...[writeHits, writeMisses, readMisses].map((count) => count % 2 ** 32)].join()));
}

/** Call last, with the fast device flushed. */
export async function leaveWitness(superblock: CacheSuperblock, contents: CacheContents, fast: BlockDevice): Promise<void> {
  const { bytes, blockSectors } = superblock;
  bytes.fill(0, GUARD_AT, END_AT).writeUIntLE(guardOf(superblock), GUARD_AT, 6);
  for (let [at, slot, tried] = [FIRST_AT, -1, 0]; at < END_AT && tried < MAX_SECTORS_TRIED; tried++) {
    if ((slot = contents.dirty.indexOf(1, slot + 1)) < 0) return;
    const sector = await readBytes(fast, slot * blockSectors * SECTOR, SECTOR);
    if (!isZero(sector)) at = bytes.writeUIntLE(checksumOf(sector), bytes.writeUInt32LE(slot, at), 6);
  }
}

export async function requireWitness(superblock: CacheSuperblock, fast: BlockDevice): Promise<void> {
  const { bytes, blockSectors, flags } = superblock;
  if (!(flags & Flag.CLEAN_SHUTDOWN) || bytes.readUIntLE(GUARD_AT, 6) !== guardOf(superblock)) return;
  let isRefuted = false;
  for (let at = FIRST_AT; at < END_AT; at += ENTRY_BYTES) {
    const [offset, checksum] = [bytes.readUInt32LE(at) * blockSectors * SECTOR, bytes.readUIntLE(at + 4, 6)];
    if (checksum === 0 || offset >= fast.size) continue;
    if (checksumOf(await readBytes(fast, offset, SECTOR)) === checksum) return;
    isRefuted = true;
  }
  if (isRefuted)
    throw new NotOurs(
      'the fast device does not hold the dirty blocks that the metadata lists; put the right one back, or give them up by zeroing the first 4 KiB of the metadata',
    );
}
