// What commands have set and checks have learned, for a restart. Neither multipath.conf nor the state folder has it.
import type { TrafficCounts } from '../../../core/block/traffic.js';
import type { Clock } from '../../../core/runtime/environment.js';
import { withoutSecrets } from '../../../core/transports/index.js';
import type { DeviceMapper } from '../../ioctl/client/client.js';
import type { MultipathMap } from './maps/map.js';
import type { Registration } from './maps/registration.js';
import type { FormerUse } from './paths/comeback.js';
import { FAILED_BY_COMMAND } from './paths/condition.js';
import type { CarriedFlaps } from './paths/flap-guard.js';
import type { Path } from './paths/path.js';
import type { CarriedProbation } from './paths/probation.js';

interface CarriedPath {
  key: string;
  use: FormerUse;
  disabled: boolean;
  marks: Pick<Path, 'removal' | 'marginal' | 'isHeldBack' | 'failures'>;
  flaps: CarriedFlaps;
  probation: CarriedProbation;
  traffic: TrafficCounts;
}

interface CarriedMap extends Pick<MultipathMap, 'wwid' | 'forcedPolicy' | 'statistics'> {
  registration: Pick<Registration, 'status' | 'hold'>;
  queueingDisabled: boolean;
  /** Set if a message has overruled the monitor. */
  queues: boolean | undefined;
  /** The names of the paths in the group that takes the requests. */
  groupInUse: string[];
  isSuspended: boolean;
}

export interface CarriedMonitor {
  paths: CarriedPath[];
  maps: CarriedMap[];
}

function keyOf({ name, spec }: Path): string {
  return `${name} ${withoutSecrets(spec.uri)}`;
}

function useOf(path: Path): FormerUse {
  if (path.isUsable && path.tableState === 'active') return path.link.obstacle ? 'down' : 'serving';
  return path.disabled || path.isHeldBack || path.isSetAside || path.removal ? 'aside' : 'down';
}

function carryMap(map: MultipathMap): CarriedMap {
  const { wwid, forcedPolicy, statistics, registration, noPathRetry } = map;
  return {
    wwid,
    forcedPolicy,
    statistics,
    registration: { status: registration.status, hold: registration.hold },
    queueingDisabled: noPathRetry.queueingDisabled,
    queues: noPathRetry.setByMessage,
    groupInUse: map.groupInUse.map(({ name }) => name),
    isSuspended: map.device!.staysSuspended,
  };
}

/** Gives each path and map what it had before a restart. One that is not back yet keeps that through the next. */
export class FormerMonitor {
  /** Until each has joined its map. */
  private readonly paths: Map<string, CarriedPath>;
  /** Until each has its device. */
  private readonly maps: Map<string, CarriedMap>;

  constructor(
    carried: CarriedMonitor | undefined,
    private readonly clock: Clock,
    private readonly dm: DeviceMapper,
  ) {
    this.paths = new Map(carried?.paths.map((path) => [path.key, path]));
    this.maps = new Map(carried?.maps.map((map) => [map.wwid, map]));
  }

  /** `maps` are those with a device. */
  carry(paths: readonly Path[], maps: readonly MultipathMap[]): CarriedMonitor {
    return { paths: paths.map((path) => this.carryPath(path)), maps: [...this.maps.values(), ...maps.map(carryMap)] };
  }

  /** Undefined once it has joined its map. */
  useOf(path: Path): FormerUse | undefined {
    return this.paths.get(keyOf(path))?.use;
  }

  /** A reconfigure undoes commands. */
  forget(): void {
    this.paths.clear();
    this.maps.clear();
  }

  onOpened(path: Path): void {
    const former = this.paths.get(keyOf(path));
    if (!former) return;
    Object.assign(path, former.marks);
    path.flaps.resume(former.flaps, this.clock.now());
    path.probation.resume(former.probation, this.clock.now());
    path.gate.traffic.resume(former.traffic);
  }

  /** Only a check lets a path into its map, so it could not be kept out of use any sooner. */
  onJoined(path: Path): void {
    const former = this.paths.get(keyOf(path));
    if (!former) return;
    this.paths.delete(former.key);
    path.disabled = former.disabled;
    if (path.disabled) return path.move(FAILED_BY_COMMAND);
    if (!path.isHeldBack || path.settings.text('marginal_pathgroups') !== 'off') return;
    path.move('delayed');
    // That check lets it in if it has turned out to be the only one.
    path.untilCheck = 1;
  }

  onPlanned(map: MultipathMap): void {
    const former = this.maps.get(map.wwid);
    if (!former) return;
    map.forcedPolicy = former.forcedPolicy;
    map.noPathRetry.queueingDisabled = former.queueingDisabled;
    Object.assign(map.registration, former.registration);
  }

  /** Call under the map's turn. */
  async onCreated(map: MultipathMap): Promise<void> {
    const former = this.maps.get(map.wwid);
    if (!former) return;
    this.maps.delete(map.wwid);
    const { queues, groupInUse, isSuspended, statistics } = former;
    const wasInUse = (path: Path): boolean => path.isUsable && groupInUse.includes(path.name);
    if (!map.groupInUse.some(wasInUse)) {
      const index = map.groups.findIndex((group) => group.some(wasInUse));
      if (index >= 0) await map.switchGroup(index);
    }
    if (queues !== undefined) await this.dm.message(map.ref, queues ? 'queue_if_no_path' : 'fail_if_no_path');
    if (isSuspended) await this.dm.suspend(map.ref, { noflush: true });
    map.statistics = { ...statistics };
  }

  private carryPath(path: Path): CarriedPath {
    const key = keyOf(path);
    const former = this.paths.get(key);
    const { removal, marginal, isHeldBack, failures } = path;
    const now = this.clock.now();
    return {
      key,
      use: former?.use ?? useOf(path),
      disabled: former?.disabled ?? path.disabled,
      marks: { removal, marginal, isHeldBack, failures },
      flaps: path.flaps.carry(now),
      probation: path.probation.carry(now),
      traffic: { ...path.gate.traffic.counts },
    };
  }
}
