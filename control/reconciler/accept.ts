import { ignore } from '../../core/runtime/async.js';
import { StackError } from '../../core/runtime/errors.js';
import { diskOfMap, type Path } from '../monitor/index.js';
import { type Host, pathsMeant, reinstatePath } from '../multipathd/actions.js';
import { lowersOf } from '../state/index.js';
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
    if (path.wwid !== undefined && !monitor.maps.find(path.wwid)) await records.disks.forget(diskOfMap(path.wwid));
    if (path.gate.landmarks && !map?.activeCount) path.gate.landmarks.present = [];
    await (map?.hasDevice ? reinstatePath(site, path).catch(ignore) : monitor.check(path));
  }
}

/** Forgets what lay on the disks of a saved device, a volume, a map or a path, so that what is there now is taken. */
export async function accept(site: Site, name: string): Promise<void> {
  const { mapper, records, restorer, volumes } = site;
  const [slot, volume, device] = [records.tables.waitingNamed(name), volumes.byName.get(name), mapper.named(name)];
  const paths = pathsMeant(site, name).sort((one, other) => Number(other.name === name) - Number(one.name === name));
  if (slot) {
    for (const { source } of lowersOf(slot.waiting)) await records.disks.forget(diskOfSource(source));
    if (slot.waiting) restorer.accept(slot);
  } else if (volume && !volume.running) {
    const source = records.volumes.of(name)?.source;
    if (source) await records.disks.forget(diskOfSource(source));
    await volumes.accept(volume);
  } else if (paths.length > 0) await acceptPaths(site, paths);
  else if (device) {
    for (const { disk } of device.live?.dependencies.values() ?? []) if (disk?.landmarks) disk.landmarks.present = [];
  } else throw new StackError('ENXIO', `nothing is called "${name}"; "dmstack status" lists the names`);
}
