import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { TcpAddress, TcpService } from '../../conf/stack-ini.js';
import { defaultCodecs } from '../../core/volume/index.js';
import { createNbdServer } from '../../core/protocols/nbd/index.js';
import { chargeIdleBuffers } from '../../core/runtime/buffer-pool.js';
import { type Logger, sleep, systemClock, systemEnvironment } from '../../core/runtime/environment.js';
import { messageOf } from '../../core/runtime/errors.js';
import { native } from '../../core/runtime/native.js';
import { startOf } from '../../core/runtime/peer.js';
import { hasDatagrams } from '../system/host/datagram.js';
import { missingParts } from '../system/host/missing-parts.js';
import { ignoreDebugSignal, keepMemoryOutOfCoreFiles } from '../system/host/privacy.js';
import { ControlDatagramServer, createControlServer } from '../ioctl/server/servers.js';
import { UeventServer } from '../ioctl/uevents.js';
import { createMultipathdServer } from '../multipath/multipathd/server.js';
import { Stack } from '../stack/reconciler/index.js';
import { readSetup, type Setup } from '../system/site/config-files.js';
import { type Folder, homeFolder } from '../system/site/folder.js';
import { hasLeftWrites, lockFileOf, lockFolder, wasFlushed } from '../system/site/folder-lock.js';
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
import { clearStaleSockets, datagramListener, Sockets, streamListener } from './sockets.js';
import { StatusLog } from './status-log.js';
import { TcpServices } from './tcp-services.js';

/** Time for the answer to "shutdown" to leave. */
const LAST_WORDS_MS = 20;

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
  private readonly unlock: ReturnType<typeof lockFolder>;
  private readonly rings: RingFolder;
  private readonly followsCrash: boolean;
  private hasBegun = false;
  private stopped: Promise<boolean> | undefined;

  private constructor(private readonly options: DaemonOptions) {
    this.folder = homeFolder(options.dir);
    this.log = options.log ?? new StderrLogger();
    const isClean = wasFlushed(this.folder);
    this.followsCrash = !isClean && existsSync(lockFileOf(this.folder));
    const needsNoRings = isClean && !hasLeftWrites(this.folder);
    this.unlock = lockFolder(this.folder);
    this.rings = new RingFolder(this.folder, needsNoRings);
    this.stack = new Stack({
      succession: {
        store: this.rings,
        startedAt: startOf('self') ?? Number.MAX_SAFE_INTEGER,
        isSameBoot: this.rings.isSameBoot,
      },
      folder: this.folder,
      environment: systemEnvironment(this.log),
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
    this.tcp = new TcpServices(this.stack, this.exports, this.folder.config);
    this.sockets = new Sockets(this.folder, this.stack.mapper.environment);
    this.statusLog = new StatusLog(() => this.status(), this.stack.mapper.environment);
    this.servers.push(this.tcp, this.attached, this.sockets);
  }

  /** Resolves once the sockets listen and all that can exist does. `status` says what does not. */
  static async start(options: DaemonOptions = {}): Promise<Daemon> {
    // The process will hold keys, also if it is a program that uses us as a library.
    ignoreDebugSignal();
    keepMemoryOutOfCoreFiles();
    native.now.forbidCoreFiles();
    const daemon = new Daemon(options);
    try {
      keepLeaseNotes(daemon.folder, daemon.stack.mapper.environment.holder);
      await daemon.open();
      return daemon;
    } catch (error) {
      await daemon.stop();
      throw error;
    }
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
    return (this.stopped ??= this.shutDown());
  }

  private async open(): Promise<void> {
    const { folder, stack } = this;
    await clearStaleSockets(folder);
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
    const { sockets, exports, blockLayer } = this;
    if (hasDatagrams()) {
      sockets.add('eventSocket', datagramListener(new UeventServer(folder.eventSocket, mapper)));
      sockets.add('datagramSocket', datagramListener(new ControlDatagramServer(folder.datagramSocket, mapper)));
    }
    sockets.add('nbdSocket', streamListener(createNbdServer(exports, mapper.environment)));
    sockets.add('diskSocket', streamListener(createNbdServer(blockLayer, mapper.environment)));
    sockets.add('multipathdSocket', streamListener(createMultipathdServer(stack)));
    sockets.add('controlSocket', streamListener(createControlServer(mapper, blockLayer.answer)));
    await sockets.open();
    this.attached.start();
    this.options.onListening?.(this);
    await ready;
    if (!this.stopped) this.statusLog.start();
  }

  private async onSetup({ configuration, stack }: Setup): Promise<void> {
    if (this.log instanceof StderrLogger)
      this.log.verbosity = Number(configuration.defaults.get('verbosity')?.text ?? 2);
    const { listen = stack.nbd.listen, protection } = this.options;
    await this.tcp.configure({ ...stack.nbd, listen, ...protection }, stack.metrics, this.options.listen !== undefined);
    this.exports.configure(stack, configuration);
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
    for (const names of Object.values(this.exportNames)) await names.save();
    if (!flushed) this.log.warn('stopped, but not every write could be flushed');
    else if (this.hasBegun) this.log.info('stopped, with every write flushed');
    const { rings } = this.stack.mapper.contract;
    this.rings.close(!flushed || !rings.isEmpty || !this.exports.clients.isEmpty);
    this.unlock(flushed, rings.hasLeftovers);
    return flushed;
  }
}
