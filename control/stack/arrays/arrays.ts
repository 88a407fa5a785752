import { type ArraySpec, type PathSpec, type Stack, VALID_WWID } from '../../../conf/stack-ini.js';
import { ConfigError } from '../../../conf/text/diagnostic.js';
import { Mutex } from '../../../core/runtime/async.js';
import { allEnded } from '../../../core/runtime/dropped.js';
import { type Environment, settlesWithin, type Timer } from '../../../core/runtime/environment.js';
import { messageOf } from '../../../core/runtime/errors.js';
import { invariant } from '../../../core/runtime/invariant.js';
import { type Portal, uriOfDisk } from '../../../core/transports/index.js';
import type { Monitor } from '../../multipath/monitor/index.js';
import type { FoundPath, FoundPaths, FoundRecord } from '../../state/index.js';
import { listNames } from '../../system/text/outages.js';
import type { StatusItem } from '../../system/text/status.js';
import { type Disk, disksOf, without, withShown } from './plan.js';
import { Ports } from './ports.js';
import { arrayItem, type Findings } from './report.js';

const TICK_MS = 1000;
/** New targets are announced to nobody. */
const RESCAN_MS = 30_000;
/** The ports that answer within this time get their names and maps in the order of stack.ini. */
const ORDER_MS = 1000;
/** A target that starts may answer before it has its LUNs. */
const LOST_MS = 3000;

export interface ArraysOptions {
  monitor: Monitor;
  records: FoundPaths;
  environment: Environment;
  portalFor: (text: string, folder: string) => Portal;
  /** Whether a client, a table or a volume uses the disk with this WWID, or waits for it. */
  isNeeded: (wwid: string) => boolean;
}

/** Keeps the recorded paths in line with what the arrays show. */
export class Arrays {
  private readonly ports: Ports;
  private specs: readonly ArraySpec[] = [];
  private ownNames: ReadonlySet<string> = new Set();
  private readonly turn = new Mutex();
  /** Counts the changes of portals, and those of them that a scan has followed. */
  private described = 0;
  private searched = 0;
  private scans = 0;
  private scannedAt = 0;
  private holds = 0;
  private isStopped = false;
  private ticker: Timer | undefined;
  /** Set while a review has something left to do that no port will tell of. */
  private isDue = false;
  private unsaved: string | undefined;
  private lostSince = new Map<string, number>();
  /** The WWIDs of maps that have lost their last paths while they were in use. */
  private readonly bare = new Set<string>();
  private readonly refreshes = new Set<Promise<void>>();
  private signs = new Map<string, number>();

  constructor(private readonly options: ArraysOptions) {
    const { monitor, environment, portalFor } = options;
    this.ports = new Ports({
      environment,
      portalFor,
      keepsFormerWwid: (former, standard) => monitor.inventory.keepsFormerWwid(former, standard),
      paths: () => this.recorded,
      onChange: () => void (this.holds === 0 && this.review(false)),
    });
  }

  /** New portals have yet to be asked, so a path that stack.ini has dropped may be about to get a successor. */
  get isSearching(): boolean {
    return this.searched < this.described;
  }

  /** Whether each portal has said what lies behind it. */
  get isComplete(): boolean {
    return !this.isSearching && [...this.ports.portals.values()].every(({ hasAnswered }) => hasAnswered);
  }

  /** An earlier array than this one that has yet to say which disks it has. */
  silentBefore(name: string): string | undefined {
    const { portals, watched } = this.ports;
    const hasPaths = new Set(this.recorded.map(({ route }) => watched.get(route)?.array));
    const isSilent = (array: ArraySpec): boolean => {
      const ports = [...watched.values()].filter((port) => port.array === array);
      if (ports.length > 0) return !ports.some(({ watch }) => watch.shown);
      return ![...portals.values()].some((portal) => portal.array === array && portal.hasAnswered);
    };
    const earlier = this.specs.slice(
      0,
      Math.max(
        0,
        this.specs.findIndex((array) => array.name === name),
      ),
    );
    return earlier.find((array) => !hasPaths.has(array) && isSilent(array))?.name;
  }

  /** Throws if stack.ini gives a path of its own the name of one that an array has shown. */
  requireFreeNames({
    paths,
    arrays,
  }: {
    paths: readonly Pick<PathSpec, 'name' | 'place'>[];
    arrays: readonly unknown[];
  }): void {
    if (arrays.length === 0 && this.ports.watched.size === 0) return;
    const found = new Map(this.recorded.map((path) => [path.name, path]));
    const clashes = paths.filter(({ name }) => found.has(name) && !this.ownNames.has(name));
    if (clashes.length === 0) return;
    throw ConfigError.of(
      clashes.map(({ name, place }) => ({
        ...place,
        severity: 'error',
        code: 'duplicate',
        cause: `${name} is the name of LUN ${found.get(name)!.lun} of ${found.get(name)!.route}`,
        fix: 'give this path another name',
      })),
    );
  }

  describe({ arrays, paths }: Stack): void {
    this.specs = arrays;
    this.ownNames = new Set(paths.map(({ name }) => name));
    if (this.ports.describe(arrays)) this.described++;
    if (arrays.length > 0) this.ticker ??= this.options.environment.clock.after(TICK_MS, this.tick);
  }

  /** For the monitor, in the order of the arrays. */
  paths(): PathSpec[] {
    const rankOf = ({ route }: FoundPath): number =>
      this.specs.indexOf(this.ports.watched.get(route)?.array as ArraySpec);
    const inOrder = this.recorded.sort((one, other) => rankOf(one) - rankOf(other));
    return inOrder.flatMap(({ name, route, lun, wwid, vendor, product }) => {
      const port = this.ports.watched.get(route);
      if (!port || this.ownNames.has(name)) return [];
      const { place, timeout, name: array } = port.array;
      const stated = { ...(VALID_WWID.test(wwid) && { wwid }), ...(vendor && { vendor }), ...(product && { product }) };
      return { name, array, place, uri: uriOfDisk(port.watch.route, lun), ...stated, ...(timeout && { timeout }) };
    });
  }

  /**
   * Asks every array for its disks. `soon` resolves once those that answer promptly have their maps, and `done` once all
   * have. With `prunes`, a disk also loses each single path that is missing.
   */
  scan(prunes = false): { soon: Promise<void>; done: Promise<void> } {
    const { described, ports } = this;
    if (ports.portals.size + ports.watched.size === 0) return { soon: Promise.resolve(), done: Promise.resolve() };
    const { clock } = this.options.environment;
    this.scans++;
    this.holds++;
    const asking = ports.scan();
    const ending = async (): Promise<void> => {
      await asking;
      this.scans--;
      this.scannedAt = clock.now();
      const wasSearching = this.isSearching;
      await this.review(prunes, described);
      if (wasSearching) this.refresh();
      await allEnded(this.refreshes);
    };
    const done = ending();
    const soon = settlesWithin(clock, ORDER_MS, asking).then((isDone) => {
      this.holds--;
      return isDone ? done : this.review(false);
    });
    return { soon, done };
  }

  findings(): Findings[] {
    const disks = [...disksOf(this.recorded, this.ports).values()];
    return this.specs.map((array) => {
      const isOurs = ({ path }: Disk['paths'][number]): boolean => this.ports.watched.get(path.route)!.array === array;
      return {
        array,
        portals: [...this.ports.portals.values()].filter((portal) => portal.array === array),
        ports: new Map([...this.ports.watched].filter(([, port]) => port.array === array)),
        disks: disks.filter(({ paths }) => paths.some(isOurs)),
        unsaved: this.unsaved,
      };
    });
  }

  status(): StatusItem[] {
    return this.findings().map((findings) => arrayItem(findings, this.options.monitor));
  }

  stop(): void {
    this.isStopped = true;
    this.ticker?.cancel();
    this.ports.close();
  }

  private get recorded(): FoundPath[] {
    return this.options.records.current.paths.filter(({ isGone }) => !isGone);
  }

  private readonly tick = (): void => {
    this.ticker = this.options.environment.clock.after(TICK_MS, this.tick);
    const { ports } = this;
    this.removeBareMaps();
    if (ports.portals.size + ports.watched.size === 0) return;
    this.followNotices();
    if (this.isDue && !this.turn.isLocked) void this.review(false);
    if (this.scans > 0) return;
    if (this.options.environment.clock.now() - this.scannedAt >= RESCAN_MS) return void this.scan();
    this.scans++;
    void ports.retry().then((isBack) => {
      this.scans--;
      if (isBack) this.scan();
    });
  };

  /** It never rejects. `searched` says which portals have been asked. */
  private async review(prunes: boolean, searched = 0): Promise<void> {
    const { records, environment } = this.options;
    const hasChanged = await this.turn.run(async () => {
      if (this.isStopped) return false;
      const before = records.current;
      const grown = withShown(before, this.ports, this.ownNames);
      const leaving = this.leaving(grown, prunes, Math.max(searched, this.searched) < this.described);
      const next = without(grown, leaving);
      const isSame = JSON.stringify(next) === JSON.stringify(before);
      invariant(new Set(next.paths.map(({ name }) => name)).size === next.paths.length, 'two paths have one name');
      try {
        if (!isSame) await records.replace(next);
        this.unsaved = undefined;
      } catch (error) {
        if (this.unsaved === undefined) environment.log.warn(`the arrays' disks have changed, but ${messageOf(error)}`);
        this.unsaved = messageOf(error);
        this.isDue = true;
        return false;
      } finally {
        this.searched = Math.max(this.searched, searched);
      }
      this.tell(before, next);
      for (const { wwid } of leaving) this.bare.add(wwid);
      this.ports.tidy();
      return !isSame;
    });
    if (hasChanged) this.refresh();
    await allEnded(this.refreshes);
  }

  private refresh(): void {
    const { monitor, environment } = this.options;
    const refreshing = monitor.inventory
      .refresh()
      .catch((error: unknown) => environment.log.warn(messageOf(error)))
      .finally(() => this.refreshes.delete(refreshing));
    this.refreshes.add(refreshing);
  }

  private leaving({ paths }: FoundRecord, prunes: boolean, isSearching: boolean): Set<FoundPath> {
    const { isNeeded, environment } = this.options;
    const now = environment.clock.now();
    const leaving = new Set<FoundPath>();
    const lostSince = new Map<string, number>();
    this.isDue = false;
    for (const [key, disk] of disksOf(paths, this.ports)) {
      if (disk.isLost) lostSince.set(key, this.lostSince.get(key) ?? now);
      const isLost = disk.isLost && (prunes || now - lostSince.get(key)! >= LOST_MS);
      for (const { path, sighting } of disk.paths) {
        const isDropped = sighting === 'unlisted' ? !isSearching : sighting === 'missing' && prunes;
        const mayGo = (isDropped || isLost) && (disk.isShown || !isNeeded(disk.wwid));
        if (sighting === 'replaced' || mayGo) leaving.add(path);
        else this.isDue ||= disk.isLost || sighting === 'unlisted';
      }
    }
    this.lostSince = lostSince;
    return leaving;
  }

  private tell(before: FoundRecord, next: FoundRecord): void {
    const namesIn = ({ paths }: FoundRecord): Set<string> =>
      new Set(paths.filter(({ isGone }) => !isGone).map(({ name }) => name));
    const say = (what: string, having: Set<string>, lacking: Set<string>): void => {
      const changed = next.paths.filter(({ name }) => having.has(name) && !lacking.has(name));
      for (const route of new Set(changed.map((path) => path.route))) {
        const luns = changed.filter((path) => path.route === route).map(({ lun, name }) => `LUN ${lun} (${name})`);
        this.options.environment.log.info(
          `array ${this.ports.watched.get(route)?.array.name}: ${route} ${what} ${listNames(luns)}`,
        );
      }
    };
    say('no longer has', namesIn(before), namesIn(next));
    say('has', namesIn(next), namesIn(before));
  }

  /** A path checks its disk again when the array says that its LUNs have changed, and fails if its own has. */
  private followNotices(): void {
    const routes = new Map(this.recorded.map(({ name, route }) => [name, route]));
    const signs = new Map<string, number>();
    for (const { name, link } of this.options.monitor.paths.listed) {
      const route = routes.get(name);
      if (route === undefined || link.generation === 0) continue;
      const sign = 2 * link.generation + Number(!link.isConnected);
      if (sign !== (this.signs.get(name) ?? 2)) this.ports.watched.get(route)?.watch.doubt();
      signs.set(name, sign);
    }
    this.signs = signs;
  }

  private removeBareMaps(): void {
    const { monitor } = this.options;
    for (const wwid of this.bare) {
      const map = monitor.maps.find(wwid);
      if (!map || this.recorded.some((path) => path.wwid === wwid)) this.bare.delete(wwid);
      else if (map.paths.length === 0 && !monitor.partitions.isInUse(map))
        void monitor.schedule(map, async () => {
          if (map.paths.length === 0 && map.name !== undefined && !map.isReplaced) await monitor.maps.remove(map);
          this.bare.delete(wwid);
        });
    }
  }
}
