import { createRequire } from 'node:module';
import { constants } from 'node:os';

/** Each call gives its result, or a negative errno. */
interface Calls<Result> {
  flock(fd: number, operation: number): Result;
  fallocate(fd: number, mode: number, offset: number, length: number): Result;
  lseek(fd: number, offset: number, whence: number): Result;
  dup(fd: number): Result;
  setSendBuffer(fd: number, bytes: number): Result;
}

export const syscalls = createRequire(import.meta.url)('../native/syscalls.node') as {
  now: Calls<number>;
  onThread: Calls<Promise<number>>;
};

const LOCK_SHARED = 1;
const LOCK_EXCLUSIVE = 2;
const LOCK_NONBLOCKING = 4;

/** Locks a file until it is closed. A file system without locks counts as locked. */
export function tryLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  const operation = (mode === 'shared' ? LOCK_SHARED : LOCK_EXCLUSIVE) | LOCK_NONBLOCKING;
  return syscalls.now.flock(fd, operation) !== -constants.errno.EAGAIN;
}
