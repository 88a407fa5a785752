import type { BlockDevice } from './block-device.js';
import type { Environment } from './environment.js';
import { Stamp } from './stamp.js';
import { readStoreStamp } from './targets/snapshot/persistent-store.js';
import { readPoolStamp } from './thin/format.js';
import { requireNoWriter } from './volume/opening.js';
import { findSuperblock } from './volume/superblock.js';

/** Refuses a device that holds a volume, a pool's metadata or a snapshot's store that is live on this host. */
export async function requireNoLiveMetadata(device: BlockDevice, environment: Environment): Promise<void> {
  if (device.size === 0) return;
  const volume = await findSuperblock(device).catch(() => undefined);
  if (volume) await requireNoWriter(device, volume, environment.claims);
  await new Stamp('pool', () => readPoolStamp(device), environment).inspect();
  await new Stamp('snapshot', () => readStoreStamp(device), environment).inspect();
}
