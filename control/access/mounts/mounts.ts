// Shows one device as a file, through FUSE.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { closeSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { mkdir, open, readdir, realpath, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { nbdEndpoint } from '../../../core/protocols/nbd/index.js';
import { attempt, ignore } from '../../../core/runtime/async.js';
import { asMissing } from '../../../core/runtime/dropped.js';
import { systemClock } from '../../../core/runtime/environment.js';
import { at, invalid, StackError } from '../../../core/runtime/errors.js';
import { hasAddon } from '../../../core/runtime/native.js';
import { ownScope } from '../../system/host/own-scope.js';
import { findProgram, untilFilesClosed } from '../../system/host/processes.js';
import { DeviceMapper, socketTransport } from '../../ioctl/client/client.js';
import { isServer, startServer } from '../nodes/index.js';
import { readIfExists } from '../../system/site/files.js';
import { type Folder } from '../../system/site/folder.js';

const FUSERMOUNT = ['fusermount3', 'fusermount'];
const OWN_END_MS = 200;
const RELEASE_MS = 10_000;

export function requireProgram(names: string[], debianPackage: string): string {
  const program = names.map(findProgram).find(Boolean);
  if (program) return program;
  throw new StackError('ENOENT', `${names[0]} is not installed (Debian package ${debianPackage})`);
}

/** Without looking into the folder itself, which fails once its server has died. */
async function mountPoint(given: string): Promise<string> {
  return realpath(given).catch(async () => join(await realpath(dirname(resolve(given))), basename(resolve(given))));
}

/** Not beside the sockets, because a logout deletes those. */
function pidFileIn({ state }: Folder, point: string): string {
  return join(state, `mount-${createHash('sha256').update(point).digest('hex').slice(0, 16)}.pid`);
}

/** The process that serves the file in that folder. */
export async function serverOfMount(folder: Folder, given: string): Promise<number | undefined> {
  const text = await readIfExists(pidFileIn(folder, await mountPoint(given))).catch(asMissing);
  return parseInt(text?.toString() ?? '') || undefined;
}

function isFuseMount(point: string): boolean {
  const unescape = (text: string): string =>
    text.replace(/\\(\d{3})/g, (_, code: string) => String.fromCharCode(parseInt(code, 8)));
  return readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => line.split(' '))
    .some(([, where = '', type = '']) => unescape(where) === point && type === 'fuse.dmstack');
}

interface Wanted {
  folder: Folder;
  name: string;
  number: string;
  readOnly: boolean;
  point: string;
  pidFile: string;
  client: string | undefined;
}

/** fusermount sends the descriptor of the mount down the socket that this variable names. */
async function mount({ folder, name, number, readOnly, point, pidFile, client }: Wanted): Promise<void> {
  const fusermount = requireProgram(FUSERMOUNT, 'fuse3');
  const { pid, socket } = startServer(
    { folder, client, single: { name, number, readOnly } },
    client ? await ownScope() : [],
  );
  const options = `${readOnly ? 'ro,' : ''}fsname=dmstack,subtype=dmstack`;
  const { status, stderr } = spawnSync(fusermount, ['-o', options, '--', point], {
    env: { ...process.env, _FUSE_COMMFD: '3' },
    stdio: ['ignore', 'ignore', 'pipe', socket],
  });
  closeSync(socket);
  if (status !== 0) throw new StackError('EIO', `cannot mount ${name}: ${String(stderr).trim()}`);
  try {
    await stat(join(point, name));
    await writeFile(pidFile, `${pid}\n`);
  } catch (error) {
    spawnSync(fusermount, ['-uz', '--', point]);
    throw at(`cannot mount ${name}`, error);
  }
}

/** A mount is bound by the export's `access`, as any NBD client is. */
export async function isExportedReadOnly({ nbdSocket }: Folder, name: string): Promise<boolean> {
  const options = { clock: systemClock, timeoutMs: () => RELEASE_MS, onLost: ignore };
  const connection = await nbdEndpoint(`cannot mount ${name}`, { path: nbdSocket }, name).connect(options);
  await connection.close();
  return connection.readOnly;
}

/** Resolves with the name of the file. */
export async function mountDevice(
  folder: Folder,
  name: string,
  given: string,
  wantsReadOnly: boolean,
  client?: string,
): Promise<string> {
  if (!hasAddon)
    throw new StackError('ENOTSUP', 'mount needs the native addon; "dmstack doctor" says why that is missing');
  if (!existsSync('/dev/fuse'))
    throw new StackError('ENODEV', 'there is no /dev/fuse; a container needs --device /dev/fuse');
  const dm = new DeviceMapper(socketTransport(folder.controlSocket));
  const { major, minor } = await dm.info(name).finally(() => dm.close());
  const readOnly = (await isExportedReadOnly(folder, name)) || wantsReadOnly;
  await mkdir(given, { recursive: true }).catch((error: unknown) => Promise.reject(at(given, error)));
  const point = await mountPoint(given);
  if ((await readdir(point)).length > 0) throw invalid(`${given} is not empty; name an empty folder`);

  const pidFile = pidFileIn(folder, point);
  rmSync(pidFile, { force: true });
  const file = basename(name);
  await mount({ folder, name: file, number: `${major}:${minor}`, readOnly, point, pidFile, client });
  return join(given, file);
}

async function flushFilesIn(point: string): Promise<void> {
  for (const name of await readdir(point)) {
    const file = await open(join(point, name));
    await file.sync().finally(() => file.close());
  }
}

/** The device stays open until its server has gone. A copy of the mount in another namespace would keep that running. */
async function endServer(pid: number): Promise<void> {
  await untilFilesClosed(pid, OWN_END_MS);
  if (isServer(pid)) attempt(() => process.kill(pid, 'SIGTERM'));
  await untilFilesClosed(pid, RELEASE_MS);
}

/** With `isForced` it flushes nothing, and the file goes with its last user. */
export async function unmountDevice(folder: Folder, given: string, isForced = false): Promise<void> {
  const point = await mountPoint(given).catch((error: unknown) => Promise.reject(at(given, error)));
  const pidFile = pidFileIn(folder, point);
  if (!isFuseMount(point) || !existsSync(pidFile))
    throw invalid(`${given} is not a folder that "dmstack mount" has mounted, with this --dir`);
  const fusermount = requireProgram(FUSERMOUNT, 'fuse3');
  if (isForced) {
    spawnSync(fusermount, ['-uz', '--', point]);
    return rmSync(pidFile, { force: true });
  }
  const unflushed = await flushFilesIn(point).catch((error: unknown) =>
    at(`${given}: its last writes could not be flushed`, error),
  );
  const { status, stderr } = spawnSync(fusermount, ['-u', '--', point], { encoding: 'utf8' });
  if (status !== 0) throw new StackError('EBUSY', `${stderr.trim()}; close what uses the file, and try again`);
  const pid = await serverOfMount(folder, point);
  if (pid) await endServer(pid);
  rmSync(pidFile, { force: true });
  if (unflushed) throw unflushed;
}
