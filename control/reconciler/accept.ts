import type { Entry, MappedDevice } from '../../core/mapper/index.js';
import { ignore } from '../../core/runtime/async.js';
import { StackError } from '../../core/runtime/errors.js';
import { diskOfMap, type Path } from '../monitor/index.js';
import { type Host, pathsMeant, reinstatePath } from '../multipathd/actions.js';
import { describeLower, isSameLower, lowersOf, MAPPED_PREFIX, type SavedLower } from '../state/index.js';
import { diskOfSource } from './direct-disks.js';
import type { Records } from './records.js';
import type { Restorer } from './restorer.js';
import type { Volumes } from './volumes.js';

interface Site extends Host {
  records: Records;
  restorer: Restorer;
  volumes: Volumes;
}

async function acceptPaths(site: Site, paths: Path[]): Promise<void> {
  const { monitor, records } = site;
  // One at a time, so that the first decides which disk a WWID means.
  for (const path of paths) {
    const map = monitor.maps.of(path);
    if (map && !path.isRefused) continue;
    const maps = path.wwid === undefined || map?.activeCount ? [] : [{ source: '', uuid: `mpath-${path.wwid}` }];
    await distrustAbove(site, map ? maps : [...maps, { source: path.name }]);
    if (path.wwid !== undefined && !monitor.maps.find(path.wwid)) await records.disks.forget(diskOfMap(path.wwid));
    if (path.gate.landmarks && !map?.activeCount) path.gate.landmarks.present = [];
    await (map?.hasDevice ? reinstatePath(site, path).catch(ignore) : monitor.check(path));
  }
}

/** Each array above these devices rebuilds its member there. That is recorded before the new disk is let in. */
async function distrustAbove({ mapper, records }: Site, replaced: SavedLower[]): Promise<void> {
  const isReplaced = (lower: SavedLower): boolean => replaced.some((other) => isSameLower(lower, other));
  const spread = ({ name, uuid }: { name: string; uuid: string }): boolean =>
    !isReplaced({ source: MAPPED_PREFIX + name, uuid }) && replaced.push({ source: MAPPED_PREFIX + name, uuid }) > 0;
  const hitsIn = ({ live }: MappedDevice): Entry[] =>
    [...(live?.dependencies.values() ?? [])].filter((entry) => isReplaced(describeLower(entry)));
  const isArray = ({ live }: MappedDevice): boolean => live?.targets.every((target) => 'distrust' in target) ?? false;
  const above = (): { name: string; uuid: string }[] => [
    ...[...records.tables.pending].flatMap(({ waiting }) => (lowersOf(waiting).some(isReplaced) ? waiting! : [])),
    ...mapper.devices().filter((device) => !isArray(device) && hitsIn(device).length > 0),
  ];
  while (above().some(spread));
  for (const device of mapper.devices())
    for (const { number } of hitsIn(device))
      for (const target of device.live?.targets ?? []) await target.distrust?.(number);
}

/** Forgets what lay on the disks of a saved device, a volume, a map or a path, so that what is there now is taken. */
export async function accept(site: Site, name: string): Promise<void> {
  const { mapper, records, restorer, volumes } = site;
  const [slot, volume, device] = [records.tables.waitingNamed(name), volumes.byName.get(name), mapper.named(name)];
  const paths = pathsMeant(site, name).sort((one, other) => Number(other.name === name) - Number(one.name === name));
  if (slot) {
    await distrustAbove(site, [{ source: MAPPED_PREFIX + name, uuid: slot.waiting!.uuid }]);
    for (const { source } of lowersOf(slot.waiting)) await records.disks.forget(diskOfSource(source));
    if (slot.waiting) restorer.accept(slot);
  } else if (volume && !volume.running) {
    await distrustAbove(site, [{ source: MAPPED_PREFIX + name }]);
    const source = records.volumes.of(name)?.source;
    if (source) await records.disks.forget(diskOfSource(source));
    await volumes.accept(volume);
  } else if (paths.length > 0) await acceptPaths(site, paths);
  else if (device) {
    await distrustAbove(
      site,
      device.live?.targets.some((target) => 'distrust' in target) ? [] : [{ source: MAPPED_PREFIX + name }],
    );
    for (const target of device.live?.targets ?? []) await target.distrust?.(undefined);
    for (const standIn of device.live?.standIns ?? [])
      await records.disks.forget(diskOfSource(describeLower(standIn).source));
    restorer.kick();
    for (const { disk } of device.live?.dependencies.values() ?? []) if (disk?.landmarks) disk.landmarks.present = [];
  } else throw new StackError('ENXIO', `nothing is called "${name}"; "dmstack status" lists the names`);
}
