// What `dmstack conf` needs to know of a daemon.
import type { RunningDisk } from '../../../conf/review/running.js';
import { printLines } from '../../../conf/text/syntax.js';
import { MAPPED_PREFIX } from '../../state/index.js';
import type { Host } from './actions.js';

export interface Running {
  /** The multipath.conf and the drop-ins as they were when it read them, with a character for each byte. */
  files: { file: string; bytes: string }[];
  disks: RunningDisk[];
  /** Those of the devices that are no maps, which a reconfigure leaves to them. */
  takenNames?: string[];
}

export function describeRunning({ monitor: { maps, paths, partitions }, mapper }: Host): Running {
  const mapNames = new Set(maps.list().map(({ name }) => name));
  const { configuration, bindings, volumeDevices } = maps.policy;
  const disks = new Map<string, RunningDisk>();
  const diskOf = (wwid: string): RunningDisk => {
    const binding = bindings.has(wwid) ? bindings.peek(wwid, '', () => false) : undefined;
    if (!disks.has(wwid)) disks.set(wwid, { wwid, binding, isInUse: false, paths: [] });
    return disks.get(wwid)!;
  };
  for (const map of maps.list()) {
    Object.assign(diskOf(map.wwid), {
      name: map.name,
      dueName: map.isReplaced ? map.name : maps.names.nameFor(map, true).name,
      minor: map.minor,
      isInUse: partitions.isInUse(map),
      isQueueingDisabled: map.noPathRetry.queueingDisabled,
      isNamedByVolume:
        map.name !== map.wwid && volumeDevices.some((device) => device.replace(MAPPED_PREFIX, '') === map.name),
    });
  }
  for (const path of paths.listed) {
    // A path that is blacklisted by its name has not been asked for its WWID.
    const wwid = path.wwid ?? path.link.identity.wwid;
    const isHeldByCommand = path.disabled || path.removal !== undefined;
    if (wwid) diskOf(wwid).paths.push({ subject: { ...path.subject, wwid }, isHeldByCommand });
  }
  return {
    files: configuration.documents.map(({ file, lines }) => ({ file, bytes: printLines(lines).toString('latin1') })),
    disks: [...disks.values()],
    takenNames: mapper.devices().flatMap(({ name }) => (mapNames.has(name) ? [] : name)),
  };
}
