import type { BlockDevice } from '../block-device.js';
import { StackError } from '../errors.js';
import { foreignSignature, requireBlank, writeEmptyVolume } from './formatting.js';
import type { HostClaims } from './host-claim.js';
import { BLOCK, type Sizes } from './layout.js';
import { findSuperblock, type FoundSuperblock, type Superblock } from './superblock.js';

export function claimName({ volumeId, epoch }: Pick<Superblock, 'volumeId' | 'epoch'>): string {
  return `${volumeId.toString(16)}-${epoch.toString(16)}`;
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
  const foreign = found.damagedCopies.includes(0) && (await foreignSignature(device));
  if (foreign) {
    throw new StackError(
      'EIO',
      `the device holds ${foreign}, written over a volume; "dmstack vdo format --force" destroys both`,
    );
  }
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
