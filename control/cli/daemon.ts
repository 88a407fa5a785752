import { settlesWithin, systemClock } from '../../core/environment.js';
import { messageOf } from '../../core/errors.js';
import { Daemon, type DaemonOptions } from '../daemon/daemon.js';
import { StderrLogger } from '../daemon/logger.js';
import { ServiceManager } from '../daemon/service-manager.js';
import { detach, DETACH_HELP } from './detach.js';
import { type Command, parseOptions, print, stopSignal, wantsHelp } from './io.js';
import { listenOption, PROTECTION_HELP, protectionOf, TCP_OPTIONS } from './listen-option.js';

const USAGE = `Usage: dmstack daemon [--detach] [--listen [HOST:]PORT [--tls-certificates DIR | --allow-plaintext]]

Runs in the foreground, logs to stderr, and prints "ready" once it serves.
SIGHUP reads the configuration again. SIGTERM or SIGINT flushes and exits.

${DETACH_HELP}
  --listen [HOST:]PORT    Also serve NBD over TCP. HOST is 127.0.0.1 unless given.
${PROTECTION_HELP}

Example: dmstack --dir ./site daemon
`;

const STARTING_PATIENCE_MS = 15_000;

/** Runs a daemon until it is told to stop, and resolves with its exit code. */
export async function serve(
  options: DaemonOptions,
  onReady: (daemon: Daemon) => void | Promise<void>,
): Promise<number> {
  const log = new StderrLogger();
  const stopped = stopSignal();
  const starting = Daemon.start({ ...options, log });
  process.on('SIGHUP', () => {
    starting
      .then((daemon) => daemon.reconfigure())
      .then(
        () => log.info('reconfigured'),
        (error: unknown) => log.warn(`reconfigure failed: ${messageOf(error)}`),
      );
  });
  // Starting can wait for ever, on a map that queues and has just lost its paths. Leaving then is as safe as a crash.
  void stopped.then(async () => {
    if (await settlesWithin(systemClock, STARTING_PATIENCE_MS, starting)) return;
    log.warn('stopped while still starting');
    process.exit(1);
  });
  const daemon = await starting;
  const manager = new ServiceManager(log);
  try {
    manager.ready();
    await onReady(daemon);
    await Promise.race([stopped, daemon.stopRequested]);
  } finally {
    manager.stopping();
    await daemon.stop();
    log.flush();
  }
  return (await daemon.stop()) ? 0 : 1;
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  const { values } = parseOptions(args, { ...TCP_OPTIONS, detach: { type: 'boolean' } }, USAGE);
  if (values.detach) return detach(dir);
  return serve({ dir, listen: listenOption(values.listen), protection: protectionOf(values) }, () => print('ready\n'));
};
