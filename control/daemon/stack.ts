import { formatDiagnostic } from '../../conf/diagnostic.js';
import { coalesced, deferred, ignore, Mutex } from '../../core/async.js';
import { type Environment, sleep } from '../../core/environment.js';
import { messageOf } from '../../core/errors.js';
import type { MappedDevice } from '../../core/mapper/mapped-device.js';
import { Mapper } from '../../core/mapper/mapper.js';
import { TARGET_TYPES } from '../../core/targets/index.js';
import type { Endpoint } from '../../core/transports/connection.js';
import { endpointFor } from '../../core/transports/endpoints.js';
import { readSetup, type Setup } from '../config-files.js';
import type { Folder } from '../folder.js';
import { DeviceMapper } from '../ioctl/client.js';
import { dispatch } from '../ioctl/dispatch.js';
import { Monitor } from '../monitor/monitor.js';
import type { Host } from '../multipathd/actions.js';
import { SavedTables } from './saved-tables.js';
import { Volumes } from './volumes.js';

const QUEUE_GRACE_MS = 10_000;
const GRACE_POLL_MS = 100;

export interface StackOptions {
  folder: Folder;
  environment: Environment;
  /** Told of each configuration before it is applied. */
  onSetup?: (setup: Setup) => void | Promise<void>;
  /** For a simulator. */
  endpointFor?: (uri: string) => Endpoint;
}

/** Everything that a daemon runs, without its sockets. */
export class Stack implements Host {
  readonly mapper: Mapper;
  readonly dm: DeviceMapper;
  readonly monitor: Monitor;
  readonly savedTables: SavedTables;
  forceQueueing = false;
  private readonly volumes: Volumes;
  private readonly stopping = deferred();
  private readonly configuring = new Mutex();
  private readonly building = new Mutex();
  private state: 'starting' | 'running' | 'stopping' = 'starting';
  private lastFailure: string | void = undefined;

  constructor(private readonly options: StackOptions) {
    const { folder, environment } = options;
    const mapper = (this.mapper = new Mapper(environment, TARGET_TYPES, {
      replayBytes: 0,
      indexWindow: (name) => this.volumes.indexWindow(name),
    }));
    const caller = { gone: this.stopping.promise };
    const dm = (this.dm = new DeviceMapper(
      { exchange: (frame) => dispatch(mapper, frame, caller) },
      () => folder.config,
    ));
    const endpoints = options.endpointFor ?? ((uri: string) => endpointFor(uri, folder.config, mapper.registry.files));
    this.monitor = new Monitor({ mapper, dm, stateFolder: folder.state, endpointFor: endpoints });
    this.volumes = new Volumes(mapper, dm, this.monitor, folder.config);
    const isManaged = (device: MappedDevice): boolean =>
      this.volumes.owns(device) || this.monitor.maps.withUuid(device.uuid)?.name !== undefined;
    this.savedTables = new SavedTables(folder.state, mapper, dm, isManaged);
    mapper.save = this.savedTables.save;
  }

  /** Resolves when a command asks the daemon to stop. */
  get stopRequested(): Promise<void> {
    return this.stopping.promise;
  }

  async start(setup: Setup): Promise<void> {
    await this.savedTables.load();
    await this.apply(setup, false);
    this.state = 'running';
    this.monitor.onCapacity = () => void this.buildLater();
    this.mapper.subscribe((event) => {
      if (event?.action === 'change' && !event.variables.DM_ACTION) void this.buildLater();
      if (event?.action === 'remove') this.savedTables.save(event.device).catch(ignore);
    });
    void this.buildLater();
  }

  async reconfigure(reloadAll: boolean): Promise<{ applied: Promise<void> }> {
    const setup = await readSetup(this.options.folder);
    return {
      applied: this.configuring.run(async () => (this.state === 'running' ? this.apply(setup, reloadAll) : undefined)),
    };
  }

  requestStop(): void {
    this.stopping.resolve();
  }

  /** Ends every wait, so that clients' requests finish. */
  async beginStop(): Promise<void> {
    const { monitor, mapper } = this;
    const { clock } = mapper.environment;
    const patient =
      this.state === 'running' &&
      (this.forceQueueing || monitor.maps.policy.configuration.defaults.get('queue_without_daemon')?.text === 'yes');
    this.state = 'stopping';
    const deadline = clock.now() + (patient ? QUEUE_GRACE_MS : 0);
    while (clock.now() < deadline && monitor.maps.list().some((map) => map.queueing && map.activeCount === 0))
      await sleep(clock, GRACE_POLL_MS);
    monitor.stop();
    mapper.stopWaiting();
  }

  /** Resolves with whether everything was flushed. */
  async close(): Promise<boolean> {
    await this.building.run(async () => undefined);
    const flushed = await this.mapper.close();
    await this.monitor.paths.close();
    return flushed;
  }

  private async apply(setup: Setup, reloadAll: boolean): Promise<void> {
    const { configuration, stack, warnings } = setup;
    await this.options.onSetup?.(setup);
    for (const warning of warnings)
      this.mapper.environment.log.warn(
        formatDiagnostic({ ...warning, source: '', linux: undefined })
          .replace(': warning:', ':')
          .replace('\n  Fix:', ';'),
      );
    this.mapper.tuning.replayBytes = stack.replayBytes;
    await this.monitor.configure(configuration, stack.paths, reloadAll);
    await this.building.run(async () => {
      await this.volumes.describe(stack.volumes);
      await this.buildAll();
    });
  }

  /** Volumes and saved tables may stand on each other, so go round until nothing more comes up. */
  private async buildAll(): Promise<void> {
    for (let progress = true; progress && this.state !== 'stopping';)
      progress = [await this.savedTables.restore(), await this.volumes.build()].includes(true);
    this.savedTables.reportWaiting();
    const failure = this.volumes.report();
    if (failure) throw failure;
  }

  private readonly buildLater = coalesced(async () => {
    const failure = await this.building.run(() => this.buildAll()).catch(messageOf);
    if (failure && failure !== this.lastFailure) this.mapper.environment.log.warn(failure);
    this.lastFailure = failure;
  });
}
