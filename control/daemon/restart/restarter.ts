import { closeSync, openSync } from 'node:fs';
import { Mutex } from '../../../core/runtime/async.js';
import { allEnded } from '../../../core/runtime/dropped.js';
import { type Clock, settlesWithin, sleep } from '../../../core/runtime/environment.js';
import { messageOf, StackError } from '../../../core/runtime/errors.js';
import { splitDiskName } from '../../../core/target-api/disk-names.js';
import { keepFiles } from '../../../core/transports/index.js';
import { LIFE, type RestartAnswer, type RestartRequest } from '../../multipath/multipathd/protocol.js';
import type { Stack } from '../../stack/reconciler/index.js';
import { holdSignals, releaseSignals } from '../../system/host/held-signals.js';
import { newMemoryFile, reExecute } from '../../system/host/re-execute.js';
import { VERSION } from '../../system/text/version.js';
import { type Carried, FORMAT } from './carried.js';
import type { CarriedExports } from './carried-exports.js';
import { requireMeans, trySuccessor } from './check.js';
import { lostDevices, missingSources } from './obstacles.js';

const POLL_MS = 2;
const DEVICES_POLL_MS = 20;
/** Once all devices are back, commands and new clients wait no longer than this for a path that is silent. */
const SILENT_PATHS_MS = 600;
/** New commands are held for so long at a time. One that is at work may need them, as a load needs a resume. */
const HOLD_COMMANDS_MS = 200;
const FLUSHES_AHEAD = 3;
const QUICK_FLUSH_MS = 100;
const LONGEST_FLUSH_MS = 10_000;
const LONGEST_COMMAND_MS = 5000;
const LONGEST_REQUEST_MS = 300;
/** A lease runs out 3 s after its last heartbeat, and the next process has yet to start. */
const LONGEST_CLOSE_MS = 1000;

/** A server, as a restart sees it. */
export interface Service {
  readonly isBusy: boolean;
  /** Why some clients cannot cross. */
  obstacles(): string[];
  hold(): void;
  release(): void;
}

export interface RestartSite {
  stack: Stack;
  exports: readonly CarriedExports[];
  commandServers(): Service[];
  nbdServers(): Service[];
  /** Resolves once the daemon has started. */
  ready: Promise<void>;
  /** From here on there is no way back. It throws if the daemon is stopping. */
  beginLeaving(): void;
  /** Runs once the devices have closed, or have taken too long. It never rejects. */
  finishLeaving(): Promise<void>;
  /** The daemon's part, at the very last moment. */
  carry(
    wasFlushed: boolean,
  ): Pick<Carried, 'isToStop' | 'needsNoRings' | 'latestWriter' | 'lock' | 'leases' | 'sockets' | 'tcp'>;
}

/** Carries out a restart in the old code, and reports on it in the new. */
export class Restarter {
  private readonly turn = new Mutex();
  private readonly clock: Clock;
  private outcome: RestartAnswer | undefined;

  constructor(private readonly site: RestartSite) {
    this.clock = site.stack.mapper.environment.clock;
  }

  /** In the new code. No command and no new client may find a device missing that is about to be back. */
  async resume({ version, heldAt, dropped }: Carried, ready: Promise<void>): Promise<void> {
    const { mapper, records } = this.site.stack;
    const isAllBack = (): boolean =>
      this.missing.length + records.tables.pending.size + records.loops.awaitedNumbers().length === 0;
    let isReady = await settlesWithin(this.clock, SILENT_PATHS_MS, ready);
    while (!isReady && !isAllBack()) isReady = await settlesWithin(this.clock, DEVICES_POLL_MS, ready);
    const { missing } = this;
    this.outcome = { from: version, to: VERSION, heldMs: Date.now() - heldAt, dropped, missing };
    mapper.environment.log.info(`restarted from dmstack ${version}, in ${this.outcome.heldMs} ms`);
    for (const server of this.servers) server.release();
    releaseSignals();
  }

  /** The request crosses with its connection, so the new code gets it too, and knows it by the life that it names. */
  async answer(text: string): Promise<RestartAnswer> {
    const request = JSON.parse(text) as RestartRequest;
    if (request.life === LIFE) return this.turn.run(() => this.restart(request));
    if (!this.outcome) throw new StackError('EAGAIN', 'another daemon has started meanwhile; ask again');
    return this.outcome;
  }

  /** A snapshot has a device only while it is asked for. */
  private get missing(): string[] {
    return [...this.site.stack.mapper.former.keys()].filter((name) => !splitDiskName(name)?.[1].includes('@'));
  }

  private get servers(): Service[] {
    return [...this.site.commandServers(), ...this.site.nbdServers()];
  }

  private async restart({ isForced, isTrial }: RestartRequest): Promise<RestartAnswer> {
    const { site } = this;
    await site.ready;
    await requireMeans();
    const successor = await trySuccessor(site.stack.setup!);
    site.stack.arrays.requireFreeNames(successor);
    const missing = await missingSources(site.stack, successor);
    if (!isTrial) await this.flushAhead();
    const file = newMemoryFile();
    let library: number | undefined;
    try {
      if (successor.signalLibrary) library = openSync(successor.signalLibrary, 'r');
      await this.holdCommands();
      const clients = new Set(this.servers.flatMap((server) => server.obstacles()));
      const dropped = [...lostDevices(site.stack, successor), ...missing, ...clients];
      if (dropped.length > 0 && !isForced)
        throw new StackError(
          'EBUSY',
          `this cannot cross:\n  ${dropped.join('\n  ')}\nend that, or add --force to give it up`,
        );
      if (isTrial) return { from: VERSION, to: successor.version, heldMs: 0, dropped, missing: [] };
      site.beginLeaving();
      return await this.leave(file, library, dropped).catch((error: unknown) => this.giveUp(error));
    } finally {
      for (const server of site.commandServers()) server.release();
      closeSync(file);
      if (library !== undefined) closeSync(library);
    }
  }

  /** While clients still run, so that little is left to flush when they wait. A failure is for their own flushes to report. */
  private async flushAhead(): Promise<void> {
    const { site, clock } = this;
    for (let round = 0; round < FLUSHES_AHEAD; round++) {
      const began = clock.now();
      const devices = [...new Set(site.exports.flatMap((some) => some.devices()))];
      const flushes = devices
        .filter(({ readOnly, obstacle }) => !readOnly && !obstacle)
        .map((device) => device.flush());
      const hasEnded = await settlesWithin(clock, LONGEST_FLUSH_MS, allEnded(flushes));
      if (!hasEnded || clock.now() - began < QUICK_FLUSH_MS) return;
    }
  }

  /** Resolves at a moment when no command is at work, or once that has been waited for long enough. */
  private async holdCommands(): Promise<void> {
    const { site, clock } = this;
    for (const deadline = clock.now() + LONGEST_COMMAND_MS; ; await sleep(clock, HOLD_COMMANDS_MS)) {
      for (const server of site.commandServers()) server.hold();
      if ((await this.fallIdle(site.commandServers(), HOLD_COMMANDS_MS)) || clock.now() > deadline) return;
      for (const server of site.commandServers()) server.release();
    }
  }

  private async fallIdle(servers: readonly Service[], limitMs: number): Promise<boolean> {
    const { clock } = this;
    await clock.yield();
    for (const deadline = clock.now() + limitMs; servers.some(({ isBusy }) => isBusy); await sleep(clock, POLL_MS))
      if (clock.now() > deadline) return false;
    return true;
  }

  private async leave(file: number, library: number | undefined, dropped: string[]): Promise<never> {
    const { site, clock } = this;
    const { stack, exports } = site;
    const { log } = stack.mapper.environment;
    const heldAt = Date.now();
    if (library !== undefined) holdSignals();
    for (const server of site.nbdServers()) server.hold();
    log.info('restarting');
    for (const what of dropped) log.warn(`given up by force: ${what}`);
    for (const some of exports) some.issueTokens();
    const files = keepFiles();
    let wasFlushed = false;
    const close = async (): Promise<void> => {
      await stack.beginRestart();
      const isIdle = await this.fallIdle(site.nbdServers(), LONGEST_REQUEST_MS);
      for (const some of exports) some.closeAll();
      wasFlushed = (await stack.close()) && isIdle;
    };
    await settlesWithin(clock, LONGEST_CLOSE_MS, close());
    if (!wasFlushed) log.info('not every device has closed; the crash rings have what it has yet to write');
    await site.finishLeaving();
    const carried: Carried = {
      format: FORMAT,
      version: VERSION,
      heldAt,
      dropped,
      files,
      stack: stack.carry(),
      ...site.carry(wasFlushed),
    };
    return reExecute(file, carried, library);
  }

  /** The devices are closed, so only a new daemon can help. */
  private giveUp(error: unknown): never {
    console.error(`dmstack: the restart has failed: ${messageOf(error)}; start the daemon again`);
    return process.exit(1);
  }
}
