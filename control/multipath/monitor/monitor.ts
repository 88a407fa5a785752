import { SECTOR } from '../../../core/block/block-device.js';
import type { MapperEvent } from '../../../core/mapper/index.js';
import type { Endpoint } from '../../../core/protocols/initiator/connection.js';
import { coalesced, ignore } from '../../../core/runtime/async.js';
import { about, type Environment, type Timer } from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import type { DeviceMapper } from '../../ioctl/client/client.js';
import type { DiskMemory } from '../../state/index.js';
import { type CarriedMonitor, FormerMonitor } from './carried-monitor.js';
import type { MultipathMap } from './maps/map.js';
import { Maps } from './maps/maps.js';
import { Partitions } from './maps/partitions.js';
import { PathChecker } from './path-checker.js';
import type { Path } from './paths/path.js';
import { PathSet } from './paths/path-set.js';
import { PathInventory, type InventoryOptions } from './inventory.js';

const TICK_MS = 1000;
/** A path that has kept us waiting this long is taken to hang. */
const STALL_MS = 40;
/** At a restart, one that has been silent for this long is given up. */
const SILENT_AT_RESTART_MS = 300;

export interface MonitorOptions extends InventoryOptions {
  dm: DeviceMapper;
  disks: DiskMemory;
  endpointFor: (uri: string) => Endpoint;
  /** Whether a saved device with this UUID has yet to come back. */
  isPending?: (uuid: string) => boolean;
  /** Set after a restart. */
  carried?: CarriedMonitor | undefined;
}

/** What multipathd does: checks paths, groups them into maps, reinstates them and fails back. */
export class Monitor {
  readonly paths: PathSet;
  readonly maps: Maps;
  readonly partitions: Partitions;
  readonly checker: PathChecker;
  readonly inventory: PathInventory;
  readonly former: FormerMonitor;
  /** Called when a path has connected or a map has changed size. */
  onCapacity: () => void = ignore;
  isStopped = false;
  private readonly environment: Environment;
  private readonly checks = new WeakMap<Path, () => Promise<void>>();
  /** Lost paths that wait for the turn of their map. */
  private readonly leaving = new Set<Path>();
  private readonly reported = new WeakMap<Path, string>();
  private readonly touching = new Set<string>();
  private readonly touches = new Set<Promise<void>>();
  private readonly unsubscribe: () => void;
  private ticker: Timer | undefined;
  private tickAt = -Infinity;

  constructor(private readonly options: MonitorOptions) {
    const { mapper, dm, endpointFor } = options;
    const environment = (this.environment = mapper.environment);
    this.paths = new PathSet(mapper.registry, environment, endpointFor);
    this.partitions = new Partitions(mapper, dm, options.isPending ?? (() => false));
    this.former = new FormerMonitor(options.carried, environment.clock, dm);
    this.maps = new Maps(
      {
        dm,
        environment,
        touch: (name) => this.touch(name),
        deviceWithUuid: (uuid) => mapper.withUuid(uuid),
        isPending: (uuid) => options.isPending?.(uuid) ?? false,
        pathWithNumber: (number) => this.paths.withNumber(number),
        keyInFile: (wwid) => this.maps.policy.prkeys.of(wwid),
      },
      options.disks,
      this.partitions,
      this.former,
      (name) => mapper.named(name)?.uuid,
    );
    this.checker = new PathChecker(this.maps, environment, () => this.onCapacity(), options.stateFolder);
    this.maps.onUnproven = (path) => void this.check(path);
    this.inventory = new PathInventory(this, options);
    this.unsubscribe = mapper.subscribe((event) => event && this.onEvent(event));
  }

  get hasHangingPath(): boolean {
    return this.paths.listed.some(({ link }) => link.stalledMs > STALL_MS);
  }

  /** Resolves once the maps that have just been made have their partitions. */
  async partitioned(): Promise<void> {
    await Promise.all(this.touches);
  }

  startTicking(): void {
    if (!this.ticker) this.scheduleTick();
  }

  /** For a path that has just been opened. */
  watch(path: Path): void {
    path.link.sizeInUse = () => this.maps.of(path)?.size ?? path.link.size;
    path.link.geometryOf = (wwid) => this.paths.listed.find(({ link }) => link.identity.wwid === wwid)?.link;
    path.link.isUnused = () => !this.maps.of(path) && path.gate.disk.tables === 0;
    this.checks.set(
      path,
      coalesced(() => this.runCheck(path)),
    );
    path.link.onChange = () => {
      // Whoever opened the path checks its first connection.
      if (path.state !== 'unchecked') void this.check(path);
      if (path.link.isConnected) this.onCapacity();
      else this.checkSetAside(path);
    };
  }

  /** Checks a path now. Resolves when the result has been acted on. */
  check(path: Path): Promise<void> {
    return this.checks.get(path)!();
  }

  /** Checks paths, and gives those that have no map one. */
  async admit(paths: readonly Path[]): Promise<void> {
    await this.inventory.gather(paths.filter((path) => !this.maps.of(path)));
    for (const map of new Set(paths.flatMap((path) => this.maps.of(path) ?? [])))
      await map.turn.run(() => this.maps.realise(map));
  }

  /** Takes a path out of its map. */
  async evict(path: Path): Promise<void> {
    const map = this.maps.of(path);
    await map?.turn.run(() => this.maps.leave(path, map));
  }

  /** Runs map work in the background. */
  schedule(map: MultipathMap, work: () => Promise<void>): Promise<void> {
    return map.turn
      .run(async () => (this.isStopped ? undefined : work()))
      .catch((error: unknown) => this.environment.log.warn(`${map.label}: ${messageOf(error)}`));
  }

  carry(): CarriedMonitor {
    return this.former.carry(this.paths.listed, this.maps.list());
  }

  /** Whether a disk that has no map may yet get one by itself. */
  expects(wwid: string): boolean {
    return this.paths.listed.some((path) => path.isMonitored && !path.removal && (path.wwid ?? wwid) === wwid);
  }

  /** For a restart, which has no time for timeouts. Their requests take another path now. */
  abandonSilentPaths(): void {
    const isSilent = ({ link }: Path): boolean => link.silentMs > SILENT_AT_RESTART_MS;
    for (const { paths } of this.maps.all()) {
      if (!paths.some((path) => path.isServing && !isSilent(path))) continue;
      for (const { link } of paths.filter(isSilent)) link.abandon('it does not answer, and the daemon restarts');
    }
  }

  stop(): void {
    this.isStopped = true;
    this.ticker?.cancel();
    this.unsubscribe();
  }

  async close(): Promise<void> {
    await this.maps.close();
    await this.paths.close();
  }

  /** A read-only path is better than none. */
  private checkSetAside(lost: Path): void {
    for (const path of this.maps.of(lost)?.paths ?? []) if (path.isSetAside) void this.check(path);
  }

  private async runCheck(path: Path): Promise<void> {
    if (this.isStopped || path.disabled || !path.isMonitored) return;
    path.untilCheck = 0;
    const state = await this.checker.probe(path);
    const mayCreate = !(this.inventory.isOrderingMaps && this.maps.of(path));
    if (!this.isStopped)
      await this.checker.conclude(path, state, mayCreate).catch((error: unknown) => this.report(path, error));
    path.untilCheck ||= path.interval;
  }

  /** With `strict_timing`, the time that a tick was late is made up for. */
  private scheduleTick(): void {
    const now = this.environment.clock.now();
    const isStrict = this.maps.policy.configuration.defaults.get('strict_timing')?.text === 'yes';
    this.tickAt = isStrict && this.tickAt + TICK_MS > now ? this.tickAt + TICK_MS : now + TICK_MS;
    this.ticker = this.environment.clock.after(this.tickAt - now, this.tick);
  }

  private readonly tick = (): void => {
    this.scheduleTick();
    for (const path of this.paths.listed) {
      if (path.probation.tick(path.link, this.environment)) void this.check(path);
      if (path.untilCheck > 0 && --path.untilCheck === 0) void this.check(path);
      if (path.state === 'down' && !path.disabled && !path.isSetAside) this.countLoss(path);
    }
    for (const map of this.maps.all()) {
      if (!map.tick()) continue;
      void map.noPathRetry.sync();
      void this.schedule(map, () => map.expire());
    }
    this.inventory.tick();
  };

  private countLoss(path: Path): void {
    const map = this.maps.of(path);
    const limit = path.settings.number('dev_loss_tmo');
    if (!map || this.leaving.has(path)) return;
    const isPurged = path.fault?.why === 'unmapped' && path.settings.isOn('purge_disconnected');
    if (!isPurged && (limit === undefined || path.downMs <= 1000 * Math.max(limit, map.noPathRetry.seconds))) return;
    const cause = isPurged ? 'the array no longer shows the disk there' : 'down for longer than dev_loss_tmo';
    about(this.environment.log, cause).warn(`${path.name}: ${cause}; it leaves ${map.label}`);
    this.leaving.add(path);
    void this.schedule(map, () => this.maps.leave(path, map)).then(() => this.leaving.delete(path));
  }

  private onEvent({ action, device, variables }: MapperEvent): void {
    if (action === 'remove') this.partitions.onRemoved(device.uuid);
    const map = this.maps.withUuid(device.uuid);
    if (map?.device !== device) return;
    if (action === 'remove') return this.maps.forget(map);
    map.noteResume();
    if (this.partitions.areMisnamed(map)) this.touch(device.name);
    const path = this.paths.withNumber(variables.DM_PATH ?? '');
    if (!path || this.maps.of(path) !== map)
      return void (variables.DM_ACTION ?? this.schedule(map, () => map.update()));
    if (variables.DM_ACTION === 'PATH_FAILED') map.noteFailure(path);
    if (path.tableState === 'active' && path.isUsable) return;
    // The next check decides, within one polling interval.
    const interval = path.settings.number('polling_interval')!;
    if (path.untilCheck > interval) path.untilCheck = interval;
    map.noPathRetry.noteStranding();
    if (path.tableState === 'failed') this.touch(device.name);
  }

  private touch(name: string): void {
    const device = this.options.mapper.named(name);
    if (!device || this.touching.has(device.uuid)) return;
    this.touching.add(device.uuid);
    const read = async (): Promise<void> => {
      // After the message or failure that is being reported has taken its full effect.
      await this.environment.clock.yield();
      this.touching.delete(device.uuid);
      if (device.suspended) return;
      const sector = Buffer.alloc(SECTOR);
      await device.read(0, sector);
      const map = this.maps.withUuid(device.uuid);
      if (map && !this.isStopped) await this.partitions.review(map, device, sector);
    };
    const touch = read()
      .catch(ignore) // The map deals with a failed read, and the next touch looks again.
      .finally(() => this.touches.delete(touch));
    this.touches.add(touch);
  }

  report(path: Path, error: unknown): void {
    const message = messageOf(error);
    // Each check meets the reason why its map cannot be made.
    if (message !== this.reported.get(path)) this.environment.log.warn(`${path.name}: ${message}`);
    this.reported.set(path, message);
  }
}
