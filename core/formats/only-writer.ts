import type { BlockDevice } from '../block/block-device.js';
import type { Environment } from '../runtime/environment.js';
import { CACHE_FORMAT } from './cache/index.js';
import { ERA_FORMAT } from './era/index.js';
import { Stamp } from './ownership/stamp.js';
import { readStoreStamp } from './snapshot/persistent-store.js';
import { readPoolStamp } from './thin/index.js';
import { findSuperblock, requireNoWriter } from './volume/index.js';
import { readWritecacheStamp } from './writecache/entry-table.js';
import { BLOCK, readZonedStamp } from './zoned/index.js';

/**
 * Runs a tool's work on a device, unless that holds a volume or a target's metadata that is live on this host.
 */
export async function asOnlyWriter<T>(
  device: BlockDevice,
  environment: Environment,
  work: () => Promise<T>,
): Promise<T> {
  if (device.size === 0) return work();
  const volume = await findSuperblock(device).catch(() => undefined);
  if (volume) await requireNoWriter(device, volume, environment.claims);
  const stamps = [
    new Stamp('pool', () => readPoolStamp(device), environment),
    new Stamp('snapshot', () => readStoreStamp(device), environment),
    ...[CACHE_FORMAT, ERA_FORMAT].map(
      ({ layout, readStamp }) => new Stamp(layout.owner, () => readStamp(device), environment),
    ),
    new Stamp('writecache', () => readWritecacheStamp(device), environment),
    ...(device.size < BLOCK ? [] : [new Stamp('zoned', () => readZonedStamp(device), environment)]),
  ];
  try {
    for (const stamp of stamps) await stamp.inspect().then(() => stamp.reserve());
    return await work();
  } finally {
    for (const stamp of stamps) stamp.release();
  }
}
