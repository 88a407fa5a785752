import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  ftruncateSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { at, codeOf, StackError } from '../../../core/runtime/errors.js';
import { tryLock } from '../../../core/runtime/syscalls.js';
import { MAX_SOCKET_PATH_BYTES } from '../../../core/transports/index.js';
import type { Folder } from './folder.js';

const LEFT_WRITES = 'left writes\n';

const STICKY = 0o1000;

/** Whoever can reach the sockets can read every device, so the folder must be ours alone. */
export function makePrivate(path: string): void {
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
    const { uid, mode } = statSync(path);
    if (mode & STICKY || (uid !== process.getuid!() && process.getuid!() !== 0)) {
      throw new StackError('EACCES', 'it is shared with other users; name a folder of your own with --dir');
    }
    if (mode & 0o077) chmodSync(path, 0o700);
  } catch (error) {
    throw at(`cannot use the folder ${path}`, error);
  }
}

export function requireShortEnough(socket: string): void {
  if (Buffer.byteLength(socket) <= MAX_SOCKET_PATH_BYTES) return;
  throw new StackError(
    'ENAMETOOLONG',
    `${socket}: a socket's name may have ${MAX_SOCKET_PATH_BYTES} bytes; choose a shorter folder`,
  );
}

export function lockFileOf(folder: Folder): string {
  return join(folder.state, 'daemon.lock');
}

/** Whether a daemon runs there, in whatever container. */
export function isLocked(folder: Folder): boolean {
  const fd = openSync(lockFileOf(folder), constants.O_RDONLY);
  try {
    return !tryLock(fd, 'shared');
  } finally {
    closeSync(fd);
  }
}

/** How the last daemon ended: `flushed` if all was well. */
export function farewellIn(folder: Folder): string | undefined {
  return readFileSync(lockFileOf(folder), 'utf8').split('\n')[1];
}

/** Whether the last daemon ended with everything flushed. Call before taking the folder. */
export function wasFlushed(folder: Folder): boolean {
  return existsSync(lockFileOf(folder)) && farewellIn(folder) === 'flushed';
}

/** Whether the last daemon stopped with writes in its rings, for a device that had not come back. */
export function hasLeftWrites(folder: Folder): boolean {
  return wasFlushed(folder) && readFileSync(lockFileOf(folder), 'latin1').endsWith(LEFT_WRITES);
}

export interface FolderLock {
  readonly fd: number;
  release(flushed: boolean, leavesWrites?: boolean): void;
}

/** Takes the folder for this process. The kernel gives it back however the process ends. After a restart, `kept` has it. */
export function lockFolder(folder: Folder, kept?: number): FolderLock {
  requireShortEnough(folder.multipathdSocket);
  for (const path of new Set([folder.state, folder.sockets])) makePrivate(path);
  const file = lockFileOf(folder);
  const fd = kept ?? openLock(file);
  if (!tryLock(fd, 'exclusive')) {
    closeSync(fd);
    const pid = parseInt(readFileSync(file, 'utf8'));
    throw new StackError(
      'EBUSY',
      `${folder.state} is already in use by a running daemon${pid ? ` (pid ${pid})` : ''}; stop it, or choose another folder with --dir`,
    );
  }
  // In place, and as far as that goes: a full or read-only folder must not keep the devices down.
  const note = (text: string): void => {
    try {
      ftruncateSync(fd, writeSync(fd, text, 0));
    } catch {
      // Only messages read it.
    }
  };
  note(`${process.pid}\n`);
  return {
    fd,
    release(flushed, leavesWrites) {
      if (flushed) note(`${process.pid}\nflushed\n${leavesWrites ? LEFT_WRITES : ''}`);
      closeSync(fd);
    },
  };
}

function openLock(file: string): number {
  try {
    return openSync(file, constants.O_RDWR | constants.O_CREAT, 0o600);
  } catch (error) {
    if (codeOf(error) !== 'EROFS' || !existsSync(file)) throw at(file, error);
    return openSync(file, constants.O_RDONLY);
  }
}

/** Removes a socket that a dead process left behind, and refuses one that is alive. */
export async function clearStaleSocket(path: string): Promise<void> {
  requireShortEnough(path);
  const status = lstatSync(path, { throwIfNoEntry: false });
  if (!status) return;
  if (!status.isSocket()) throw new StackError('EEXIST', `${path} is in the way, and is not a socket; move it`);
  const isStale = await new Promise<boolean>((resolve) => {
    const probe = net.connect(path, () => {
      probe.destroy();
      return resolve(false);
    });
    probe.on('error', (error) => resolve(codeOf(error) === 'ECONNREFUSED'));
  });
  if (!isStale)
    throw new StackError(
      'EADDRINUSE',
      `${path} is already in use by a running process; stop it, or choose another place`,
    );
  rmSync(path);
}
