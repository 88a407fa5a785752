import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { constants as system } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { at, invalid, messageOf, StackError } from '../../../../core/runtime/errors.js';
import { buildFix } from '../../../system/host/build-tools.js';
import { findProgram, searchPath } from '../../../system/host/processes.js';
import { DeviceMapper, socketTransport } from '../../../ioctl/client/client.js';
import { type Namespace, namespaceObstacle, planNamespace, startServer } from '../../../access/nodes/index.js';
import { type Folder, locateFolder, signpostOf } from '../../../system/site/folder.js';
import { type Command, complain, wantsHelp } from '../../terminal/io.js';
import { findLibrary, INSTALLED_LIBRARY, preloading } from './library.js';
import { lvmFolder } from './lvm-folder.js';
import { awaitMounts, mountSettings } from './mounts.js';

const USAGE = `Usage: dmstack exec COMMAND [ARGUMENT...]

Runs an unmodified program, such as dmsetup, LVM, cryptsetup, mkfs or a shell, against the daemon.
It sees the daemon's devices in /dev, in place of the host's. "dmstack doctor" tells whether this machine allows that.

Example: dmstack disk create data/pv --size 1G && dmstack exec vgcreate vg /dev/data/pv
`;

/** They take the place of the system's programs of the same names, wherever our nodes are mounted. */
const STAND_INS = fileURLToPath(new URL('../../../../../native/exec/bin', import.meta.url));
const NOT_FOUND_STATUS = 127;
const SET_ID_BITS = 0o6000;
const PT_INTERP = 3;

function headOf(file: string): Buffer {
  const head = Buffer.alloc(4096);
  const fd = openSync(file, 'r');
  readSync(fd, head);
  closeSync(fd);
  return head;
}

/** Why the loader would run it without our library, which would send it to the kernel's own devices. */
function obstacleIn(program: string, library: string): string | undefined {
  if (statSync(program).mode & SET_ID_BITS) return 'is set-user-ID or set-group-ID';
  const head = headOf(program);
  const ours = headOf(library);
  if (head.toString('latin1', 0, 4) !== '\x7fELF') return undefined;
  if (head[4] !== ours[4] || head.readUInt16LE(18) !== ours.readUInt16LE(18))
    return 'is built for another architecture';
  const [first, size, count] =
    head[4] === 2
      ? [head.readUInt32LE(32), head.readUInt16LE(54), head.readUInt16LE(56)]
      : [head.readUInt32LE(28), head.readUInt16LE(42), head.readUInt16LE(44)];
  const hasLoader = Array.from({ length: count }, (_, i) => first + i * size).some(
    (at) => at + 4 <= head.length && head.readUInt32LE(at) === PT_INTERP,
  );
  return hasLoader ? undefined : 'is statically linked';
}

function environmentFor(folder: Folder, library: string): NodeJS.ProcessEnv {
  return {
    ...process.env,
    ...preloading(library),
    PATH: searchPath(),
    DM_DEV_DIR: undefined,
    DMSTACK_CONTROL_SOCKET: folder.controlSocket,
    DMSTACK_MULTIPATHD_SOCKET: folder.multipathdSocket,
    DMSTACK_SOCKETS_LINK: signpostOf(folder),
  };
}

/** On a full or read-only folder, dmsetup must still be able to remove a device. */
function prepare(folder: Folder): { namespace: Namespace; lvm: string } | undefined {
  try {
    const namespace = planNamespace(folder);
    return namespace && { namespace, lvm: process.env.LVM_SYSTEM_DIR ?? lvmFolder(folder) };
  } catch (error) {
    complain(`dmstack: devices cannot be opened, and the host's are not hidden: ${messageOf(error)}\n`);
    return undefined;
  }
}

function standInFor(command: string): string | undefined {
  const name = command.replace(/^(\/usr)?\/s?bin\//, '');
  return name.includes('/') ? undefined : findProgram(join(STAND_INS, name));
}

function start(program: string, argv: string[], env: NodeJS.ProcessEnv, folder: Folder): ChildProcess {
  const prepared = prepare(folder);
  if (!prepared) return spawn(program, argv.slice(1), { argv0: argv[0]!, env, stdio: 'inherit' });
  const { namespace, lvm } = prepared;
  const inside = {
    ...env,
    LD_PRELOAD: process.env.LD_PRELOAD,
    PATH: STAND_INS + delimiter + env.PATH!,
    ...mountSettings(folder),
    DMSTACK_NODES: '1',
    DMSTACK_STAND_INS: STAND_INS,
    DMSTACK_NODE_PROGRAM: process.execPath,
    LVM_SYSTEM_DIR: lvm,
  };
  const { socket } = startServer({ folder, placeholders: namespace.placeholders });
  const steps = [...namespace.args, 'set', 'LD_PRELOAD', env.LD_PRELOAD!, 'run', program, ...argv];
  const child = spawn(namespace.program, steps, { env: inside, stdio: ['inherit', 'inherit', 'inherit', socket] });
  closeSync(socket);
  return child;
}

export const run: Command = async (given, dir) => {
  if (wantsHelp(given.slice(0, 1), USAGE)) return 0;
  const [command, ...args] = given[0] === '--' ? given.slice(1) : given;
  if (!command) throw invalid(`a command is missing\n${USAGE.split('\n', 1)[0]}`);
  const folder = locateFolder(dir);
  const standIn = standInFor(command);
  const program = standIn && !namespaceObstacle() ? standIn : findProgram(command);
  if (!program) {
    complain(`dmstack: ${command}: command not found\n`);
    return NOT_FOUND_STATUS;
  }
  const library = await findLibrary(folder);
  if (!library)
    throw new StackError('ENOENT', `${INSTALLED_LIBRARY} cannot be loaded, so ${command} was not run; ${buildFix()}`);
  const obstacle = obstacleIn(program, library);
  if (obstacle) throw invalid(`${program} ${obstacle}, so it cannot be pointed at the daemon and was not run`);
  const dm = new DeviceMapper(socketTransport(folder.controlSocket));
  await dm.version().finally(() => dm.close());

  const child = start(program, [command, ...args], environmentFor(folder, library), folder);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => child.kill(signal));
  const exitStatus = await new Promise<number>((resolve, reject) => {
    child.on('error', (error) => reject(at(program, error)));
    child.on('exit', (status, signal) => resolve(status ?? 128 + system.signals[signal!]));
  });
  await awaitMounts(folder);
  return exitStatus;
};
