import { join } from 'node:path';
import type { Configuration } from '../../conf/configuration.js';
import type { PathSpec } from '../../conf/stack-ini.js';
import { coalesced, ignore } from '../../core/async.js';
import { SECTOR } from '../../core/block-device.js';
import type { Environment, Timer } from '../../core/environment.js';
import { messageOf } from '../../core/errors.js';
import type { Mapper, MapperEvent } from '../../core/mapper/mapper.js';
import type { Endpoint } from '../../core/transports/connection.js';
import type { DeviceMapper } from '../ioctl/client.js';
import { PathNumbers } from './device-numbers.js';
import type { MultipathMap } from './map.js';
import { Maps } from './maps.js';
import { Bindings, Wwids } from './name-files.js';
import { PathChecker } from './path-checker.js';
import { PathSet } from './path-set.js';
import type { Path } from './path.js';

const TICK_MS = 1000;
/** A path that has kept us waiting this long is taken to hang. */
const STALL_MS = 40;

export interface MonitorOptions {
  mapper: Mapper;
  dm: DeviceMapper;
  stateFolder: string;
  endpointFor: (uri: string) => Endpoint;
}

/** What multipathd does: checks paths, groups them into maps, reinstates them and fails back. */
export class Monitor {
  readonly paths: PathSet;
  readonly maps: Maps;
  readonly checker: PathChecker;
  /** Called when a path has connected or a map has changed size. */
  onCapacity: () => void = ignore;
  private readonly environment: Environment;
  private readonly checks = new WeakMap<Path, () => Promise<void>>();
  private readonly touching = new Set<string>();
  private readonly unsubscribe: () => void;
  private numbers: PathNumbers | undefined;
  private ticker: Timer | undefined;
  private stopped = false;

  constructor(private readonly options: MonitorOptions) {
    const { mapper, dm, endpointFor } = options;
    const environment = (this.environment = mapper.environment);
    this.paths = new PathSet(mapper.registry, environment, endpointFor);
    this.maps = new Maps({ dm, environment, touch: (name) => this.touch(name) }, (name) => mapper.named(name)?.uuid);
    this.checker = new PathChecker(this.maps, environment);
    this.unsubscribe = mapper.subscribe((event) => event && this.onEvent(event));
  }

  get hasHangingPath(): boolean {
    return this.paths.listed.some(({ link }) => link.stalledMs > STALL_MS);
  }

  /** Applies both files. Resolves once every path has been checked and every map is as they describe. Not reentrant. */
  async configure(configuration: Configuration, specs: readonly PathSpec[], reloadAll = false): Promise<void> {
    const { stateFolder } = this.options;
    const fileFor = (keyword: string, name: string): string =>
      configuration.defaults.get(keyword)?.text ?? join(stateFolder, name);
    const [bindings, wwids] = await Promise.all([
      Bindings.load(fileFor('bindings_file', 'bindings')),
      Wwids.load(fileFor('wwids_file', 'wwids')),
    ]);
    this.numbers ??= await PathNumbers.load(join(stateFolder, 'path-numbers'));
    const numbers = await this.numbers.assign(specs.map(({ name }) => name));
    this.maps.policy = { configuration, bindings, wwids, order: this.paths.listed };
    this.ticker ??= this.environment.clock.after(TICK_MS, this.tick);

    // New paths join before old ones leave, so that a map is never left without one.
    const outdated = this.paths.listed.filter((path) => !specs.some((spec) => isSamePath(spec, path.spec)));
    const renewed = outdated.filter((path) => numbers.has(path.name));
    await this.adopt(specs, numbers, outdated, reloadAll);
    for (const path of outdated.toSorted(
      (one, other) => Number(renewed.includes(other)) - Number(renewed.includes(one)),
    )) {
      await this.retire(path, renewed.includes(path));
      if (renewed.includes(path))
        await this.adopt(
          specs,
          numbers,
          outdated.filter((other) => this.paths.listed.includes(other)),
          false,
          path.name,
        );
    }
  }

  /** Checks a path now. Resolves when the result has been acted on. */
  check(path: Path): Promise<void> {
    return this.checks.get(path)!();
  }

  /** Checks paths, and gives those that have no map one. */
  async admit(paths: readonly Path[]): Promise<void> {
    await this.gather(paths.filter((path) => !this.maps.of(path)));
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
      .run(async () => (this.stopped ? undefined : work()))
      .catch((error: unknown) => this.environment.log.warn(`${map.label}: ${messageOf(error)}`));
  }

  stop(): void {
    this.stopped = true;
    this.ticker?.cancel();
    this.unsubscribe();
  }

  /** Opens what is new, then checks and groups every path but the `outdated`, or only the one named. */
  private async adopt(
    specs: readonly PathSpec[],
    numbers: Map<string, string>,
    outdated: Path[],
    reloadAll: boolean,
    only?: string,
  ): Promise<void> {
    const { paths, maps, checker } = this;
    const current = specs.flatMap((spec) => this.pathFor(spec, numbers.get(spec.name)!, outdated) ?? []);
    maps.policy.order = paths.listed = [...current, ...outdated];
    paths.assignAddresses();
    const affected = current.filter(({ name }) => (only ?? name) === name);
    for (const path of affected) {
      Object.assign(path, { removal: undefined, disabled: false });
      checker.classify(path);
    }
    for (const map of maps.all()) maps.refresh(map);
    // Names follow the order of stack.ini, not the order in which paths happen to answer.
    const named = new Map(
      affected.filter((path) => path.isMonitored && path.wwid).map((path) => [path.wwid!, path.settings]),
    );
    await Promise.all([...named].map(([wwid, settings]) => maps.reserveName({ wwid, settings })));

    // Paths that are in a map keep their state, so that one that hangs holds nothing up.
    const members = affected.filter((path) => maps.of(path) && path.isUsable && path.link.stalledMs === 0);
    await Promise.all([
      this.gather(affected.filter((path) => !maps.of(path))),
      ...members.map((path) => checker.updatePriority(path)),
    ]);
    await Promise.all(affected.filter((path) => path.blacklisted).map((path) => this.evict(path)));
    const inOrder = new Set([...paths.listed.flatMap((path) => maps.of(path) ?? []), ...maps.list()]);
    const realise = (map: MultipathMap): Promise<void> =>
      this.schedule(map, async () => {
        map.queueingDisabled &&= map.paths.length === 0;
        map.awaitsSuccessor = false;
        await maps.realise(map, reloadAll);
        await map.considerFailback(undefined);
      });
    const updates = [...inOrder].filter((map) => map.name !== undefined).map(realise);
    for (const map of inOrder) if (map.name === undefined) await realise(map);
    await Promise.all(updates);
    for (const path of affected) if (maps.of(path) && !path.isUsable) void this.check(path);
  }

  /** Lets paths join their maps in order, so that the first to be listed decides which disk a WWID means. */
  private async gather(paths: readonly Path[]): Promise<void> {
    const { checker } = this;
    const states = await Promise.all(
      paths.map((path) => (path.blacklisted ? path.link.connect().catch(ignore) : checker.probe(path))),
    );
    const joining = paths.map(
      async (path, i) =>
        states[i] && checker.conclude(path, states[i], false).catch((error: unknown) => this.report(path, error)),
    );
    await Promise.all(joining);
  }

  private pathFor(spec: PathSpec, number: string, outdated: Path[]): Path | undefined {
    const known = this.paths.withNumber(number);
    if (known && outdated.includes(known)) return undefined;
    if (known && isSamePath(known.spec, spec)) {
      if (!this.paths.listed.includes(known)) this.paths.retain(known);
      known.spec = spec;
      return known;
    }
    const path = this.paths.open(spec, number);
    if (!path)
      return void this.environment.log.warn(
        `${spec.name}: a table still uses its old uri; remove that device, then reconfigure`,
      );
    this.checks.set(
      path,
      coalesced(() => this.runCheck(path)),
    );
    path.link.onChange = () => {
      // Whoever opened the path checks its first connection.
      if (path.state !== 'unchecked') void this.check(path);
      if (path.link.isConnected) this.onCapacity();
    };
    return path;
  }

  private async retire(path: Path, returns: boolean): Promise<void> {
    const map = this.maps.of(path);
    path.removal = 'deleted';
    this.maps.policy.order = this.paths.listed = this.paths.listed.filter((other) => other !== path);
    // Requests wait for the path's successor, even if it was the only one.
    await map?.turn.run(() => this.maps.leave(path, map, returns)).catch((error: unknown) => this.report(path, error));
    await this.paths.release(path);
  }

  private async runCheck(path: Path): Promise<void> {
    if (this.stopped || path.disabled || !path.isMonitored) return;
    path.untilCheck = 0;
    const state = await this.checker.probe(path);
    if (!this.stopped) await this.checker.conclude(path, state).catch((error: unknown) => this.report(path, error));
    path.untilCheck ||= path.interval;
  }

  private readonly tick = (): void => {
    this.ticker = this.environment.clock.after(TICK_MS, this.tick);
    for (const path of this.paths.listed) {
      if (path.untilCheck > 0 && --path.untilCheck === 0) void this.check(path);
      if (path.state === 'down' && !path.disabled) this.countLoss(path);
    }
    for (const map of this.maps.all()) {
      if (!map.tick()) continue;
      void map.syncQueueing();
      void this.schedule(map, () => map.expire());
    }
  };

  private countLoss(path: Path): void {
    const [map, limit] = [this.maps.of(path), path.settings.number('dev_loss_tmo')];
    if (!map || limit === undefined || ++path.downFor !== Math.max(limit, map.queueSeconds) + 1) return;
    this.environment.log.warn(`${path.name}: down for longer than dev_loss_tmo; it leaves ${map.label}`);
    void this.schedule(map, () => this.maps.leave(path, map));
  }

  private onEvent({ action, device, variables }: MapperEvent): void {
    const map = this.maps.withUuid(device.uuid);
    if (map?.name === undefined) return;
    if (action === 'remove') return this.maps.forget(map);
    map.name = device.name;
    const path = this.paths.withNumber(variables.DM_PATH ?? '');
    if (!path || this.maps.of(path) !== map)
      return void (variables.DM_ACTION ?? this.schedule(map, () => map.update()));
    map.noteTableState(path, variables.DM_ACTION === 'PATH_FAILED' ? 'failed' : 'active');
    if (path.tableState === 'active' && path.isUsable) return;
    // The next check decides, within one polling interval.
    const interval = path.settings.number('polling_interval')!;
    if (path.untilCheck > interval) path.untilCheck = interval;
    map.noteStranding();
    if (path.tableState === 'failed') this.touch(map.name);
  }

  private touch(name: string): void {
    const device = this.options.mapper.named(name);
    if (!device || this.touching.has(device.uuid)) return;
    this.touching.add(device.uuid);
    // After the message or failure that is being reported has taken its full effect.
    void this.environment.clock
      .yield()
      .then(
        () => (this.touching.delete(device.uuid), device.suspended ? undefined : device.read(0, Buffer.alloc(SECTOR))),
      )
      .catch(ignore);
  }

  private report(path: Path, error: unknown): void {
    this.environment.log.warn(`${path.name}: ${messageOf(error)}`);
  }
}

function isSamePath(one: PathSpec, other: PathSpec): boolean {
  return one.name === other.name && one.uri === other.uri && one.wwid === other.wwid;
}
