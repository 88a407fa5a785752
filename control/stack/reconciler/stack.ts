import type { KeySpec } from '../../../conf/stack-ini.js';
import { clipped } from '../../../conf/text/diagnostic.js';
import { type MappedDevice, Mapper, type Succession } from '../../../core/mapper/index.js';
import type { Endpoint } from '../../../core/protocols/initiator/connection.js';
import { deferred, Mutex } from '../../../core/runtime/async.js';
import { savedLater } from '../../../core/runtime/dropped.js';
import {
  type Environment,
  settlesUnlessBlocked,
  settlesWithin,
  sleep,
  type Timer,
} from '../../../core/runtime/environment.js';
import { messageOf, StackError } from '../../../core/runtime/errors.js';
import { isDiskDevice, splitDiskName } from '../../../core/target-api/disk-names.js';
import { TARGET_TYPES } from '../../../core/targets/index.js';
import { type Portal, portalFor } from '../../../core/transports/index.js';
import { DeviceMapper } from '../../ioctl/client/client.js';
import { dispatch } from '../../ioctl/server/dispatch.js';
import { Monitor } from '../../multipath/monitor/index.js';
import { type Host, pathsMeant } from '../../multipath/multipathd/actions.js';
import type { ToolReply } from '../../multipath/multipathd/protocol.js';
import { isFault, readSetup, requireNoNewFault, type Setup } from '../../system/site/config-files.js';
import { hostFiles, type StateFiles } from '../../system/site/files.js';
import type { Folder } from '../../system/site/folder.js';
import { readKey } from '../../system/site/keys.js';
import { describeChanges } from '../../system/site/setup-changes.js';
import { DiskMemory, MAPPED_PREFIX } from '../../state/index.js';
import type { Status, StatusItem } from '../../system/text/status.js';
import { Arrays, rescanReport } from '../arrays/index.js';
import { accept } from './accept.js';
import { type CarriedStack, carryStack, restoreUnfinished } from './carried-stack.js';
import { evict } from './eviction.js';
import { memorySizeFor } from '../../system/host/memory-size.js';
import { NamedDisks } from './named-disks.js';
import type { RetryLoop } from './retry-loop.js';
import { Records, wwidIn } from './records.js';
import { Restorer } from './restorer.js';
import { readStatus } from './survey.js';
import { Volumes } from './volumes.js';

const QUEUE_GRACE_MS = 10_000;
const GRACE_POLL_MS = 100;
const SETTLE_POLL_MS = 2;
/** How long a device that was to go with its last user waits for that client. QEMU tries again every 16 s. */
const RECONNECT_MS = 20_000;
const TICK_MS = 1000;
const SILENCE_POLL_MS = 50;
/** Maps get the first minors, unless their paths take longer than this. */
const MAPS_FIRST_MS = 250;
/** How long a start waits for paths that neither answer nor refuse. */
const SILENT_PATHS_MS = 10_000;
/** A map that queues for its paths does not answer the read of its partition table. */
const PARTITIONS_WAIT = { stepMs: 1000, longestMs: 5000 };
/** For work that hangs where we cannot see why, as on a network file system. */
const LONGEST_WAIT_MS = { start: 60_000, reconfigure: 5000, stop: 10_000 };

export interface StackOptions {
  folder: Folder;
  environment: Environment;
  /** Told of each configuration before it is applied. If it rejects, the configuration is refused. */
  onSetup?: (setup: Setup) => void | Promise<void>;
  /** What else a status should list. */
  services?: () => StatusItem[];
  /** What the last daemon left, and where to leave things for the next. */
  succession?: Succession;
  /** Set after a restart. */
  carried?: CarriedStack | undefined;
  /** Answers the request of "dmstack restart". */
  restart?: (request: string) => Promise<unknown>;
  /** These four are for a simulator. */
  endpointFor?: (uri: string) => Endpoint;
  portalFor?: (text: string, folder: string) => Portal;
  files?: StateFiles;
  readSetup?: () => Promise<Setup>;
}

/**
 * Everything that a daemon runs, without its sockets.
 *
 * The two files and the records say what should exist. Each path, map, volume and saved device moves toward that by
 * itself. This class only tells them when something has changed, and waits for those that are making progress.
 */
export class Stack implements Host {
  readonly mapper: Mapper;
  readonly dm: DeviceMapper;
  readonly monitor: Monitor;
  readonly arrays: Arrays;
  readonly records: Records;
  readonly restorer: Restorer;
  readonly volumes: Volumes;
  readonly namedDisks: NamedDisks;
  forceQueueing = false;
  /** The files as they were last accepted. */
  setup: Setup | undefined;
  /** Why the files were last refused, until they are accepted. */
  refusal: string | undefined;
  private readonly stopping = deferred();
  /** Never held while a path or a device is waited for. */
  private readonly reading = new Mutex();
  private state: 'starting' | 'running' | 'stopping' = 'starting';
  private reconfigures = 0;
  private volumesMayStart = false;
  private kicking: Promise<void> | undefined;
  private toCarry: CarriedStack | undefined;
  private multipathdToCarry: CarriedStack['multipathd'] | undefined;
  private silenceTimer: Timer | undefined;
  private ticker: Timer | undefined;

  constructor(private readonly options: StackOptions) {
    const { folder, environment, files = hostFiles } = options;
    const mapper = (this.mapper = new Mapper(
      environment,
      TARGET_TYPES,
      {
        replayBytes: 0,
        indexWindow: (name) => this.volumes.indexWindow(name),
        keyNamed: (name, bytes) => this.keyAmong(this.setup?.stack.keys ?? [], name, bytes),
        hasFenced: (name) => this.volumes.byName.get(name)?.reservation.hasFenced ?? false,
      },
      options.succession,
    ));
    const { registry } = mapper;
    for (const [name, device] of options.carried?.devices ?? []) mapper.former.set(name, device);
    this.forceQueueing = options.carried?.multipathd.forceQueueing ?? false;
    if (options.endpointFor) registry.endpointFor = options.endpointFor;
    const caller = { gone: this.stopping.promise };
    const dm = (this.dm = new DeviceMapper(
      { exchange: (frame) => dispatch(mapper, frame, caller) },
      () => folder.config,
    ));
    const disks = new DiskMemory(folder.state, files, environment);
    const monitor = (this.monitor = new Monitor({
      mapper,
      dm,
      files,
      disks,
      stateFolder: folder.state,
      endpointFor: (uri) => registry.endpointFor(uri, folder.config),
      isPending: (uuid) => [...this.records.tables.pending].some(({ waiting }) => waiting?.uuid === uuid),
      carried: options.carried?.multipathd.monitor,
      isStillNeeded: (device) => this.volumes.isLeavingFrom(device),
      arrays: {
        paths: () => this.arrays.paths(),
        silentBefore: (array) => this.arrays.silentBefore(array),
        isSearching: () => this.arrays.isSearching,
        awaited: () => (this.arrays.isComplete ? this.records.awaitedWwids() : undefined),
      },
    }));
    const records = (mapper.persistence = this.records = new Records(folder.state, files, disks, this));
    this.arrays = new Arrays({
      monitor,
      environment,
      records: records.foundPaths,
      portalFor: options.portalFor ?? portalFor,
      isNeeded: (wwid) => this.isNeeded(wwid),
    });
    mapper.provider = this.namedDisks = new NamedDisks({
      mapper,
      awaitedUuids: () => records.tables.awaitedLowers().flatMap(({ uuid }) => uuid ?? []),
      evict: this.evict,
      isShared: ({ name }) => this.setup?.stack.shared?.has(name) ?? false,
      hasSection: (name) =>
        [this.setup?.stack.access, this.setup?.stack.limits].some((sections) => sections?.has(name)),
      listedVolumes: () => this.setup?.stack.volumes.map(({ name }) => name) ?? [],
    });
    this.restorer = new Restorer(mapper, records.tables, records.systemIds, new Set(options.carried?.degraded));
    const isAwaited = (name: string): boolean => records.tables.isAwaited({ name, uuid: '' });
    const site = { mapper, monitor, folder: folder.config, reservations: records.reservations, evict: this.evict };
    this.volumes = new Volumes({ ...site, records: records.volumes, isAwaited }, () => {
      void monitor.inventory.sweep();
    });
  }

  /** Resolves when a command asks the daemon to stop. */
  get stopRequested(): Promise<void> {
    return this.stopping.promise;
  }

  /** From `ready` until a stop. */
  get isRunning(): boolean {
    return this.state === 'running';
  }

  /** Resolves once all that can exist does. */
  async start(setup: Setup): Promise<void> {
    await (
      await this.begin(setup)
    ).ready;
  }

  /** Resolves as soon as commands can be answered. */
  begin(setup: Setup): Promise<{ ready: Promise<void> }> {
    const { mapper, monitor } = this;
    const { clock } = mapper.environment;
    const { carried, succession } = this.options;
    const converge = async (): Promise<void> => {
      const maps = monitor.inventory.apply(false);
      const isFirstScan = this.arrays.paths().length === 0;
      const scan = this.arrays.scan();
      this.restorer.start();
      if (!carried) await settlesWithin(clock, MAPS_FIRST_MS, maps);
      this.volumesMayStart = true;
      this.kick();
      await maps;
      if (setup.stack.arrays.length > 0)
        await settlesWithin(clock, SILENT_PATHS_MS, isFirstScan ? scan.done : scan.soon);
      await settlesWithin(clock, SILENT_PATHS_MS, monitor.inventory.stragglers());
      await this.untilPartitioned();
      await this.settle(LONGEST_WAIT_MS.start);
      if (carried)
        await settlesWithin(clock, LONGEST_WAIT_MS.reconfigure, restoreUnfinished(mapper, carried.unfinished));
      if (this.state !== 'starting') return;
      this.state = 'running';
      this.tick();
    };
    return this.reading.run(async () => {
      await this.records.load(succession?.isSameBoot ? RECONNECT_MS : 0, carried?.records);
      await this.describe(setup);
      monitor.onCapacity = () => this.kick();
      mapper.subscribe(
        (event) => event && event.action !== 'add' && event.variables.DM_ACTION !== 'PATH_FAILED' && this.kick(),
      );
      return { ready: converge() };
    });
  }

  reconfigure(reloadAll: boolean): Promise<{ applied: Promise<void> }> {
    const converge = async (): Promise<void> => {
      const maps = this.monitor.inventory.apply(reloadAll);
      const scan = this.arrays.scan();
      this.kick();
      await maps;
      await scan.soon;
      await this.untilPartitioned();
      await this.settle(LONGEST_WAIT_MS.reconfigure);
      const failure = this.volumes.failure();
      if (failure) throw failure;
    };
    return this.reading.run(async () => {
      if (this.state === 'stopping') throw new StackError('ESHUTDOWN', 'the daemon is stopping');
      const { log } = this.mapper.environment;
      const title = `reconfigure ${++this.reconfigures}`;
      try {
        const setup = await (this.options.readSetup?.() ?? readSetup(this.options.folder));
        requireNoNewFault(this.setup!, setup);
        const changes = describeChanges(this.setup!, setup);
        await this.describe(setup);
        this.monitor.former.forget();
        log.info(`${title}: ${changes}`);
        this.refusal = undefined;
      } catch (error) {
        this.refusal = messageOf(error);
        log.warn(`${title}: refused, so nothing has changed: ${this.refusal}`);
        throw error;
      }
      return { applied: converge() };
    });
  }

  /** Something has changed, so whatever waits tries again. */
  kick(): void {
    this.kicking ??= this.mapper.environment.clock.yield().then(() => {
      this.kicking = undefined;
      this.restorer.kick();
      this.namedDisks.kick();
      if (this.volumesMayStart) this.volumes.kick();
    });
  }

  status(): Status {
    return readStatus(this, [
      ...this.arrays.status(),
      ...this.namedDisks.status(),
      ...(this.options.services?.() ?? []),
    ]);
  }

  async rescan(): Promise<ToolReply> {
    const { arrays, monitor } = this;
    const { clock } = this.mapper.environment;
    const before = monitor.maps.list().map(({ label }) => label);
    await arrays.scan(true).done;
    // A port may have told of a new disk a moment earlier, so that its map is still being made.
    const down = monitor.paths.listed.filter(({ spec, state }) => spec.array !== undefined && state === 'down');
    const checks = [monitor.inventory.stragglers(), ...down.map((path) => monitor.check(path))];
    await settlesWithin(clock, SILENT_PATHS_MS, Promise.all(checks));
    await this.untilPartitioned();
    await this.settle(LONGEST_WAIT_MS.reconfigure);
    if (this.state === 'stopping') throw new StackError('ESHUTDOWN', 'the daemon is stopping');
    return rescanReport(arrays.findings(), monitor, before);
  }

  async accept(name: string): Promise<void> {
    await accept(this, name);
    await this.settle(LONGEST_WAIT_MS.reconfigure);
  }

  async takeover(name: string, holderIsOff: boolean): Promise<void> {
    if (this.state === 'stopping') throw new StackError('ESHUTDOWN', 'the daemon is stopping');
    await this.volumes.takeover(name, { holderIsOff });
    await this.settle(LONGEST_WAIT_MS.reconfigure);
  }

  /** The caller wipes it. */
  async keyAmong(keys: readonly KeySpec[], name: string, bytes: number): Promise<Buffer | undefined> {
    const spec = keys.find((key) => key.name === name);
    return spec && readKey(spec, bytes, this.options.folder.config);
  }

  requestStop(): void {
    this.stopping.resolve();
  }

  async restart(request: string): Promise<unknown> {
    if (!this.options.restart) throw new StackError('ENOTSUP', 'this daemon runs inside another program; restart that');
    return this.options.restart(request);
  }

  /** As `beginStop`, but `close` then lets go of no lease and no reservation. */
  beginRestart(): Promise<void> {
    this.mapper.contract.isRestarting = true;
    // A stop changes what is queued, and which paths work.
    this.multipathdToCarry = { monitor: this.monitor.carry(), forceQueueing: this.forceQueueing };
    this.abandonSilentPaths();
    return this.beginStop();
  }

  /** The devices as they were before they began to close. Call after `beginRestart`. */
  carry(): CarriedStack {
    return (this.toCarry ??= {
      ...carryStack(this.mapper, this.records.tables, (name, uuid) => this.isAwaited(name, uuid)),
      multipathd: this.multipathdToCarry!,
    });
  }

  /** Ends every wait, so that clients' requests finish. */
  async beginStop(): Promise<void> {
    const { monitor, mapper } = this;
    const { clock } = mapper.environment;
    const keepsQueueing =
      this.state === 'running' &&
      !mapper.contract.isRestarting &&
      (this.forceQueueing || monitor.maps.policy.configuration.defaults.get('queue_without_daemon')?.text === 'yes');
    this.state = 'stopping';
    this.ticker?.cancel();
    await this.reading.run(async () => undefined);
    this.arrays.stop();
    for (const retryLoop of this.retryLoops()) void retryLoop.stop();
    const deadline = clock.now() + (keepsQueueing ? QUEUE_GRACE_MS : 0);
    while (clock.now() < deadline && monitor.maps.list().some((map) => map.queueing && map.activeCount === 0))
      await sleep(clock, GRACE_POLL_MS);
    monitor.stop();
    mapper.stopWaiting();
    this.records.loops.stopWaiting();
  }

  /** Resolves with whether everything was flushed. */
  async close(): Promise<boolean> {
    const { mapper, monitor, records } = this;
    const attempts = Promise.all(this.retryLoops().map((retryLoop) => retryLoop.stop()));
    await settlesWithin(mapper.environment.clock, LONGEST_WAIT_MS.stop, attempts);
    await records.tables.folder.saveStale().catch(savedLater);
    const { isRestarting } = mapper.contract;
    const flushed = [await mapper.close(() => isRestarting && this.carry()), await records.loops.close()].every(
      Boolean,
    );
    const leaving = isRestarting ? this.volumes.handOn() : this.volumes.release();
    await settlesWithin(mapper.environment.clock, LONGEST_WAIT_MS.stop, leaving);
    await monitor.close();
    this.silenceTimer?.cancel();
    await Promise.all(records.folders.map((folder) => folder.close()));
    return flushed;
  }

  private retryLoops(): RetryLoop[] {
    return [
      ...this.records.loops.retryLoops(),
      ...this.restorer.all(),
      ...this.volumes.all(),
      ...this.namedDisks.retryLoops(),
    ];
  }

  /** Makes the setup what should exist. */
  private async describe(setup: Setup): Promise<void> {
    const { configuration, stack, warnings } = setup;
    this.arrays.requireFreeNames(stack);
    const useFiles = await this.monitor.inventory.read(
      configuration,
      stack.paths,
      stack.volumes.map(({ device }) => device),
    );
    await this.options.onSetup?.(setup);
    for (const warning of warnings) {
      const { file, line, column, cause, linux, fix } = warning;
      const outcome = isFault(warning) ? ` (as on Linux: ${linux})` : '';
      this.mapper.environment.log.warn(`${file}:${line}:${column}: ${clipped(cause + outcome)}; ${clipped(fix)}`);
    }
    this.mapper.tuning.replayBytes = stack.replayBytes;
    this.mapper.contract.memory.budget.resize(memorySizeFor(stack));
    this.setup = setup;
    this.arrays.describe(stack);
    useFiles();
    this.volumes.describe(stack.volumes);
  }

  /** Whether a device that is not there will come by itself, once what it lies on does. */
  private isAwaited(name: string, uuid: string): boolean {
    const { mapper, monitor, volumes, records } = this;
    if (volumes.byName.get(name)?.life.is('awaited') || records.tables.waitingNamed(name)) return true;
    const wwid = wwidIn(uuid);
    if (wwid !== undefined) return monitor.expects(wwid) && (monitor.maps.find(wwid)?.device?.suspended ?? true);
    const [volume] = (isDiskDevice({ uuid }) && splitDiskName(name)) || [];
    if (volume === undefined) return false;
    return mapper.named(volume)?.isDormant ?? this.isAwaited(volume, '');
  }

  private isNeeded(wwid: string): boolean {
    const { monitor, volumes, records } = this;
    const map = monitor.maps.find(wwid);
    if ((map && monitor.partitions.isInUse(map)) || records.awaitedWwids().includes(wwid)) return true;
    const devices = [...volumes.byName.values()].map(({ spec }) => spec.device.replace(MAPPED_PREFIX, ''));
    return devices.some((device) => pathsMeant(this, device).some((path) => path.wwid === wwid));
  }

  private async untilPartitioned(): Promise<void> {
    const { mapper, monitor } = this;
    const isBlocked = (): boolean => monitor.maps.list().some(({ device }) => device?.obstacle);
    await settlesUnlessBlocked(mapper.environment.clock, PARTITIONS_WAIT, monitor.partitioned(), isBlocked);
  }

  private async settle(limitMs: number): Promise<void> {
    const { clock } = this.mapper.environment;
    const isBusy = (): boolean => this.kicking !== undefined || this.retryLoops().some((retryLoop) => retryLoop.isBusy);
    this.kick();
    await this.kicking;
    for (const deadline = clock.now() + limitMs; isBusy() && this.state !== 'stopping' && clock.now() < deadline;)
      await sleep(clock, SETTLE_POLL_MS);
    await this.records.volumes.folder.saveStale().catch(savedLater);
  }

  private readonly evict = async (device: MappedDevice): Promise<void> => {
    await evict(this.mapper, this.records.tables, this.volumes, device);
    if (this.state !== 'stopping') this.restorer.start();
    this.kick();
  };

  private readonly abandonSilentPaths = (): void => {
    this.silenceTimer = this.mapper.environment.clock.after(SILENCE_POLL_MS, this.abandonSilentPaths);
    this.monitor.abandonSilentPaths();
  };

  private readonly tick = (): void => {
    this.ticker = this.mapper.environment.clock.after(TICK_MS, this.tick);
    this.mapper.registry.probeReadOnly();
    this.volumes.kickReadOnly();
    this.volumes.checkReservations();
    this.restorer.report();
    this.restorer.learnSystemIds();
    this.volumes.report();
    this.namedDisks.tick();
    this.mapper.finishDeferredRemovals();
    this.records.loops.detachUnused();
    this.records.loops.checkFiles();
  };
}
