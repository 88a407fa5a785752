import { mappedBelow, type MappedDevice, type Mapper } from '../../../core/mapper/index.js';
import type { SavedTables } from '../../state/index.js';
import type { Volumes } from './volumes.js';

/** The device, and all that stands on it. Each comes before those that it stands on. */
function fromTheTop(mapper: Mapper, bottom: MappedDevice): MappedDevice[] {
  const order = new Set<MappedDevice>();
  const visit = (device: MappedDevice): void => {
    for (const upper of mapper.devices())
      if (!order.has(upper) && mappedBelow([upper.live, upper.inactive]).includes(device)) visit(upper);
    order.add(device);
  };
  visit(bottom);
  return [...order];
}

/**
 * Another host now writes under this device, so all that it and the devices above have in memory is wrong. They close,
 * whoever has them open, and their records wait for it as after a restart.
 */
export async function evict(
  mapper: Mapper,
  tables: SavedTables,
  volumes: Volumes,
  bottom: MappedDevice,
): Promise<void> {
  const devices = fromTheTop(mapper, bottom);
  for (const device of devices) {
    tables.park(device);
    volumes.of(device)?.life.move('evicted');
  }
  await mapper.evict(devices);
}
