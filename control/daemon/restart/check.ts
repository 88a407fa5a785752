// Both ends of the trial before a restart: the daemon's own command line is run once more, and only reports.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { KeySpec, PathSpec, VolumeSpec } from '../../../conf/stack-ini.js';
import type { Diagnostic } from '../../../conf/text/diagnostic.js';
import { checkRawSockets } from '../../../core/protocols/wire/raw-socket.js';
import { attempt } from '../../../core/runtime/async.js';
import { messageOf, StackError } from '../../../core/runtime/errors.js';
import { hasAddon } from '../../../core/runtime/native.js';
import { MiB } from '../../../core/runtime/units.js';
import { signalLibrary } from '../../system/host/held-signals.js';
import { commandLine } from '../../system/host/re-execute.js';
import { isFault, newFaults, requireRunnable, type Setup } from '../../system/site/config-files.js';
import { VERSION } from '../../system/text/version.js';
import { FORMAT, READABLE_FORMATS } from './carried.js';

const VARIABLE = 'DMSTACK_RESTART_CHECK';
/** The new code may have its native parts to compile. */
const TIMEOUT_MS = 120_000;

/** One line of JSON. Every release reads and writes it, whatever its `FORMAT`. */
export interface Successor {
  version: string;
  formats: number[];
  /** As stack.ini has them. */
  volumes: Pick<VolumeSpec, 'name' | 'device'>[];
  paths: Pick<PathSpec, 'name' | 'uri' | 'place'>[];
  arrays: string[];
  keys: KeySpec[];
  /** Those with which a daemon starts, and which a running one refuses. */
  faults: Diagnostic[];
  /** With this preloaded, it keeps signals held until it is ready for them. */
  signalLibrary?: string | undefined;
}

export function isRestartCheck(): boolean {
  return process.env[VARIABLE] !== undefined;
}

export async function requireMeans(): Promise<void> {
  if (!hasAddon || !(await checkRawSockets()))
    throw new StackError('ENOTSUP', 'a restart needs the native addon and raw sockets; "dmstack doctor" tells more');
}

/** In the new code, with the files as it has read them. */
export async function checkAsSuccessor({ stack, warnings }: Setup): Promise<Successor> {
  await requireMeans();
  return {
    version: VERSION,
    formats: READABLE_FORMATS,
    volumes: stack.volumes.map(({ name, device }) => ({ name, device })),
    paths: stack.paths.map(({ name, uri, place }) => ({ name, uri, place })),
    arrays: stack.arrays.map(({ name }) => name),
    keys: stack.keys,
    faults: warnings.filter(isFault),
    signalLibrary: signalLibrary(),
  };
}

/** In the old code. It rejects unless the new one can take over. */
export async function trySuccessor(running: Setup): Promise<Successor> {
  const [program, ...args] = commandLine();
  const env = { ...process.env, [VARIABLE]: '1' };
  const options = { env, timeout: TIMEOUT_MS, killSignal: 'SIGKILL', maxBuffer: 16 * MiB } as const;
  const { stdout } = await promisify(execFile)(program!, args, options).catch((error: Error & { stderr?: string }) => {
    const cause = error.stderr?.trim().replace(/^dmstack: /, '') || messageOf(error);
    throw new StackError('EIO', `the installed code does not start: ${cause}`);
  });
  // Node, or what it was told to load, may have printed something before.
  const successor = attempt(() => JSON.parse(stdout.trimEnd().split('\n').at(-1)!) as Partial<Successor>);
  if (!successor?.formats?.includes(FORMAT))
    throw new StackError(
      'ENOTSUP',
      `the installed code cannot take over from ${VERSION}; stop the daemon, and start it again`,
    );
  requireRunnable(newFaults(running.warnings, successor.faults!));
  return successor as Successor;
}
