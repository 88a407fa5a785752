import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { TcpAddress, TcpService } from '../../conf/stack-ini.js';
import { inheritFiles } from '../../core/transports/index.js';
import { defaultCodecs } from '../../core/volume/index.js';
import type { MappedDevice } from '../../core/mapper/index.js';
import { createNbdServer } from '../../core/protocols/nbd/index.js';
import { chargeIdleBuffers } from '../../core/runtime/buffer-pool.js';
import { deferred } from '../../core/runtime/async.js';
import { type Logger, settlesWithin, sleep, systemClock, systemEnvironment } from '../../core/runtime/environment.js';
import { messageOf, StackError } from '../../core/runtime/errors.js';
import type { LeaseNotes } from '../../core/runtime/lease-holder.js';
import { native } from '../../core/runtime/native.js';
import { startOf } from '../../core/runtime/peer.js';
import { hasDatagrams } from '../system/host/datagram.js';
import { missingParts } from '../system/host/missing-parts.js';
import { ignoreDebugSignal, keepMemoryOutOfCoreFiles } from '../system/host/privacy.js';
import { ControlDatagramServer, createControlServer } from '../ioctl/server/servers.js';
import { UeventServer } from '../ioctl/uevents.js';
import { loadNameFiles } from '../multipath/monitor/index.js';
import { createMultipathdServer } from '../multipath/multipathd/server.js';
import { Stack } from '../stack/reconciler/index.js';
import { readSetup, type Setup } from '../system/site/config-files.js';
import { hostFiles } from '../system/site/files.js';
import { type Folder, homeFolder } from '../system/site/folder.js';
import { type FolderLock, hasLeftWrites, lockFileOf, lockFolder, wasFlushed } from '../system/site/folder-lock.js';
import { keepLeaseNotes } from '../system/site/lease-notes.js';
import { RingFolder } from '../system/site/ring-folder.js';
import { StderrLogger } from '../system/text/logger.js';
import type { Status } from '../system/text/status.js';
import { VERSION } from '../system/text/version.js';
import { AttachedDevices } from './attached.js';
import { BlockLayer } from './block-layer.js';
import { ExportLimits } from './export-limits.js';
import { ExportNames } from './export-names.js';
import { ExportPolicy } from './export-policy.js';
import { datagramListener, streamListener } from './listeners.js';
import { type Carried, CarriedExports, checkAsSuccessor, Restarter } from './restart/index.js';
import { clearStaleSockets, Sockets } from './sockets.js';
import { StatusLog } from './status-log.js';
import { planTcp, TcpServices } from './tcp-services.js';

/** Time for the answer to "shutdown" to leave. */
const LAST_WORDS_MS = 20;
/** A state folder that hangs must not hold up a restart. */
const LAST_SAVE_MS = 200;

export interface DaemonOptions {
  /** As `--dir`. */
  dir?: string;
  /** Serves NBD over TCP too, whatever stack.ini says. */
  listen?: TcpAddress;
  /** Takes the place of these settings of stack.ini's `[nbd]`. */
  protection?: Omit<TcpService, 'listen'>;
  /** By default the log goes to stderr. */
  log?: Logger;
  /** Runs once the folder is ours, before its files are read. */
  prepare?: (folder: Folder) => Promise<void>;
  /** Called once the sockets listen, while the devices may still be coming up. */
  onListening?: (daemon: Daemon) => void;
}

/** For a daemon that has the process to itself, and so can restart. */
export interface OwnProcess {
  /** Set if it has. */
  carried: Carried | undefined;
  onRestarting(): void;
  /** The devices have closed, and the process is about to be replaced. It must not reject. */
  beforeReplacing(): Promise<void>;
}

function nbdSettings({ listen, protection }: DaemonOptions, { nbd }: Setup['stack']): Partial<TcpService> {
  return { ...nbd, listen: listen ?? nbd.listen, ...protection };
}

/** Loads and reads all that a start would, and opens nothing. Resolves with what the daemon before it wants to know. */
export async function checkStart(options: DaemonOptions): Promise<unknown> {
  const folder = homeFolder(options.dir);
  const setup = await readSetup(folder);
  const plan = await planTcp(nbdSettings(options, setup.stack), setup.stack.metrics, folder.config);
  await loadNameFiles(setup.configuration, folder.state, hostFiles);
  if (plan.metrics) await import('./metrics.js');
  defaultCodecs();
  return checkAsSuccessor(setup);
}

/** A stack and its sockets. */
export class Daemon {
  readonly folder: Folder;
  private readonly log: Logger;
  private readonly stack: Stack;
  private readonly servers: { close(): void | Promise<void> }[] = [];
  private readonly exportNames: { access: ExportNames; limits: ExportNames };
  private readonly exports: ExportPolicy;
  private readonly blockLayer: BlockLayer;
  private readonly tcp: TcpServices;
  private readonly attached: AttachedDevices;
  private readonly sockets: Sockets;
  private readonly statusLog: StatusLog;
  private readonly served: { nbd: CarriedExports; disks: CarriedExports };
  private readonly restarter: Restarter | undefined;
  private readonly lock: FolderLock;
  private readonly rings: RingFolder;
  private readonly followsCrash: boolean;
  private readonly ready = deferred();
  private leaseNotes: LeaseNotes = new Map();
  private hasBegun = false;
  /** Set once a restart cannot be called off. A stop is then left to the next process. */
  private isLeaving = false;
  private stopped: Promise<boolean> | undefined;

  private constructor(
    private readonly options: DaemonOptions,
    own: OwnProcess | undefined,
  ) {
    const carried = own?.carried;
    this.folder = homeFolder(options.dir);
    this.log = options.log ?? new StderrLogger();
    const isClean = wasFlushed(this.folder);
    this.followsCrash = !carried && !isClean && existsSync(lockFileOf(this.folder));
    const needsNoRings = carried?.needsNoRings ?? (isClean && !hasLeftWrites(this.folder));
    this.lock = lockFolder(this.folder, carried?.lock.fd);
    this.rings = new RingFolder(this.folder, needsNoRings);
    this.stack = new Stack({
      succession: {
        store: this.rings,
        // A restart keeps the process, which is then older than the clients that have written.
        startedAt: Math.max(startOf('self') ?? Number.MAX_SAFE_INTEGER, carried?.latestWriter ?? 0),
        isSameBoot: this.rings.isSameBoot,
      },
      folder: this.folder,
      environment: systemEnvironment(this.log),
      carried: carried?.stack,
      ...(own && { restart: (request: string) => this.restarter!.answer(request) }),
      onSetup: (setup) => this.onSetup(setup),
      services: () => [...this.tcp.status(), ...this.attached.status(), ...this.sockets.status()],
    });
    this.attached = new AttachedDevices(this.folder, this.stack.mapper, () => this.blockLayer.listing());
    chargeIdleBuffers(this.stack.mapper.contract.memory);
    const { refresh } = this.attached;
    const { mapper, monitor, restorer, volumes } = this.stack;
    const namesIn = (file: string): ExportNames =>
      new ExportNames(
        join(this.folder.state, file),
        mapper,
        (device) => Boolean(volumes.of(device)),
        (name) => this.stack.namedDisks.uuidOf(name),
      );
    this.exportNames = { access: namesIn('export-names.json'), limits: namesIn('limit-names.json') };
    this.exports = new ExportPolicy(
      mapper,
      monitor,
      this.exportNames.access,
      new ExportLimits(mapper, this.exportNames.limits),
      (device) => restorer.whyIncomplete(device),
      refresh,
    );
    this.blockLayer = new BlockLayer(this.stack, this.exports);
    this.served = {
      nbd: new CarriedExports(this.exports, this.stack, ({ device }) => (device as MappedDevice).name),
      disks: new CarriedExports(this.blockLayer, this.stack, ({ number }, asked) => asked.replace(/^\S*/, number)),
    };
    this.tcp = new TcpServices(this.stack, this.served.nbd, this.folder.config, carried?.tcp);
    this.restarter = own && this.newRestarter(own);
    this.sockets = new Sockets(this.folder, this.stack.mapper.environment);
    this.statusLog = new StatusLog(() => this.status(), this.stack.mapper.environment);
    this.servers.push(this.tcp, this.attached, this.sockets);
  }

  /** Resolves once the sockets listen and all that can exist does. `status` says what does not. */
  static async start(options: DaemonOptions = {}, own?: OwnProcess): Promise<Daemon> {
    // The process will hold keys, also if it is a program that uses us as a library.
    ignoreDebugSignal();
    keepMemoryOutOfCoreFiles();
    native.now.forbidCoreFiles();
    const daemon = new Daemon(options, own);
    const carried = own?.carried;
    try {
      const { holder } = daemon.stack.mapper.environment;
      daemon.leaseNotes = keepLeaseNotes(daemon.folder, holder, carried && new Map(carried.leases));
      await daemon.open(carried);
      return daemon;
    } catch (error) {
      await daemon.stop();
      throw error;
    }
  }

  /** The size of its budget. */
  get memoryBytes(): number {
    return this.stack.mapper.contract.memory.budget.bytes;
  }

  /** Resolves when `multipathd shutdown` is run. */
  get stopRequested(): Promise<void> {
    return this.stack.stopRequested;
  }

  status(): Status {
    return this.stack.status();
  }

  /** Reads both files again. If either is refused, it rejects and nothing changes. */
  async reconfigure(): Promise<void> {
    await (
      await this.stack.reconfigure(false)
    ).applied;
  }

  /** Flushes and closes everything. Resolves with whether every acknowledged write is durable. */
  stop(): Promise<boolean> {
    return (this.stopped ??= this.isLeaving ? deferred<boolean>().promise : this.shutDown());
  }

  private async open(carried: Carried | undefined): Promise<void> {
    const { folder, stack, tcp } = this;
    const unlockUnused = inheritFiles(carried?.files ?? []);
    if (carried) tcp.nbd.hold();
    else await clearStaleSockets(folder);
    await this.options.prepare?.(folder);
    const setup = await readSetup(folder);
    for (const names of Object.values(this.exportNames)) await names.load();
    const codecs = defaultCodecs().description;
    const missing = await missingParts();
    const { ready } = await stack.begin(setup);
    this.hasBegun = true;
    this.log.info(`started dmstack ${VERSION} on Node ${process.version}, as pid ${process.pid}, in ${folder.state}`);
    if (this.followsCrash) this.log.info('the last daemon there did not stop in good order');
    this.log.info(`codecs: ${codecs}`);
    for (const part of missing) this.log.warn(part);

    const { mapper } = stack;
    const { sockets, served, blockLayer } = this;
    if (hasDatagrams()) {
      sockets.add('eventSocket', datagramListener(new UeventServer(folder.eventSocket, mapper)));
      sockets.add('datagramSocket', datagramListener(new ControlDatagramServer(mapper)));
    }
    sockets.add('nbdSocket', streamListener(createNbdServer(served.nbd, mapper.environment)));
    sockets.add('diskSocket', streamListener(createNbdServer(served.disks, mapper.environment)));
    sockets.add('multipathdSocket', streamListener(createMultipathdServer(stack)));
    sockets.add('controlSocket', streamListener(createControlServer(mapper, blockLayer.answer)));
    if (carried) await Promise.all([sockets.resume(carried.sockets), tcp.resume(carried.tcp)]);
    else await sockets.open();
    this.attached.start();
    this.options.onListening?.(this);
    await Promise.all([ready, carried && this.restarter!.resume(carried, ready)]);
    unlockUnused();
    if (carried?.isToStop) stack.requestStop();
    this.ready.resolve();
    if (!this.stopped) this.statusLog.start();
  }

  private newRestarter(own: OwnProcess): Restarter {
    const { stack, tcp, served } = this;
    return new Restarter({
      stack,
      exports: Object.values(served),
      commandServers: () => this.sockets.of('controlSocket', 'datagramSocket', 'eventSocket', 'multipathdSocket'),
      nbdServers: () => [...this.sockets.of('nbdSocket', 'diskSocket'), tcp.nbd],
      ready: this.ready.promise,
      beginLeaving: () => {
        if (this.stopped) throw new StackError('ESHUTDOWN', 'the daemon is stopping');
        this.isLeaving = true;
        this.statusLog.stop();
        this.attached.close();
        own.onRestarting();
      },
      finishLeaving: async () => {
        await settlesWithin(systemClock, LAST_SAVE_MS, this.saveNames());
        await own.beforeReplacing();
      },
      carry: (wasFlushed) => ({
        isToStop: this.stopped !== undefined,
        needsNoRings: wasFlushed && !stack.mapper.contract.rings.hasLeftovers,
        latestWriter: stack.mapper.contract.rings.losses.latestStart,
        lock: { fd: this.lock.fd },
        leases: [...this.leaseNotes],
        sockets: this.sockets.carry(),
        tcp: tcp.carry(),
      }),
    });
  }

  private async onSetup({ configuration, stack }: Setup): Promise<void> {
    if (this.log instanceof StderrLogger)
      this.log.verbosity = Number(configuration.defaults.get('verbosity')?.text ?? 2);
    await this.tcp.configure(nbdSettings(this.options, stack), stack.metrics, this.options.listen !== undefined);
    this.exports.configure(stack, configuration);
  }

  private async saveNames(): Promise<void> {
    for (const names of Object.values(this.exportNames)) await names.save();
  }

  private async shutDown(): Promise<boolean> {
    let flushed = false;
    try {
      this.statusLog.stop();
      if (this.hasBegun) this.log.info('stopping');
      await this.stack.beginStop();
      await sleep(systemClock, LAST_WORDS_MS);
      await Promise.all(this.servers.map(async (server) => server.close()));
      flushed = await this.stack.close();
    } catch (error) {
      this.log.warn(messageOf(error));
    }
    await this.saveNames();
    if (!flushed) this.log.warn('stopped, but not every write could be flushed');
    else if (this.hasBegun) this.log.info('stopped, with every write flushed');
    const { rings } = this.stack.mapper.contract;
    this.rings.close(!flushed || !rings.isEmpty || !this.exports.clients.isEmpty);
    this.lock.release(flushed, rings.hasLeftovers);
    return flushed;
  }
}
