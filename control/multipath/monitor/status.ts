// The states of paths and maps, for `dmstack status`.
import { unmatchedPreference } from '../../../conf/checks/paths.js';
import type { Mapper } from '../../../core/mapper/index.js';
import { OlderCopy } from '../../../core/runtime/errors.js';
import type { HealthAlert } from '../../../core/target-api/target.js';
import { formatSeconds } from '../../system/text/outages.js';
import { statusItem, type StatusItem } from '../../system/text/status.js';
import type { MultipathMap } from './maps/map.js';
import type { Monitor } from './monitor.js';
import type { Path } from './paths/path.js';

function byCommand(state: string, undo: string): HealthAlert {
  return { state, cause: 'a command did that', next: `run "dmstack multipathd ${undo}"` };
}

/** `accept` takes one path's disk for all, so it is advised only when no other path could show a better one. */
function adviceForRefused(path: Path, all: readonly Path[]): string {
  const mend = `point it at the ${path.refusal instanceof OlderCopy ? 'newest' : 'right'} disk; it then returns by itself`;
  const others = all.filter((other) => other !== path && other.isMonitored && other.wwid === path.wwid);
  if (others.some(({ isUsable }) => isUsable)) return mend;
  const away = others.filter(({ isRefused }) => !isRefused).map(({ name }) => name);
  if (away.length > 0) return `bring back ${away.join(', ')}, or ${mend}`;
  return `${mend}. To give up what that disk holds and take this one, run "dmstack accept ${path.name}"`;
}

function stateOfPath(path: Path, all: readonly Path[]): string | HealthAlert {
  const { name, link, problem, state } = path;
  if (path.blacklisted && !path.isSpared) return 'blacklisted';
  if (link.fault) {
    const cause = `the fault "${Object.values(link.fault).join(' ')}" was injected on purpose`;
    const next = `run "dmstack fault ${name} clear"`;
    return path.isServing ? { state: 'faulted', cause, next, isWarning: true } : { state: 'down', cause, next };
  }
  if (path.removal) return byCommand('removed', `add path ${name}`);
  if (path.disabled) return byCommand('failed', `reinstate path ${name}`);
  if (state === 'unchecked') return { state: 'starting', cause: 'it has not answered yet', next: 'wait' };
  if (state === 'delayed' || path.marginal)
    return {
      state: 'held back',
      cause: 'it fails too often',
      next: 'mend its link; it returns once it stays up',
      isWarning: true,
    };
  if (path.isSetAside)
    return { state: 'read-only', cause: problem!, next: 'make its gateway writable; it then returns by itself' };
  if (path.isRefused) return { state: 'refused', cause: problem!, next: adviceForRefused(path, all) };
  const cause = state === 'down' ? problem : !link.isConnected ? link.problem : link.obstacle;
  if (cause) return { state: 'down', cause, next: 'bring its gateway or link back; it then returns by itself' };
  if (path.tableState === 'failed')
    return { state: 'failed', cause: 'a request on it failed', next: 'wait for its next check' };
  return state === 'ghost' ? 'standby' : path.tableState ? 'active' : 'up, in no map';
}

/** A path that has lost its server, and not its disk, shares that with the other paths of its portal. */
function itemOfPath(path: Path, all: readonly Path[]): StatusItem {
  const { name, portal, link, fault, isMonitored } = path;
  const item = statusItem('path', name, stateOfPath(path, all));
  if (portal === undefined || !isMonitored) return item;
  const isCutOff = item.state === 'down' && !link.fault && (fault?.why ?? 'unreachable') === 'unreachable';
  if (!isCutOff) return { ...item, portal };
  const { label } = link.endpoint;
  const reason = item.cause!.replace(`${label}: `, '').replace(`${label} `, 'it ');
  return { ...item, portal, outage: { reason, seconds: Math.round(path.downMs) / 1000 } };
}

function countOf({ queueing, noPathRetry: { retryTick } }: MultipathMap): Pick<StatusItem, 'queueSecondsLeft'> {
  return queueing && retryTick > 0 ? { queueSecondsLeft: retryTick } : {};
}

function fateOfRequests(map: MultipathMap): string {
  const { queueSecondsLeft } = countOf(map);
  if (queueSecondsLeft !== undefined) return `wait for ${formatSeconds(queueSecondsLeft)} more, and then fail`;
  return map.queueing ? 'wait until one returns' : 'fail';
}

function stateOfMap(map: MultipathMap, mapper: Mapper, monitored: readonly Path[]): string | HealthAlert {
  const device = mapper.withUuid(map.ref.uuid);
  const faulted = map.paths.find(({ link }) => link.fault);
  const next = faulted
    ? `run "dmstack fault ${faulted.name} clear"`
    : 'bring its paths back; it then goes on by itself';
  if (map.isReplaced)
    return {
      state: 'replaced',
      cause: `a command loaded a table of the type ${device?.live?.segments[0]!.type} that is no map of its disk`,
      next: `run "dmstack dmsetup remove ${map.label}" once nobody uses it, and then "dmstack multipath"`,
    };
  if (device?.staysSuspended) return byCommand('suspended', `resume map ${map.label}`);
  if (map.isLoadedByHand && map.paths.some(({ tableState }) => !tableState))
    return {
      state: map.isStranded ? 'no path' : 'degraded',
      cause: 'a command loaded a table that leaves out some of its paths',
      next: `run "dmstack multipathd reload map ${map.label}"`,
      isWarning: !map.isStranded,
    };
  if (map.activeCount === 0)
    return { state: 'no path', cause: `no path is left, so requests ${fateOfRequests(map)}`, next };
  if (map.isStranded) return { state: 'no writable path', cause: 'only read-only paths are left', next };
  if (map.activeCount < map.paths.length)
    return {
      state: 'degraded',
      cause: `${map.activeCount} of ${map.paths.length} paths are in use`,
      next,
      isWarning: true,
    };
  const unmatched = map.isLoadedByHand ? undefined : unmatchedPreference(map.settings, map.wwid, monitored);
  if (unmatched) {
    const { file, line } = map.settings.values.get(unmatched.keyword)!.place!;
    const mend = `${unmatched.fix} at ${file}:${line}, and run "dmstack multipathd reconfigure"`;
    return { state: 'no preferred path', cause: unmatched.cause, next: mend, isWarning: true };
  }
  return device?.readOnly ? 'read-only' : 'running';
}

export function pathItems(monitor: Monitor): StatusItem[] {
  const blocked = { state: 'waiting', cause: 'a table still uses its old uri', next: 'remove that device' };
  return [
    ...monitor.paths.listed.map((path) => itemOfPath(path, monitor.paths.listed)),
    ...monitor.inventory.unopened().map(({ name }) => statusItem('path', name, blocked)),
  ];
}

export function mapItems({ maps, paths }: Monitor, mapper: Mapper): StatusItem[] {
  const replaced = maps.all().filter(({ isReplaced }) => isReplaced);
  const byWwid = new Map<string, Path[]>([...maps.list(), ...replaced].map(({ wwid }) => [wwid, []]));
  for (const path of paths.listed)
    if (path.isMonitored && path.wwid !== undefined) byWwid.set(path.wwid, [...(byWwid.get(path.wwid) ?? []), path]);
  const monitored = paths.listed.filter(({ isMonitored }) => isMonitored);
  return [...byWwid].map(([wwid, members]) => {
    const map = maps.withUuid(`mpath-${wwid}`);
    const details = { on: members.map(({ name }) => `path:${name}`), target: 'multipath' };
    if (map?.name !== undefined)
      return statusItem('map', map.name, stateOfMap(map, mapper, monitored), { ...details, ...countOf(map) });
    const cause = map?.problem ?? 'none of its paths can be used';
    const waiting = { state: 'waiting', cause, next: 'mend that; it is then made by itself' };
    return statusItem('map', maps.names.nameFor({ wwid, settings: members[0]!.settings }, true).name, waiting, details);
  });
}
