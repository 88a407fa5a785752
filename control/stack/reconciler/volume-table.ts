// From a section of stack.ini to the device that it names, and to a vdo table.
import type { VolumeSpec } from '../../../conf/stack-ini.js';
import { SECTOR } from '../../../core/block/block-device.js';
import { BLOCK, findSuperblock, type Sizes } from '../../../core/volume/index.js';
import { type Entry, MappedDevice, type Mapper, type TableLine } from '../../../core/mapper/index.js';
import { codeOf, messageOf, StackError } from '../../../core/runtime/errors.js';
import { ReconnectingDevice } from '../../../core/transports/index.js';
import type { Monitor } from '../../multipath/monitor/index.js';
import { resizeMap } from '../../multipath/multipathd/actions.js';
import { MAPPED_PREFIX, NotYet } from '../../state/index.js';

export async function openStorage(
  { mapper, monitor, folder }: { mapper: Mapper; monitor: Monitor; folder: string },
  name: string,
  isRunning: boolean,
): ReturnType<Mapper['registry']['open']> {
  const { maps, paths } = monitor;
  const map = maps.find(name);
  const path = paths.find(name);
  if (map?.activeCount === 0 && !isRunning) throw new NotYet(`waiting for a path of ${map.label}`);
  if (!map && path?.link.isConnected === false && !isRunning) throw new NotYet(`waiting for the path ${name}`);
  const mapped = map?.name ?? (mapper.named(name) && !path ? name : undefined);
  const unmapped =
    mapped || path ? [] : paths.listed.filter((other) => other.isMonitored && maps.of(other)?.name === undefined);
  const leadsToIt = unmapped.some(
    ({ wwid, settings }) =>
      wwid && [wwid, maps.names.nameFor({ wwid, settings }, true).name].includes(name.replace(MAPPED_PREFIX, '')),
  );
  const pathsAreDown = new NotYet(`waiting for ${name}, whose paths are down`);
  const unsure = maps.names.unsureName(name.replace(MAPPED_PREFIX, ''));
  if (unsure && !mapped)
    throw new NotYet(`waiting for ${unsure}, on whose disk the name ${name} depends; or state its wwid in stack.ini`);
  if (leadsToIt) throw pathsAreDown;
  try {
    return await mapper.registry.open(mapped ? MAPPED_PREFIX + mapped : name, folder);
  } catch (error) {
    if (['ECONNREFUSED', 'ETIMEDOUT'].includes(codeOf(error)) || (codeOf(error) === 'ENOENT' && name.includes('://')))
      throw new NotYet(`waiting for its device: ${messageOf(error)}`);
    if (!['ENOENT', 'ENXIO'].includes(codeOf(error))) throw error;
    if (unmapped.some(({ wwid, isUsable }) => wwid === undefined && !isUsable)) throw pathsAreDown;
    if (name.startsWith(MAPPED_PREFIX) || /^\d+:\d+$/.test(name)) throw new NotYet(`waiting for ${name} to be created`);
    const names = maps.list().map(({ label }) => label);
    throw new StackError(
      'ENOENT',
      `its device "${name}" is not a map, a path or a file; the maps are: ${names.join(', ') || 'none'}`,
    );
  }
}

/** Another host may have grown the volume with its disk, so the size is asked for again. Resolves with the bytes that it needs. */
export async function learnGrowth(monitor: Monitor, { device, disk }: Entry): Promise<number> {
  // Opening the volume says better what is wrong with its superblock.
  const found = await findSuperblock(device).catch(() => undefined);
  const needed = (found?.newest.physicalBlocks ?? 0) * BLOCK;
  if (device.size >= needed) return needed;
  const map = device instanceof MappedDevice ? monitor.maps.withUuid(device.uuid) : undefined;
  if (map) await resizeMap({ monitor }, map);
  else if (disk?.lower instanceof ReconnectingDevice) await disk.lower.rescan();
  return needed;
}

export function volumeTable(
  { compression = 'auto', deduplication = true }: VolumeSpec,
  storage: Entry,
  sizes: Sizes,
): TableLine[] {
  const compressing = compression === 'off' ? 'compression off' : `compression on compressionType ${compression}`;
  const parameters = `V4 ${storage.number} ${sizes.physicalBlocks} 512 32768 16380 deduplication ${deduplication ? 'on' : 'off'} ${compressing}`;
  return [{ start: 0, length: (sizes.logicalBlocks * BLOCK) / SECTOR, type: 'vdo', parameters }];
}
