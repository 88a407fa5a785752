import { constants } from 'node:os';
import { native } from './native.js';

const LOCK_SHARED = 1;
const LOCK_EXCLUSIVE = 2;
const LOCK_NONBLOCKING = 4;

/** Locks a file until it is closed. A file system without locks counts as locked. */
export function tryLock(fd: number, mode: 'shared' | 'exclusive'): boolean {
  const operation = (mode === 'shared' ? LOCK_SHARED : LOCK_EXCLUSIVE) | LOCK_NONBLOCKING;
  return native.now.flock(fd, operation) !== -constants.errno.EAGAIN;
}
