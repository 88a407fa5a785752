import type { Configuration } from '../../../conf/settings/configuration.js';
import type { PathSpec } from '../../../conf/stack-ini.js';
import type { BlockDevice } from '../../../core/block/block-device.js';
import type { Mapper } from '../../../core/mapper/index.js';
import { coalesced, ignore } from '../../../core/runtime/async.js';
import { allEnded, retriedLater } from '../../../core/runtime/dropped.js';
import {
  type Clock,
  type Environment,
  settlesUnlessBlocked,
  settlesWithin,
} from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import type { StateFiles } from '../../system/site/files.js';
import type { MultipathMap } from './maps/map.js';
import type { Maps } from './maps/maps.js';
import type { Partitions } from './maps/partitions.js';
import type { DiskMemory } from '../../state/index.js';
import type { FormerMonitor } from './carried-monitor.js';
import { keepsFormerWwid } from './maps/former-wwid.js';
import { loadNameFiles } from './maps/name-files.js';
import type { PathChecker } from './path-checker.js';
import { Comeback } from './paths/comeback.js';
import { PathNumbers } from './paths/device-numbers.js';
import type { CheckResult, Path } from './paths/path.js';
import type { PathSet } from './paths/path-set.js';

/** When nothing has ended for this long, what is left goes on in the background. */
const MAX_WAIT_MS = 1000;
/** A new map may wait for a slow state folder. */
const MAKING_WAIT = { stepMs: MAX_WAIT_MS, longestMs: 5000 };
/** The same after a restart, when clients wait, and a path that they were using has answered. */
const HURRIED_WAIT_MS = 60;

export interface InventoryOptions {
  mapper: Mapper;
  disks: DiskMemory;
  stateFolder: string;
  files: StateFiles;
  /** A map keeps the paths that stack.ini has dropped for as long as this holds, so that removal goes from the top down. */
  isStillNeeded: (map: BlockDevice) => boolean;
  arrays: {
    /** The paths that they have shown. */
    paths(): PathSpec[];
    /** While this holds, a path that stack.ini has dropped waits for those that may take its place. */
    isSearching(): boolean;
    /** The WWIDs of disks that are waited for without a path. Undefined while an array has yet to name its disks. */
    awaited(): string[] | undefined;
    silentBefore: (array: string) => string | undefined;
  };
}

/** What the inventory needs of the monitor. */
interface Watch {
  readonly partitions: Partitions;
  readonly paths: PathSet;
  readonly maps: Maps;
  readonly checker: PathChecker;
  readonly former: FormerMonitor;
  readonly isStopped: boolean;
  startTicking(): void;
  watch(path: Path): void;
  check(path: Path): Promise<void>;
  evict(path: Path): Promise<void>;
  schedule(map: MultipathMap, work: () => Promise<void>): Promise<void>;
  report(path: Path, error: unknown): void;
}

async function whileProgressing(clock: Clock, work: Promise<unknown>[], waitMs = MAX_WAIT_MS): Promise<void> {
  let left = work.length;
  const all = Promise.allSettled(work.map((piece) => piece.finally(() => left--)));
  for (let before = Infinity; left > 0 && left < before; await settlesWithin(clock, waitMs, all)) before = left;
}

/** Opens and retires paths until they are those that stack.ini lists and its arrays show. */
export class PathInventory {
  private readonly paths: PathSet;
  private readonly maps: Maps;
  private readonly environment: Environment;
  private numbers: PathNumbers | undefined;
  private listed: readonly PathSpec[] = [];
  /** Those and the arrays' paths, by name. */
  private wanted = new Map<string, { spec: PathSpec; number: string }>();
  private readonly retiring = new Set<Path>();
  /** First checks that nobody waits for any more. */
  private readonly late = new Set<Promise<unknown>>();
  /** Set while a dropped path waits for its successor. */
  private isSweepDue = false;
  /** How many steps that keep new maps in order are waited for. */
  private orderedSteps = 0;

  constructor(
    private readonly monitor: Watch,
    private readonly options: InventoryOptions,
  ) {
    this.paths = monitor.paths;
    this.maps = monitor.maps;
    this.environment = options.mapper.environment;
  }

  /** Reads the files that go with a configuration. It resolves with the function that makes it the wanted one. */
  async read(
    configuration: Configuration,
    specs: readonly PathSpec[],
    volumeDevices: readonly string[],
  ): Promise<() => void> {
    const { stateFolder, files } = this.options;
    const [bindings, wwids, prkeys] = await loadNameFiles(configuration, stateFolder, files, this.environment.log);
    this.numbers ??= await PathNumbers.load(files, stateFolder);
    for (const { name } of specs) this.numbers.numberOf(name);
    await this.numbers.saveIfChanged().catch((error: unknown) => this.environment.log.warn(messageOf(error)));
    return () => {
      const silentArrayBefore = this.options.arrays.silentBefore;
      this.listed = specs;
      this.want();
      this.maps.policy = {
        configuration,
        bindings,
        wwids,
        prkeys,
        volumeDevices,
        order: this.paths.listed,
        silentArrayBefore,
      };
      this.monitor.startTicking();
    };
  }

  /** Moves paths and maps toward what is wanted. It resolves when that is done, or what is left makes no progress. */
  async apply(reloadAll: boolean): Promise<void> {
    // New paths join before old ones leave, so that a map is never left without one.
    await this.adopt(reloadAll);
    await this.finish();
  }

  /** As `apply`, after the arrays' paths have changed. It undoes no command on the other paths. */
  async refresh(): Promise<void> {
    this.want();
    await this.adopt(false, []);
    await this.finish();
  }

  /** For a disk that has no path yet. */
  keepsFormerWwid(former: string, standard: string): boolean {
    return keepsFormerWwid(undefined, this.maps.policy, this.options.disks, former, standard);
  }

  /** While this holds, a check leaves the making of its map to us, so that the map does not jump the queue. */
  get isOrderingMaps(): boolean {
    return this.orderedSteps > 0;
  }

  /** Resolves once every path has had its first check. */
  async stragglers(): Promise<void> {
    await allEnded(this.late);
  }

  /** Those that wait for a table to let go of the path that had their name. */
  unopened(): PathSpec[] {
    const listed = new Set(this.paths.listed.map(({ name }) => name));
    return [...this.wanted.values()].flatMap(({ spec }) => (listed.has(spec.name) ? [] : spec));
  }

  /** Retires the paths that are no longer wanted, and opens their successors. */
  async sweep(): Promise<void> {
    const mayGo = (path: Path): boolean => !this.monitor.isStopped && this.isOutdated(path) && !this.retiring.has(path);
    const outdated = this.paths.listed.filter(mayGo);
    // One at a time, so that the others carry the load.
    const renew = async (): Promise<void> => {
      for (const path of outdated.filter(({ name }) => this.wanted.has(name))) {
        if (!mayGo(path) || !this.paths.listed.includes(path)) continue;
        await this.retire(path, true);
        await this.adopt(false, [path.name]);
      }
    };
    const { clock } = this.environment;
    await whileProgressing(clock, [renew()]);
    if (this.options.arrays.isSearching()) return;
    const dropped = this.paths.listed.filter(
      (path) => mayGo(path) && !this.wanted.has(path.name) && !this.isHeld(path),
    );
    const free = dropped.filter((path) => !this.awaitsSuccessor(path));
    this.isSweepDue = free.length < dropped.length;
    await whileProgressing(
      clock,
      free.map((path) => this.retire(path, false)),
    );
  }

  /** Saves what could not be saved, lets spared paths go, and opens the paths whose names have become free. */
  tick(): void {
    const { bindings, wwids, prkeys } = this.maps.policy;
    for (const saving of [...[bindings, wwids, prkeys].map(({ file }) => file.retry()), this.numbers!.saveIfChanged()])
      saving.catch(retriedLater);
    for (const path of this.paths.listed.filter(({ isSpared }) => isSpared)) {
      const map = this.maps.of(path);
      if (map && this.needsBlacklistedPaths(map)) continue;
      path.isSpared = false;
      this.monitor.evict(path).catch((error: unknown) => this.monitor.report(path, error));
    }
    for (const map of this.maps.list().filter((each) => this.maps.names.isNameDue(each)))
      void this.monitor.schedule(map, () => this.maps.realise(map));
    const freed = this.unopened().filter(({ name }) => !this.paths.withNumber(this.wanted.get(name)!.number));
    if (freed.length > 0 && this.retiring.size === 0) void this.adopt(false, []);
    if (this.isSweepDue) void this.sweep();
  }

  private want(): void {
    const specs = [...this.listed, ...this.options.arrays.paths()];
    this.wanted = new Map(specs.map((spec) => [spec.name, { spec, number: this.numbers!.numberOf(spec.name) }]));
  }

  private async finish(): Promise<void> {
    await this.sweep();
    const wwids = this.paths.listed.map(({ wwid }) => wwid);
    const awaited = this.options.arrays.awaited();
    if (awaited && wwids.every((wwid) => wwid !== undefined)) await this.maps.forgetAllBut([...wwids, ...awaited]);
  }

  private needsBlacklistedPaths(map: MultipathMap): boolean {
    return this.monitor.partitions.isInUse(map) && !map.paths.some((path) => !path.blacklisted && path.isUsable);
  }

  private spare(map: MultipathMap): void {
    for (const path of map.paths.filter(({ blacklisted, isSpared }) => blacklisted && !isSpared)) {
      path.isSpared = true;
      this.environment.log.warn(`${path.name}: blacklisted, but it stays for as long as ${map.label} is in use`);
    }
  }

  private isOutdated({ spec }: Path): boolean {
    const wanted = this.wanted.get(spec.name);
    return !wanted || !isSamePath(wanted.spec, spec);
  }

  private isHeld(path: Path): boolean {
    const map = this.maps.of(path);
    const device = map && this.options.mapper.withUuid(map.ref.uuid);
    return Boolean(
      device && map.paths.every((member) => this.isOutdated(member)) && this.options.isStillNeeded(device),
    );
  }

  /** Whether its map has only outdated paths, and one that may take their place has yet to answer. */
  private awaitsSuccessor(path: Path): boolean {
    const map = this.maps.of(path);
    if (!map?.paths.every((member) => this.isOutdated(member))) return false;
    const isNew = (other: Path): boolean => other.state === 'unchecked' && other.isMonitored && !this.isOutdated(other);
    return this.paths.listed.some((other) => isNew(other) && (other.wwid ?? map.wwid) === map.wwid);
  }

  /** Opens what is new, then checks and groups every wanted path, or only those named. Calls may overlap. */
  private async adopt(reloadAll: boolean, only?: string[]): Promise<void> {
    if (this.monitor.isStopped) return;
    const { paths, maps, checker, former } = this.monitor;
    const { clock } = this.environment;
    const outdated = paths.listed.filter((path) => this.isOutdated(path));
    const wasListed = new Set(paths.listed);
    const current = [...this.wanted.values()].flatMap(({ spec, number }) => this.pathFor(spec, number, outdated) ?? []);
    maps.policy.order = paths.listed = [...current, ...outdated];
    for (const path of current) path.hcil = this.numbers!.addressOf(path);
    this.numbers!.saveIfChanged().catch(retriedLater);
    const affected = current.filter((path) => !only || only.includes(path.name) || !wasListed.has(path));
    for (const path of affected) {
      Object.assign(path, { removal: undefined, disabled: false });
      if (!wasListed.has(path)) former.onOpened(path);
      checker.classify(path);
    }
    const wasMade = new Set(maps.all().filter(({ hasDevice }) => hasDevice));
    for (const map of maps.all()) {
      maps.refresh(map);
      if (!only) map.forcedPolicy = undefined;
      if (this.needsBlacklistedPaths(map)) this.spare(map);
    }
    // Names follow the order of stack.ini, not the order in which paths happen to answer.
    const named = new Map(
      affected.filter((path) => path.isMonitored && path.wwid).map((path) => [path.wwid!, path.settings]),
    );
    await Promise.all([...named].map(([wwid, settings]) => maps.names.reserveName({ wwid, settings })));

    // Paths that are in a map keep their state, so that one that hangs holds nothing up.
    const members = affected.filter((path) => maps.of(path) && path.isUsable && path.link.stalledMs === 0);
    await Promise.all([
      this.gather(affected.filter((path) => !maps.of(path))),
      whileProgressing(
        clock,
        members.map((path) => checker.updatePriority(path)),
      ),
    ]);
    await whileProgressing(
      clock,
      affected.filter((path) => path.blacklisted && !path.isSpared).map((path) => this.monitor.evict(path)),
    );
    const others = maps.all().filter((map) => !only || map.noPathRetry.awaitsSuccessor);
    const inOrder = new Set([...(only ? affected : paths.listed).flatMap((path) => maps.of(path) ?? []), ...others]);
    const realise = (map: MultipathMap): Promise<void> =>
      this.monitor.schedule(map, async () => {
        if (wasMade.has(map)) map.noPathRetry.queueingDisabled &&= map.paths.length === 0;
        map.noPathRetry.awaitsSuccessor = false;
        await maps.realise(map, reloadAll);
        await map.failback.consider(undefined);
      });
    const updates = [...inOrder].filter((map) => map.name !== undefined).map(realise);
    await this.makeInOrder(realise);
    await whileProgressing(clock, updates);
    // A map may want a name that another has given up only now.
    const displaced = only ? [] : [...inOrder].filter((map) => maps.names.isDisplaced(map));
    const rename = (map: MultipathMap): Promise<void> => this.monitor.schedule(map, () => maps.realise(map));
    if (displaced.length > 0) await whileProgressing(clock, displaced.map(rename));
    for (const path of affected) if (maps.of(path) && !path.isUsable) void this.monitor.check(path);
  }

  /** Lets paths join their maps in order, so that the first to be listed decides which disk a WWID means. */
  async gather(paths: readonly Path[]): Promise<void> {
    const { checker, former } = this.monitor;
    const { clock } = this.environment;
    const answers = new Map<Path, CheckResult | void>();
    const silent = new Set(paths);
    const comeback = new Comeback(former);
    const probes = paths.map(async (path) => {
      // The link keeps the reason why it cannot connect, and tries again.
      const state = await (path.blacklisted ? path.link.connect().catch(ignore) : checker.probe(path));
      comeback.note(path, state);
      answers.set(path, state);
      silent.delete(path);
    });
    const unanswered = (): Promise<void>[] => probes.filter((_, i) => silent.has(paths[i]!));
    // Slow paths wait for each other too. A port on standby answers first, and alone it would take the disk over.
    const admitLate = coalesced(async () => {
      if (answers.size === 0) return;
      await whileProgressing(clock, unanswered());
      await this.conclude(paths, answers);
      await this.makeInOrder((map) => this.monitor.schedule(map, () => this.maps.realise(map)));
    });
    const hurried = comeback.canServe.then(() => whileProgressing(clock, probes, HURRIED_WAIT_MS));
    await Promise.race([whileProgressing(clock, probes), hurried]);
    this.follow(unanswered().map((probe) => probe.then(admitLate)));
    for (const path of comeback.suspects()) {
      answers.delete(path);
      path.untilCheck = 1;
    }
    await this.conclude(paths, answers);
  }

  /** Acts on the answers, and empties them. The caller makes the new maps, so that each starts with all its paths. */
  private conclude(paths: readonly Path[], answers: Map<Path, CheckResult | void>): Promise<void> {
    const { monitor } = this;
    // A port on standby cannot be read, so it comes after those that can.
    const rank = (path: Path): number => Number(answers.get(path) === 'ghost');
    const inOrder = paths.toSorted((one, other) => rank(one) - rank(other));
    const work = inOrder.map(async (path) => {
      const state = answers.get(path);
      if (state && !monitor.isStopped)
        await monitor.checker.conclude(path, state, false).catch((error: unknown) => monitor.report(path, error));
    });
    answers.clear();
    this.follow(work);
    return this.inOrderedStep(whileProgressing(this.environment.clock, work));
  }

  /** New maps get their names and numbers in the order of their paths, unless one of those hangs. */
  private async makeInOrder(realise: (map: MultipathMap) => Promise<void>): Promise<void> {
    const { listed } = this.paths;
    const unmade = new Map(this.maps.all().flatMap((map) => (map.name === undefined ? [[map.wwid, map]] : [])));
    for (const map of new Set([...listed.flatMap(({ wwid }) => unmade.get(wwid!) ?? []), ...unmade.values()])) {
      if (map.name !== undefined) continue;
      const making = realise(map);
      const hangs = (): boolean =>
        listed.some(({ wwid, link }) => wwid === map.wwid && link.stalledMs > MAX_WAIT_MS / 2);
      this.follow([making]);
      await this.inOrderedStep(settlesUnlessBlocked(this.environment.clock, MAKING_WAIT, making, hangs));
    }
  }

  private follow(work: Promise<void>[]): void {
    const all: Promise<unknown> = Promise.allSettled(work).then(() => this.late.delete(all));
    this.late.add(all);
  }

  private async inOrderedStep(step: Promise<unknown>): Promise<void> {
    this.orderedSteps++;
    await step.finally(() => this.orderedSteps--);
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
      return void this.environment.log.warn(`${spec.name}: a table still uses its old uri; remove that device`);
    path.link.keepsFormerWwid = (former, standard) =>
      keepsFormerWwid(path.spec.wwid, this.maps.policy, this.options.disks, former, standard);
    this.monitor.watch(path);
    return path;
  }

  private async retire(path: Path, returns: boolean): Promise<void> {
    const map = this.maps.of(path);
    path.removal = 'deleted';
    this.retiring.add(path);
    this.maps.policy.order = this.paths.listed = this.paths.listed.filter((other) => other !== path);
    // Requests wait for the path's successor, even if it was the only one.
    await map?.turn
      .run(() => this.maps.leave(path, map, returns))
      .catch((error: unknown) => this.monitor.report(path, error));
    this.retiring.delete(path);
    await this.paths.release(path);
    // A later configuration may have listed it again.
    if (this.paths.listed.includes(path)) void this.monitor.check(path);
  }
}

function isSamePath(one: PathSpec, other: PathSpec): boolean {
  return one.name === other.name && one.uri === other.uri && one.wwid === other.wwid;
}
