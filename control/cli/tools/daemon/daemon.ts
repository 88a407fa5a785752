import { deferred, ignore } from '../../../../core/runtime/async.js';
import { settlesWithin, systemClock } from '../../../../core/runtime/environment.js';
import { messageOf, Stopped } from '../../../../core/runtime/errors.js';
import { checkStart, Daemon, type DaemonOptions, type OwnProcess } from '../../../daemon/daemon.js';
import { isRestartCheck, readCarried } from '../../../daemon/restart/index.js';
import { limitGarbage } from '../../../system/host/memory-size.js';
import { ServiceManager } from '../../../system/host/service-manager.js';
import { detach, DETACH_HELP } from '../../terminal/detach.js';
import { type Command, parseOptions, printJson, stopSignal, wantsHelp } from '../../terminal/io.js';
import { listenOption, PROTECTION_HELP, protectionOf, TCP_OPTIONS } from '../../terminal/listen-option.js';
import { StderrLogger } from '../../../system/text/logger.js';
import { standardError, standardOutput } from '../../../system/text/outlet.js';
import { headline } from '../../../system/text/status.js';
import { printable } from '../../../system/text/text.js';

const USAGE = `Usage: dmstack daemon [--detach] [--listen [HOST:]PORT [--tls-certificates DIR | --allow-plaintext]]

Runs in the foreground, logs to stderr, and prints "ready" once it serves.
SIGHUP reads the configuration again. SIGTERM or SIGINT flushes and exits. See also "dmstack restart".

${DETACH_HELP}
  --listen [HOST:]PORT    Also serve NBD over TCP. HOST is 127.0.0.1 unless given.
${PROTECTION_HELP}

Example: dmstack --dir ./site daemon
`;

const LAST_CALLS_MS = 1000;
/** Whoever waits for "ready" may then read the log. */
const LOG_FIRST_MS = 500;
/** Clients wait meanwhile. */
const LOG_AT_RESTART_MS = 50;

/** As `print`, but it never blocks, and a failure does not change the exit code. */
export function announce(text: string): void {
  standardOutput.write(printable(text));
}

/** A system call on a file that hangs would keep the process alive. */
export function exitSoon(): void {
  setTimeout(() => process.exit(), LAST_CALLS_MS).unref();
}

/** A check may fail in a timer, where nobody catches it. It has stopped its device, and the others go on. */
function exitUnlessContained(error: unknown): void {
  if (error instanceof Stopped) return;
  console.error(error);
  process.exit(1);
}

/**
 * Runs a daemon until it is told to stop, and resolves with its exit code. `onReady` is not called again after a restart.
 * `endChildren` is called before one.
 */
export async function serve(
  options: DaemonOptions,
  onReady: (daemon: Daemon) => void | Promise<void>,
  endChildren?: () => Promise<void>,
): Promise<number> {
  if (isRestartCheck()) {
    printJson(await checkStart(options), 0);
    return 0;
  }
  const carried = readCarried();
  const log = new StderrLogger();
  const manager = new ServiceManager(log);
  if (carried) manager.feedWatchdog();
  const own: OwnProcess = {
    carried,
    onRestarting: () => manager.restarting(),
    async beforeReplacing() {
      await endChildren?.();
      log.flush();
      await settlesWithin(systemClock, LOG_AT_RESTART_MS, standardError.drained());
    },
  };
  const signalled = stopSignal();
  const listening = deferred<Daemon>();
  process.on('uncaughtException', exitUnlessContained);
  process.on('SIGUSR2', ignore);
  process.on('SIGHUP', () => {
    listening.promise
      .then((daemon) => daemon.reconfigure())
      .then(
        () => log.info('reconfigured'),
        (error: unknown) => log.warn(`reconfigure failed: ${messageOf(error)}`),
      );
  });
  const starting = Daemon.start({ ...options, log, onListening: listening.resolve }, own);
  const daemon = await Promise.race([listening.promise, starting]);
  // Not sooner: once a flag has changed, Node compiles its own modules without their cache.
  limitGarbage(() => daemon.memoryBytes);
  const stopped = Promise.race([signalled, daemon.stopRequested]);
  try {
    if (await Promise.race([starting, stopped])) {
      await settlesWithin(systemClock, LOG_FIRST_MS, standardError.drained());
      manager.ready(() => headline(daemon.status()));
      if (!carried) await onReady(daemon);
    }
    await stopped;
  } finally {
    manager.stopping();
    await daemon.stop();
    log.flush();
  }
  // The code says whether writes were lost, and nothing of the log.
  await settlesWithin(systemClock, LOG_FIRST_MS, standardError.drained());
  process.exitCode = 0;
  return (await daemon.stop()) ? 0 : 1;
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { values } = parseOptions(args, { ...TCP_OPTIONS, detach: { type: 'boolean' } }, USAGE);
  if (values.detach) return detach(dir);
  return serve({ dir, listen: listenOption(values.listen), protection: protectionOf(values) }, () =>
    announce('ready\n'),
  ).finally(exitSoon);
};
