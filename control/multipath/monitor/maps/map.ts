import type { Settings } from '../../../../conf/settings/resolve.js';
import { diskOfMap } from '../../../../core/guard/index.js';
import type { MappedDevice, Table } from '../../../../core/mapper/index.js';
import { Mutex } from '../../../../core/runtime/async.js';
import { about, type Environment } from '../../../../core/runtime/environment.js';
import { codeOf, messageOf, StackError } from '../../../../core/runtime/errors.js';
import { invariant } from '../../../../core/runtime/invariant.js';
import type { Routing } from '../../../../core/target-api/target.js';
import type { DeviceInfo, DeviceMapper } from '../../../ioctl/client/client.js';
import { type FollowedDisk, Life } from '../../../state/index.js';
import type { Membership, Path, TableState } from '../paths/path.js';
import { probationPolicyOf } from '../paths/probation.js';
import { Failback } from './failback.js';
import { Grouping } from './grouping.js';
import { LiveTable } from './live-table.js';
import { groupPaths, type MapStatus, membership, parseStatus, type PathGroup, tableLine } from './map-table.js';
import type { ReservationKey } from './name-files.js';
import { NoPathRetry } from './no-path-retry.js';
import { Registration } from './registration.js';

export interface MapServices {
  dm: DeviceMapper;
  environment: Environment;
  /** Reads from a device as udev does after a change, which makes it choose a group. */
  touch(name: string): void;
  deviceWithUuid: (uuid: string) => MappedDevice | undefined;
  /** Whether a saved device with this UUID has yet to come back. */
  isPending: (uuid: string) => boolean;
  pathWithNumber: (number: string) => Path | undefined;
  keyInFile(wwid: string): ReservationKey | undefined;
}

export function emptyStatistics(): Record<
  'pathFaults' | 'groupSwitches' | 'loads' | 'queuedSeconds' | 'queueTimeouts' | 'failures',
  number
> {
  return { pathFaults: 0, groupSwitches: 0, loads: 0, queuedSeconds: 0, queueTimeouts: 0, failures: 0 };
}

/**
 * The paths to one disk, and the multipath device over them. It is driven only by the commands that dmsetup has.
 * Its fields say what the monitor wants, and what the device is like is read from `LiveTable`.
 * Methods that change the device must be called under `turn`.
 */
export class MultipathMap implements Membership {
  readonly turn = new Mutex();
  readonly registration: Registration;
  readonly noPathRetry: NoPathRetry;
  readonly failback: Failback;
  /** It is gone once its device is: a path that comes later gets a new map. */
  readonly life = new Life<LiveTable>();
  /** In the order of stack.ini. */
  paths: Path[] = [];
  settings!: Settings;
  /** For a dry run. */
  plannedName: string | undefined;
  action: 'create' | 'reload' = 'create';
  /** Set from when its first path is verified. */
  disk: FollowedDisk | undefined;
  /** Those that have been shown to lead to its disk. */
  readonly provenUris = new Set<string>();
  /** From `multipath -p`, until the next reconfigure. */
  forcedPolicy: string | undefined;
  /** When its first path was found on standby, while `ghost_delay` lets it wait for an active one. */
  ghostSince: number | undefined;
  /** Why its device could not be made. */
  problem: string | undefined;
  statistics = emptyStatistics();
  /** A new table starts with every path active. These were down before it, and are about to be failed again. */
  private readonly downBeforeLoad = new Set<Path>();
  private isBeingCreated = false;
  /** A reload waits for somebody else, who has suspended the device or loaded a table. */
  private isLoadPutOff = false;
  private wantedSize = 0;
  private isResizing = false;
  private readonly grouping = new Grouping(this);

  constructor(
    readonly wwid: string,
    private readonly services: MapServices,
  ) {
    this.registration = new Registration(this, () => services.keyInFile(wwid), services.environment.log);
    this.noPathRetry = new NoPathRetry(this, (message) => this.tell(message), services.environment.log);
    this.failback = new Failback(this, () => services.touch(this.name!));
  }

  /** Undefined until the device is made. */
  get name(): string | undefined {
    return this.device?.name;
  }

  get minor(): number {
    return this.device?.minor ?? 0;
  }

  get device(): MappedDevice | undefined {
    return this.life.device?.device;
  }

  get diskName(): string {
    return diskOfMap(this.wwid);
  }

  /** Undefined while it has no device, or is replaced. */
  get routing(): Routing | undefined {
    return this.life.device?.routing;
  }

  /** Somebody has loaded a table that is no map of its disk. As on Linux, the device is then theirs, until it is a map again. */
  get isReplaced(): boolean {
    return this.device !== undefined && !this.routing;
  }

  /** Whether that table would replace it. */
  isReplacedBy(table: Table): boolean {
    return this.life.device?.isForeign(table) ?? false;
  }

  get isLoadedByHand(): boolean {
    return this.life.device?.isByHand ?? false;
  }

  /** Without a device, these are the groups that it would get. */
  get groups(): PathGroup[] {
    return this.life.device?.groups ?? groupPaths(this.paths, this.settings, this.forcedPolicy);
  }

  /** The one that takes the next request. */
  get groupInUse(): PathGroup {
    const status = this.routing && this.device!.live!.targets[0]!.status();
    return (typeof status === 'string' && this.groups[parseStatus(status).nextGroup]) || [];
  }

  get queueing(): boolean {
    return this.noPathRetry.queues;
  }

  get size(): number {
    return this.routing && !this.isResizing ? this.device!.size : this.wantedSize;
  }

  /** It takes effect with the next load. */
  set size(size: number) {
    this.wantedSize = size;
    this.isResizing = true;
  }

  /** It lost its last path while in use, and goes with its last user. */
  get isRemovalDeferred(): boolean {
    return this.life.is('leaving');
  }

  get ref(): { uuid: string } {
    return { uuid: `mpath-${this.wwid}` };
  }

  get label(): string {
    return this.name ?? this.plannedName ?? this.wwid;
  }

  get activeCount(): number {
    return this.paths.filter((path) => path.tableState === 'active').length;
  }

  get hasDevice(): boolean {
    return this.name !== undefined || this.isBeingCreated;
  }

  /** Whether no path can take what the map offers. */
  get isStranded(): boolean {
    const { isReadOnly } = this;
    return !this.paths.some((path) => path.tableState === 'active' && (isReadOnly || !path.link.readOnly));
  }

  stateOf(path: Path): TableState | undefined {
    const state = this.life.device?.stateOf(path);
    return state && this.downBeforeLoad.has(path) ? 'failed' : state;
  }

  async info(): Promise<DeviceInfo> {
    return this.services.dm.info(this.ref);
  }

  async status(): Promise<MapStatus | undefined> {
    const [line] = await this.services.dm.status(this.ref);
    return line?.type === 'multipath' ? parseStatus(line.parameters) : undefined;
  }

  async cancelRemoval(): Promise<void> {
    if (this.isRemovalDeferred) await this.tell('@cancel_deferred_remove');
    this.life.move('kept');
  }

  async create(name: string): Promise<void> {
    invariant(!this.hasDevice, 'a map was to get a second device');
    const { dm, deviceWithUuid, isPending } = this.services;
    const { uuid } = this.ref;
    if (deviceWithUuid(uuid) || isPending(uuid)) {
      const other = deviceWithUuid(uuid)?.name ?? name;
      this.problem = `a table that was loaded by hand has its place; run "dmstack dmsetup remove ${other}" once nobody uses that`;
      throw new StackError('EBUSY', this.problem);
    }
    const groups = this.grouping.regroup(true);
    const options = { ...this.ref, readOnly: this.isReadOnly };
    const shape = this.shapeOf(groups);
    const table = this.lineFor(groups);
    this.isBeingCreated = true;
    try {
      await dm.create(name, table, options);
      const device = this.services.deviceWithUuid(this.ref.uuid);
      if (!device) throw new StackError('ENXIO', `${name} was removed as soon as it was made`);
      const live = new LiveTable(device, this.wwid, this.services.pathWithNumber);
      live.noteOwn(device.live, shape);
      this.life.move('wanted', { arrived: live });
    } catch (error) {
      const failure = this.reworded(error);
      this.problem = failure.message;
      throw failure;
    } finally {
      this.isBeingCreated = false;
    }
    this.services.environment.log.info(`${name}: created over ${this.paths.map((path) => path.name).join(', ')}`);
    await this.afterLoad();
  }

  /** Brings the device in line with the paths and settings. It reloads only if the table would differ, or if forced. */
  async update(force = false): Promise<void> {
    const live = this.life.device;
    if (!live?.routing) return;
    const groups = this.grouping.regroup(force);
    const isDue = force || this.shapeOf(groups) !== live.shape;
    // Whoever suspended it will resume it, and that brings us back here.
    this.isLoadPutOff = isDue && (live.isAboutToBeReplaced || (live.device.suspended && !force));
    if (!isDue || this.isLoadPutOff) return this.syncStates();
    const hasLoaded = await this.reload(live, groups).catch((error: unknown) => {
      this.downBeforeLoad.clear();
      throw this.reworded(error);
    });
    if (!hasLoaded) return;
    this.action = 'reload';
    const listed = groups.map((group) => group.map(({ name }) => name).join(' ')).join('; ');
    about(this.services.environment.log, 'reloaded').info(
      `${this.label}: reloaded with ${this.size} bytes, and ${listed ? `the path groups ${listed}` : 'no path'}`,
    );
    await this.afterLoad();
  }

  async resize(size: number): Promise<void> {
    const before = this.size;
    if (size === before) return;
    this.size = size;
    await this.update(true).catch((error: unknown) => {
      this.wantedSize = before;
      this.isResizing = false;
      throw error;
    });
  }

  /** Whether a reload has been put off, or its paths have turned read-only or writable since the table was loaded. */
  get mayNeedLoad(): boolean {
    return this.isLoadPutOff || this.isReadOnly !== this.device?.readOnly;
  }

  /** Call as soon as the device has been resumed, by whomever. */
  noteResume(): void {
    const live = this.life.device;
    if (!live || live.shape !== undefined) return;
    live.tolerate(this.shapeOf(this.grouping.regroup(false)));
    const { log } = this.services.environment;
    if (this.isReplaced) {
      this.noPathRetry.forgetStranding();
      return log.warn(`${this.label}: somebody has replaced its table, so the monitor leaves it alone`);
    }
    log.info(`${this.label}: somebody has loaded a table, which stays until its paths or settings change`);
    this.noteDownPaths();
  }

  /** The device has failed a path, on its own or because it was told to. */
  noteFailure(path: Path): void {
    if (this.downBeforeLoad.delete(path)) return;
    this.statistics.pathFaults++;
    path.failures++;
    const policy = probationPolicyOf(this.settings);
    const now = this.services.environment.clock.now();
    if (!path.disabled && path.probation.noteFailure(policy, now) && path.isUsable) path.move('delayed');
  }

  async switchGroup(index: number): Promise<void> {
    await this.services.dm.message(this.ref, `switch_group ${index + 1}`);
    this.statistics.groupSwitches++;
    about(this.services.environment.log, 'switched').info(`${this.label}: switched to path group ${index + 1}`);
  }

  /** Counts one second. Returns whether `expire` has something to do. */
  tick(): boolean {
    const retriesEnded = this.noPathRetry.tick();
    return this.failback.tick() || retriesEnded;
  }

  async expire(): Promise<void> {
    await this.noPathRetry.sync();
    if (this.failback.isDue) await this.failback.expire();
  }

  /** Its user wrote multipath.conf, and no table. */
  private reworded(error: unknown): StackError {
    const cause = /^table line \d+: multipath: (.*?)(?: \(usage: .*)?$/s.exec(messageOf(error))?.[1];
    return new StackError(
      codeOf(error),
      cause ? `its settings and paths give no valid map: ${cause}` : messageOf(error),
    );
  }

  private get isReadOnly(): boolean {
    return this.paths.length > 0 && this.paths.every((path) => path.link.readOnly);
  }

  /** All of a table that a message cannot change. The order of groups follows health, and is not worth a reload. */
  private shapeOf(groups: readonly PathGroup[]): string {
    const words = groups.flat().map((path) => tableLine(this.size, [[path]], this.settings, false));
    const priorities = this.grouping.followsPriorities ? this.paths.map((path) => path.priority) : [];
    return JSON.stringify([membership(groups), words.sort(), this.size, this.isReadOnly, priorities]);
  }

  private lineFor(groups: readonly PathGroup[]): string {
    invariant(this.turn.isLocked, 'a table was to be loaded outside the turn of its map');
    return tableLine(this.size, groups, this.settings, this.noPathRetry.askInTable());
  }

  /** Resolves with false if somebody has replaced the map meanwhile. */
  private async reload(live: LiveTable, groups: readonly PathGroup[]): Promise<boolean> {
    const { dm } = this.services;
    const shape = this.shapeOf(groups);
    await dm.load(this.ref, this.lineFor(groups), { readOnly: this.isReadOnly });
    if (live.isAboutToBeReplaced) return false;
    if (this.isReplaced) {
      await dm.clear(this.ref);
      return false;
    }
    live.noteOwn(live.device.inactive, shape);
    for (const path of this.paths) if (!path.isUsable && path.tableState !== 'active') this.downBeforeLoad.add(path);
    await dm.resume(this.ref, { noflush: true });
    return true;
  }

  /** Failing these in a new table is no new fault. */
  private noteDownPaths(): void {
    this.downBeforeLoad.clear();
    for (const path of this.paths) if (!path.isUsable && path.tableState === 'active') this.downBeforeLoad.add(path);
  }

  private async afterLoad(): Promise<void> {
    if (this.device?.size === this.wantedSize) this.isResizing = false;
    this.statistics.loads++;
    this.noteDownPaths();
    await this.syncStates();
    this.services.touch(this.name!);
  }

  private async syncStates(): Promise<void> {
    let changed = false;
    for (const path of this.groups.flat().filter((member) => this.paths.includes(member))) {
      if (this.life.device?.stateOf(path) !== (path.isUsable ? 'failed' : 'active')) continue;
      // It has reconnected since its last check, and the next is on its way.
      if (path.isUsable && !path.gate.isTrusted) continue;
      changed = (await this.tell(`${path.isUsable ? 'reinstate_path' : 'fail_path'} ${path.number}`, path)) || changed;
    }
    this.downBeforeLoad.clear();
    await this.noPathRetry.review();
    if (changed) this.services.touch(this.name!);
  }

  /** A suspended map takes no messages; the next update tries again. */
  private async tell(message: string, path?: Path): Promise<boolean> {
    try {
      await this.services.dm.message(this.ref, message);
      return true;
    } catch (error) {
      this.services.environment.log[codeOf(error) === 'EBUSY' ? 'debug' : 'warn'](
        `${this.label}: ${message}${path ? ` (${path.name})` : ''}: ${messageOf(error)}`,
      );
      return false;
    }
  }
}
