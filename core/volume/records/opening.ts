import type { BlockDevice } from '../../block/block-device.js';
import { NotOurs, StackError } from '../../runtime/errors.js';
import type { Lease } from '../../formats/ownership/lease.js';
import type { LeaseFormat } from '../../formats/ownership/lease-format.js';
import { LAST_SECTOR } from '../../formats/ownership/lease-record.js';
import { signatureOf } from '../../formats/ownership/signatures.js';
import { foreignSignature, requireBlank, writeEmptyVolume } from './formatting.js';
import { BLOCK, type Sizes } from './layout.js';
import { requireCurrent, volumeIdentity } from './progress.js';
import { findSuperblock, type FoundSuperblock } from './superblock.js';

export const VOLUME_LEASE: LeaseFormat = { kind: 'volume', place: LAST_SECTOR, refusal: 'EIO', hasCopies: true };

export function noVolume(): StackError {
  return new StackError('EIO', 'no volume is here: none of the places of a superblock holds one');
}

/** Finds a volume that has been served before, whatever its sizes. Without `identity`, any volume will do. */
export async function findAgain(device: BlockDevice, identity: string | undefined): Promise<FoundSuperblock> {
  const found = await findSuperblock(device);
  if (!found) throw new NotOurs(`its device held a volume, and now holds ${(await signatureOf(device)) ?? 'none'}`);
  const { newest } = found;
  if (identity && ![newest, { volumeId: newest.replaces }].map(volumeIdentity).includes(identity))
    throw new NotOurs(`its device held the ${identity}, and now holds the ${volumeIdentity(newest)}`);
  await requireWhole(device, found);
  return found;
}

async function requireWhole(device: BlockDevice, found: FoundSuperblock): Promise<void> {
  const { newest } = found;
  if (device.size < newest.physicalBlocks * BLOCK)
    throw new StackError(
      'EIO',
      `its device has shrunk to ${device.size} bytes, and the volume needs ${newest.physicalBlocks * BLOCK}; give it its size back`,
    );
  const foreign = found.damagedCopies.includes(0) && (await foreignSignature(device));
  if (foreign) {
    throw new StackError(
      'EIO',
      `the device holds ${foreign}, written over a volume; "dmstack vdo format --force" destroys both`,
    );
  }
}

/** Finds a volume that the facts bear out. If the device is blank and may be, it takes the lease and makes one. */
export async function findOrFormat(
  lease: Lease,
  sizes: Sizes,
  takesAnySizes: boolean,
  random: (() => number) | undefined,
): Promise<FoundSuperblock> {
  const { device, facts } = lease;
  const found = await findSuperblock(device);
  if (!found) {
    facts.require(undefined);
    if (!random) throw noVolume();
    // What it finds may be the work of another first format.
    await requireBlank(device).catch((error: Error) => lease.requireUnchanged().then(() => Promise.reject(error)));
    await lease.take();
    // A crash before the new id is noted must not hold the range to the volume that lay there before.
    await facts.note({ id: undefined, generation: undefined });
    return { newest: await writeEmptyVolume(device, sizes, random), damagedCopies: [], unanimous: true };
  }
  requireCurrent(facts, found.newest);
  await requireWhole(device, found);
  if (takesAnySizes) return found;
  const { logicalBlocks, physicalBlocks } = found.newest;
  // `vdo format` may leave the logical size to the first table.
  if (physicalBlocks === sizes.physicalBlocks && (logicalBlocks === sizes.logicalBlocks || logicalBlocks === 0))
    return found;
  throw new StackError(
    'EIO',
    `the volume was made with ${logicalBlocks === 0 ? '' : `${(logicalBlocks * BLOCK) / 512} logical sectors and `}` +
      `${physicalBlocks} physical blocks; create it with those, then reload it to grow it`,
  );
}
