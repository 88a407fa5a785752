// From what the ports show now to the paths that should be recorded.
import { nameOfPortal } from '../../../core/transports/index.js';
import type { FoundPath, FoundRecord } from '../../state/index.js';
import { letters } from '../../system/text/text.js';
import type { Ports } from './ports.js';

export const MAX_PATHS = 16_384;
/** Those that went longest ago get new names if they return. */
const MAX_GONE = 4096;
/** Like a SCSI disk's, as blacklists and their exceptions expect, and far from those of a host's own disks. */
const NAME_PREFIX = 'sdx';

/** `replaced`: another disk has its LUN. `unlisted`: stack.ini has dropped its portal. `dormant`: it was so at the start. */
export type Sighting = 'present' | 'unknown' | 'missing' | 'replaced' | 'unlisted' | 'dormant';

export function sightingOf({ route, lun, wwid }: FoundPath, ports: Ports): Sighting {
  const port = ports.watched.get(route);
  if (!port) return 'dormant';
  const { shown } = port.watch;
  const portal = ports.portals.get(nameOfPortal(port.watch.route.portal));
  if (!portal) return 'unlisted';
  if (!shown) return portal.ports && !port.isNamed ? 'missing' : 'unknown';
  if (!shown.has(lun)) return 'missing';
  const identity = shown.get(lun);
  return !identity ? 'unknown' : identity.wwid === wwid ? 'present' : 'replaced';
}

export interface Disk {
  wwid: string;
  paths: { path: FoundPath; sighting: Sighting }[];
  /** A port shows it. */
  isShown: boolean;
  /** None does, and one that did says so. */
  isLost: boolean;
}

/** By WWID, or by its path's name for a disk that has none. */
export function disksOf(paths: readonly FoundPath[], ports: Ports): Map<string, Disk> {
  const disks = new Map<string, Disk>();
  for (const path of paths) {
    const sighting = sightingOf(path, ports);
    if (path.isGone || sighting === 'dormant') continue;
    const key = path.wwid || path.name;
    const disk = disks.get(key) ?? { wwid: path.wwid, paths: [], isShown: false, isLost: false };
    disks.set(key, disk);
    disk.paths.push({ path, sighting });
    disk.isShown ||= sighting === 'present';
  }
  for (const disk of disks.values())
    disk.isLost = !disk.isShown && disk.paths.some(({ sighting }) => sighting === 'missing' || sighting === 'replaced');
  return disks;
}

function keyOf({ route, lun, wwid }: Pick<FoundPath, 'route' | 'lun' | 'wwid'>): string {
  return `${route} ${lun} ${wwid}`;
}

/** Adds the disks that the ports show. `taken` has the names of stack.ini's own paths. */
export function withShown(record: FoundRecord, ports: Ports, taken: ReadonlySet<string>): FoundRecord {
  const paths = new Map(record.paths.map((path) => [keyOf(path), path]));
  let { names } = record;
  let room = MAX_PATHS - record.paths.filter(({ isGone }) => !isGone).length;
  const newName = (): string => {
    while (taken.has(NAME_PREFIX + letters(names))) names++;
    return NAME_PREFIX + letters(names++);
  };
  for (const [route, { watch }] of ports.watched) {
    const portal = nameOfPortal(watch.route.portal);
    if (!ports.portals.has(portal)) continue;
    const { target, host, port } = watch.route.port;
    for (const [lun, identity] of watch.shown ?? []) {
      if (!identity) continue;
      const { wwid, vendor, product } = identity;
      const known = paths.get(keyOf({ route, lun, wwid }));
      if ((!known || known.isGone) && room-- <= 0) continue;
      const name = known && !taken.has(known.name) ? known.name : newName();
      const path = { name, route, portal, port: { target, host, port }, lun, wwid, vendor, product };
      paths.set(keyOf(path), path);
    }
  }
  return { names, paths: [...paths.values()] };
}

export function without(record: FoundRecord, leaving: ReadonlySet<FoundPath>): FoundRecord {
  if (leaving.size === 0) return record;
  const staying = record.paths.filter((path) => !path.isGone && !leaving.has(path));
  const gone = [...record.paths.filter(({ isGone }) => isGone), ...leaving].slice(-MAX_GONE);
  return { ...record, paths: [...staying, ...gone.map((path): FoundPath => ({ ...path, isGone: true }))] };
}
