// What the commands of multipathd and multipath do to the monitor.
import { effectiveDefaults } from '../../../conf/settings/configuration.js';
import type { Mapper } from '../../../core/mapper/index.js';
import { ignore } from '../../../core/runtime/async.js';
import { sleep } from '../../../core/runtime/environment.js';
import { codeOf, invalid, messageOf, OlderCopy, StackError } from '../../../core/runtime/errors.js';
import type { DeviceMapper } from '../../ioctl/client/client.js';
import { FAILED_BY_COMMAND, type Monitor, type MultipathMap, type Path } from '../monitor/index.js';
import type { Status } from '../../system/text/status.js';
import type { ToolReply } from './protocol.js';

/** The daemon, as its commands see it. */
export interface Host {
  readonly monitor: Monitor;
  readonly mapper: Mapper;
  readonly dm: DeviceMapper;
  /** Makes a stopping daemon wait for paths, whatever `queue_without_daemon` says. */
  forceQueueing: boolean;
  /** Rejects if a file is refused; otherwise resolves with the work of applying them, which is under way. */
  reconfigure(reloadAll: boolean): Promise<{ applied: Promise<void> }>;
  status(): Status;
  /** Asks every array for its disks, and resolves once the new ones have their maps. */
  rescan(): Promise<ToolReply>;
  /** Takes the disks under the object of that name as they are now. */
  accept(name: string): Promise<void>;
  /** Fences the holder of a volume, and resolves once it is served here. */
  takeover(name: string, holderIsOff: boolean): Promise<void>;
  requestStop(): void;
  /** Answers the request of "dmstack restart", unless it ends the process first. */
  restart(request: string): Promise<unknown>;
  /** Answers the requests of "dmstack disk". */
  readonly namedDisks: { answer(request: string, hasLeft?: () => boolean): Promise<unknown> };
}

const POLL_MS = 10;
/** The answer must arrive before the client's `uxsock_timeout`. */
const SHARE_OF_TIMEOUT = 7 / 8;

/** Linux's client says "timeout" when the daemon is busy, and programs then ask again. */
export class StillWorking extends StackError {
  constructor() {
    super('ETIMEDOUT', 'a path has not answered yet, so the outcome is not known; ask again');
  }
}

/** Waits for work, but not for a path that hangs: then the work goes on in the background, if it `isAssured` to succeed. */
export async function unlessHanging(
  { monitor, mapper }: Host,
  work: Promise<unknown>,
  isAssured = () => true,
): Promise<void> {
  const { clock, log } = mapper.environment;
  let done = false;
  const finished = work.finally(() => (done = true));
  const deadline =
    clock.now() +
    SHARE_OF_TIMEOUT * Number(effectiveDefaults(monitor.maps.policy.configuration).get('uxsock_timeout')!.text);
  do await Promise.race([finished, sleep(clock, POLL_MS)]);
  while (!done && !(monitor.hasHangingPath && isAssured()) && clock.now() < deadline);
  if (done) return void (await finished);
  finished.catch((error: Error) => log.warn(error.message));
  if (!isAssured()) throw new StillWorking();
}

function requireAnswering({ name, link }: Path): void {
  if (link.obstacle) throw new StackError('ETIMEDOUT', `${name} is still down: ${link.obstacle}`);
}

export function pathNamed({ monitor }: Host, name: string, evenIfDeleted = false): Path {
  const path = monitor.paths.find(name);
  if (path && (evenIfDeleted || path.isMonitored)) return path;
  throw new StackError('ENODEV', `there is no path "${name}"; "multipathd show paths" lists them`);
}

export function mapNamed({ monitor }: Host, name: string): MultipathMap {
  const map = monitor.maps.find(name);
  if (map) return map;
  throw new StackError('ENODEV', `there is no map "${name}"; "multipathd show maps" lists them`);
}

function replacementOf({ label }: MultipathMap): string {
  return `somebody has replaced the table of ${label}; remove that device first`;
}

export function mapOfPath({ monitor }: Host, path: Path): MultipathMap {
  const map = monitor.maps.of(path);
  if (map?.routing) return map;
  const problem = map?.isReplaced ? replacementOf(map) : (path.problem ?? map?.problem);
  throw invalid(`${path.name} is in no map${problem ? `: ${problem}` : ''}`);
}

/** The paths that a name, a WWID or an alias stands for, whether or not they have a map now. */
export function pathsMeant({ monitor }: Host, name: string): Path[] {
  const { paths, maps } = monitor;
  const isCalled = ({ wwid, settings }: Path): boolean =>
    wwid !== undefined && (wwid === name || maps.names.nameFor({ wwid, settings }).name === name);
  const { wwid } = paths.find(name) ?? maps.find(name) ?? paths.listed.find(isCalled) ?? {};
  return paths.listed.filter((path) => (wwid === undefined ? path === paths.find(name) : path.wwid === wwid));
}

export async function addPaths({ monitor }: Host, paths: readonly Path[]): Promise<void> {
  const hidden = paths.find((path) => path.blacklisted);
  if (hidden) throw invalid(`${hidden.name} is blacklisted; "dmstack conf explain" shows by what`);
  for (const path of paths) path.removal = undefined;
  await monitor.admit(paths);
}

/** A path that is only down joins its map when it is back. A new map gets every path to the disk that was not deleted. */
export async function addPath(host: Host, path: Path): Promise<void> {
  const { paths, maps } = host.monitor;
  const isMate = (other: Path): boolean =>
    path.wwid !== undefined && other.wwid === path.wwid && other.removal === 'parked' && !other.blacklisted;
  await addPaths(host, [...new Set([path, ...paths.listed.filter(isMate)])]);
  const map = maps.of(path);
  if (map?.isReplaced) throw invalid(`${path.name} gets no map: ${replacementOf(map)}`);
  if (path.isRefused || (path.isUsable && path.wwid === undefined) || path.blacklisted)
    throw invalid(
      `${path.name} gets no map: ${path.problem ?? (path.blacklisted ? 'it is blacklisted' : 'it has no WWID')}`,
    );
}

export function deletePath({ monitor }: Host, path: Path): Promise<void> {
  path.removal = 'deleted';
  return monitor.evict(path);
}

export async function failPath(host: Host, path: Path): Promise<void> {
  await host.dm.message(mapOfPath(host, path).ref, `fail_path ${path.number}`);
  path.disabled = true;
  // A refusal must outlast the command that undoes this one.
  if (!path.isRefused) path.move(FAILED_BY_COMMAND);
}

/** It overrules a doubt about content only where no other path could settle it. */
export async function reinstatePath(host: Host, path: Path): Promise<void> {
  const map = mapOfPath(host, path);
  path.disabled = false;
  path.flaps.forgive();
  path.probation.forgive();
  path.marginal = path.isHeldBack = false;
  requireAnswering(path);
  const hasPeer = map.paths.some((peer) => peer !== path && peer.gate.isTrusted && peer.link.isConnected);
  // Scripts reinstate paths as a matter of course, so that does not give up flushed writes.
  const mayOverrule = !hasPeer && !(path.refusal instanceof OlderCopy);
  if (mayOverrule && path.link.isConnected) path.gate.trustedGeneration = path.link.generation;
  await host.monitor.check(path);
  if (!path.isUsable) throw new StackError('EIO', `${path.name} is still down: ${path.problem}`);
}

export function setMarginal(
  { monitor }: Host,
  map: MultipathMap,
  paths: readonly Path[],
  marginal: boolean,
): Promise<void> {
  for (const path of paths) path.marginal = marginal;
  return monitor.schedule(map, () => map.update());
}

export function setQueueing(map: MultipathMap, enabled: boolean): Promise<void> {
  map.noPathRetry.queueingDisabled = !enabled;
  if (enabled) map.noPathRetry.restartRetries();
  else map.noPathRetry.retryTick = 0;
  return map.noPathRetry.sync(true);
}

/** A map with no path first fails what it has queued, so that its users can let go. */
export async function removeMap(host: Host, map: MultipathMap, retries = 0): Promise<void> {
  const { clock } = host.mapper.environment;
  const stranded = map.activeCount === 0;
  if (stranded) await setQueueing(map, false);
  for (let attempt = 0; ; attempt++) {
    try {
      if (stranded && (await map.info()).openCount > 0) await sleep(clock, 5 * POLL_MS);
      return await host.monitor.maps.remove(map);
    } catch (error) {
      if (codeOf(error) !== 'EBUSY') throw error;
      if (attempt >= retries) throw new StackError('EBUSY', `${map.label}: map in use\n${messageOf(error)}`);
      await sleep(clock, 1000);
    }
  }
}

export async function removeAllMaps(host: Host, retries = 0): Promise<void> {
  const outcomes = await Promise.allSettled(host.monitor.maps.list().map((map) => removeMap(host, map, retries)));
  const failure = outcomes.find((outcome) => outcome.status === 'rejected');
  if (failure) throw failure.reason;
}

/** One path at a time, so that the others carry the load, and the disk can be compared with theirs. */
export async function resizeMap({ monitor }: Pick<Host, 'monitor'>, map: MultipathMap): Promise<void> {
  const before = map.size;
  for (const path of map.paths.filter(({ link }) => link.isConnected && !link.obstacle)) {
    // The check that follows finds a path that does not answer.
    await path.link.rescan().catch(ignore);
    await monitor.check(path);
  }
  await map.turn.run(async () => {
    const working = map.paths.filter((path) => path.isServing);
    if (working.length === 0)
      throw new StackError('EIO', `${map.label} has no path that could tell its size; bring one back first`);
    const size = Math.max(...working.map(({ link }) => link.size));
    const behind = map.paths.find(({ link }) => link.size < size);
    if (behind) throw invalid(`${behind.name} is smaller than the other paths; bring it back, or delete it, first`);
    await map.resize(size);
  });
  if (map.size !== before) monitor.onCapacity();
}

export async function switchGroup(map: MultipathMap, number: string): Promise<void> {
  if (!/^[1-9]\d*$/.test(number) || Number(number) > map.groups.length)
    throw invalid(`${map.label} has no group "${number}"; its groups are 1 to ${map.groups.length}`);
  await map.switchGroup(Number(number) - 1);
}
