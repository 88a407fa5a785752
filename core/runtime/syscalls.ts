import { EAGAIN } from './disk-calls.js';
import { native } from './native.js';

const LOCK_NONBLOCKING = 4;

/** The operations of `flock`, which fails with EAGAIN if another holds the file. */
export const Lock = { shared: 1 | LOCK_NONBLOCKING, exclusive: 2 | LOCK_NONBLOCKING } as const;

/** Locks a file until it is closed. A file system without locks counts as locked. */
export function tryLock(fd: number, mode: keyof typeof Lock): boolean {
  return native.now.flock(fd, Lock[mode]) !== -EAGAIN;
}
