// Stands in for the addon. Locks are as safe as with it; holes are neither made nor found.
import { spawnSync } from 'node:child_process';
import { fstatSync, readFileSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { SECTOR } from './units.js';
import { StackError } from './errors.js';

const { EAGAIN, EIO, ENOTSUP } = constants.errno;
const [LOCK_EXCLUSIVE, SEEK_END] = [2, 2];

const unsupported = (): number => -ENOTSUP;
const no = (): number => 0;

/** The lock belongs to the open file, so it outlives the program that takes it. */
function flock(fd: number, operation: number): number {
  const { status, error } = spawnSync('flock', ['-n', operation & LOCK_EXCLUSIVE ? '-x' : '-s', '3'], {
    stdio: ['ignore', 'ignore', 'ignore', fd],
  });
  if (error)
    throw new StackError(
      'ENOTSUP',
      'files cannot be locked; install flock (util-linux), or a C compiler and dmstack again',
    );
  return status === 0 ? 0 : status === 1 ? -EAGAIN : -ENOTSUP;
}

function sizeOf(fd: number): number {
  const status = fstatSync(fd);
  if (!status.isBlockDevice()) return status.size;
  const [major, minor] = [(status.rdev >>> 8) & 0xfff, (status.rdev & 0xff) | ((status.rdev >>> 12) & 0xfff00)];
  return SECTOR * Number(readFileSync(`/sys/dev/block/${major}:${minor}/size`, 'utf8'));
}

function writeEach(fd: number, parts: readonly Buffer[], offsets: Float64Array): number {
  try {
    for (const [i, part] of parts.entries())
      for (let done = 0; done < part.length;) done += writeSync(fd, part, done, part.length - done, offsets[i]! + done);
    return 0;
  } catch (error) {
    return (error as NodeJS.ErrnoException).errno ?? -EIO;
  }
}

/** Only a Unix socket tells this way. */
function hasHungUp(fd: number): number {
  try {
    return writeSync(fd, Buffer.alloc(0));
  } catch (error) {
    return Number((error as NodeJS.ErrnoException).code === 'EPIPE');
  }
}

export const portableCalls = {
  hasHungUp,
  flock,
  writeEach,
  lseek: (fd: number, offset: number, whence: number): number =>
    whence === SEEK_END ? sizeOf(fd) + offset : unsupported(),
  ...{
    fallocate: unsupported,
    setSendBuffer: unsupported,
    dropCache: unsupported,
    fingerprint: unsupported,
    pack: unsupported,
    crypt: unsupported,
  },
  ...{ canHash: no, canPack: no, loadCiphers: no },
};
