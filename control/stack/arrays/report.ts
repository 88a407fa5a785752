// What `status` and `rescan` say of an array.
import type { ArraySpec } from '../../../conf/stack-ini.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import type { Monitor } from '../../multipath/monitor/index.js';
import type { ToolReply } from '../../multipath/multipathd/protocol.js';
import { listNames } from '../../system/text/outages.js';
import { statusItem, type StatusItem } from '../../system/text/status.js';
import { type Disk, MAX_PATHS } from './plan.js';
import type { AskedPortal, WatchedPort } from './ports.js';

const MAX_CAUSES = 2;

export interface Findings {
  array: ArraySpec;
  portals: AskedPortal[];
  /** By name. */
  ports: Map<string, WatchedPort>;
  disks: Disk[];
  /** Why a change of its paths could not be recorded. */
  unsaved: string | undefined;
}

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

function nameOf({ wwid, paths }: Disk, { maps }: Monitor): string {
  return maps.find(wwid)?.label ?? (wwid || paths[0]!.path.name);
}

function useOf({ wwid }: Disk, { maps, partitions }: Monitor): string {
  const map = maps.find(wwid);
  return map && partitions.isInUse(map) ? partitions.describeUse(map) : 'in use';
}

/** Why a portal of stack.ini gives no path to a target whose disks are there by other ways. No path can tell of that. */
function unusedPortal({ ports, disks }: Findings): string | undefined {
  const paths = disks.flatMap((disk) => disk.paths);
  const targets = new Set(paths.flatMap(({ path, sighting }) => (sighting === 'present' ? path.port.target : [])));
  const routes = new Set(paths.map(({ path }) => path.route));
  for (const [name, { watch }] of ports) {
    const { port, portal } = watch.route;
    const isPortal = port.host.toLowerCase() === portal.host && port.port === portal.port;
    if (watch.problem !== undefined && isPortal && targets.has(port.target) && !routes.has(name))
      return `${name}: ${watch.problem}`;
  }
  return undefined;
}

function silentPorts({ ports }: Findings): string[] {
  return [...ports].flatMap(([name, { watch }]) => (watch.problem === undefined ? [] : `${name}: ${watch.problem}`));
}

function alertOf(findings: Findings, monitor: Monitor): HealthAlert | undefined {
  const { portals, ports, disks, unsaved } = findings;
  if (unsaved !== undefined)
    return {
      state: 'out of date',
      cause: `its disks have changed, but ${unsaved}`,
      next: 'free space there, or make it writable',
    };
  const lost = disks.filter(({ isLost }) => isLost).map((disk) => nameOf(disk, monitor));
  if (lost.length > 0) {
    const next = 'map it to this host again, or stop using it; its map then goes by itself';
    return { state: 'lacks a disk', cause: `it no longer shows ${listNames(lost)}`, next, isWarning: true };
  }
  const away = portals.flatMap(({ problem }) => problem ?? []);
  if (away.length > 0) {
    const isWhole = away.length === portals.length;
    const cause = away.slice(0, MAX_CAUSES).join('; ') + (away.length > MAX_CAUSES ? '; and more' : '');
    const next = 'bring that portal back, or correct it in stack.ini';
    return { state: isWhole ? 'away' : 'partly away', cause, next, isWarning: !isWhole || disks.length > 0 };
  }
  if (portals.some(({ hasAnswered }) => !hasAnswered))
    return disks.length > 0 ? undefined : { state: 'starting', cause: 'it has not answered yet', next: 'wait' };
  const silent = silentPorts(findings);
  if (silent.length > 0 && (disks.length === 0 || silent.length === ports.size)) {
    const next = 'bring that port back, or correct the portal in stack.ini';
    return { state: 'away', cause: silent[0]!, next, isWarning: disks.length > 0 };
  }
  if (disks.length === 0) {
    const cause = `it shows this host no ${ports.size === 0 ? 'target' : 'disk'}`;
    return { state: 'empty', cause, next: "map one to this host's initiator name or NQN", isWarning: true };
  }
  const unused = unusedPortal(findings);
  if (unused !== undefined) {
    const next = 'mend that port, or correct its portal in stack.ini';
    return { state: 'partly away', cause: unused, next, isWarning: true };
  }
  const pathCount = disks.reduce((sum, { paths }) => sum + paths.length, 0);
  if (pathCount < MAX_PATHS) return undefined;
  const next = 'map fewer disks to this host, or use several daemons';
  return { state: 'full', cause: `${MAX_PATHS} paths are the limit`, next, isWarning: true };
}

export function arrayItem(findings: Findings, monitor: Monitor): StatusItem {
  const on = findings.disks.flatMap(({ paths }) => paths.map(({ path }) => `path:${path.name}`));
  return statusItem('array', findings.array.name, alertOf(findings, monitor) ?? 'running', { on });
}

/** Why a disk that a port shows has no map, unless that is as it should be. */
function whyNoMap({ wwid, paths }: Disk, monitor: Monitor): string | undefined {
  const live = paths.flatMap(({ path }) => monitor.paths.find(path.name) ?? []);
  const wanted = live.filter((path) => path.isMonitored && !path.removal);
  if (live.some((path) => monitor.maps.of(path)?.name !== undefined) || (live.length > 0 && wanted.length === 0))
    return undefined;
  const problem = monitor.maps.withUuid(`mpath-${wwid}`)?.problem ?? wanted.find((path) => path.problem)?.problem;
  return problem ?? (wwid ? 'its paths have not answered yet' : 'it reports no WWID');
}

/** `before` has the names of the maps that were there before the scan. */
export function rescanReport(all: Findings[], monitor: Monitor, before: readonly string[]): ToolReply {
  const lines = all.length === 0 ? ['stack.ini has no section [array.NAME], so there is nothing to scan.'] : [];
  const complaints: string[] = [];
  let hasFailed = false;
  for (const findings of all) {
    const { array, portals, ports, disks, unsaved } = findings;
    const complain = (text: string): void => void complaints.push(`array ${array.name}: ${text}`);
    const shown = disks.filter(({ isShown }) => isShown);
    const paths = shown.flatMap((disk) => disk.paths.filter(({ sighting }) => sighting === 'present'));
    lines.push(`array ${array.name}: ${counted(shown.length, 'disk')} on ${counted(paths.length, 'path')}`);
    for (const { problem } of portals) if (problem !== undefined) complain(problem);
    silentPorts(findings).forEach(complain);
    for (const [name, { watch }] of ports)
      for (const [lun, refusal] of watch.refusals) complain(`LUN ${lun} of ${name}: ${refusal}`);
    for (const disk of disks.filter(({ isLost }) => isLost))
      complain(`${nameOf(disk, monitor)} is gone, but still ${useOf(disk, monitor)}`);
    if (unsaved !== undefined) complain(`its disks have changed, but ${unsaved}`);
    const mapless = shown.filter((disk) => whyNoMap(disk, monitor));
    for (const disk of mapless) complain(`${nameOf(disk, monitor)} has no map: ${whyNoMap(disk, monitor)}`);
    const isSilent = ![...ports.values()].some(({ watch }) => watch.shown);
    const isAway = isSilent && (ports.size > 0 || portals.every(({ problem }) => problem !== undefined));
    hasFailed ||= mapless.length > 0 || unsaved !== undefined || isAway;
  }
  const after = monitor.maps.list().map(({ label }) => label);
  for (const name of after) if (!before.includes(name)) lines.push(`${name}: created`);
  for (const name of before) if (!after.includes(name)) lines.push(`${name}: removed`);
  const text = (list: string[]): string => list.map((line) => `${line}\n`).join('');
  return { stdout: text(lines), stderr: text(complaints), exitCode: Number(hasFailed) };
}
