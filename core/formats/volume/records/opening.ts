import type { BlockDevice } from '../../../block/block-device.js';
import { NotOurs, StackError } from '../../../runtime/errors.js';
import type { HostClaims } from '../../../runtime/host-claim.js';
import { signatureOf } from '../../ownership/signatures.js';
import { foreignSignature, requireBlank, writeEmptyVolume } from './formatting.js';
import { BLOCK, type Sizes } from './layout.js';
import { findSuperblock, type FoundSuperblock, type Superblock } from './superblock.js';

export function claimName({ volumeId, epoch }: Pick<Superblock, 'volumeId' | 'epoch'>): string {
  return `volume-${volumeId.toString(16)}-${epoch.toString(16)}`;
}

export function noVolume(): StackError {
  return new StackError('EIO', 'no volume is here: none of the places of a superblock holds one');
}

/** Refuses a volume that a process on this host is writing. */
export async function requireNoWriter(
  device: BlockDevice,
  { newest }: FoundSuperblock,
  claims: HostClaims,
): Promise<void> {
  const answer = await claims.challenge(claimName(newest));
  if (answer === 'no proof' || (await findSuperblock(device))?.newest.generation !== newest.generation) {
    throw new StackError('EIO', 'the volume is in use; remove the device that uses it, or stop its daemon');
  }
}

export function volumeIdentity({ volumeId }: Pick<Superblock, 'volumeId'>): string {
  return `volume ${volumeId.toString(16)}`;
}

/** Finds a volume that has been served before, whatever its sizes. Without `identity`, any volume will do. */
export async function findAgain(device: BlockDevice, identity: string | undefined): Promise<FoundSuperblock> {
  const found = await findSuperblock(device);
  if (!found) throw new NotOurs(`its device held a volume, and now holds ${(await signatureOf(device)) ?? 'none'}`);
  const { newest } = found;
  if (identity && ![newest, { volumeId: newest.replaces }].map(volumeIdentity).includes(identity))
    throw new NotOurs(`its device held the ${identity}, and now holds the ${volumeIdentity(newest)}`);
  if (device.size < newest.physicalBlocks * BLOCK)
    throw new StackError(
      'EIO',
      `its device has shrunk to ${device.size} bytes, and the volume needs ${newest.physicalBlocks * BLOCK}; give it its size back`,
    );
  await requireNothingOver(device, found);
  return found;
}

async function requireNothingOver(device: BlockDevice, found: FoundSuperblock): Promise<void> {
  const foreign = found.damagedCopies.includes(0) && (await foreignSignature(device));
  if (foreign) {
    throw new StackError(
      'EIO',
      `the device holds ${foreign}, written over a volume; "dmstack vdo format --force" destroys both`,
    );
  }
}

/** Finds the volume of these sizes, or makes one if the device is blank. */
export async function findOrFormat(
  device: BlockDevice,
  sizes: Sizes,
  random: (() => number) | undefined,
): Promise<FoundSuperblock> {
  const found = await findSuperblock(device);
  if (!found) {
    if (!random) throw noVolume();
    await requireBlank(device);
    return { newest: await writeEmptyVolume(device, sizes, random), damagedCopies: [], unanimous: true };
  }
  await requireNothingOver(device, found);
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
