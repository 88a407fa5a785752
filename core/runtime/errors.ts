/** Linux's number and `strerror` text for every code that we raise. */
export const ERRNO = {
  EPERM: [1, 'Operation not permitted'],
  ENOENT: [2, 'No such file or directory'],
  EINTR: [4, 'Interrupted system call'],
  EIO: [5, 'Input/output error'],
  ENXIO: [6, 'No such device or address'],
  E2BIG: [7, 'Argument list too long'],
  EAGAIN: [11, 'Resource temporarily unavailable'],
  ENOMEM: [12, 'Cannot allocate memory'],
  EACCES: [13, 'Permission denied'],
  EFAULT: [14, 'Bad address'],
  ENOTBLK: [15, 'Block device required'],
  EBUSY: [16, 'Device or resource busy'],
  EEXIST: [17, 'File exists'],
  ENODEV: [19, 'No such device'],
  ENOTDIR: [20, 'Not a directory'],
  EISDIR: [21, 'Is a directory'],
  EINVAL: [22, 'Invalid argument'],
  EMFILE: [24, 'Too many open files'],
  ENOTTY: [25, 'Inappropriate ioctl for device'],
  ENOSPC: [28, 'No space left on device'],
  EROFS: [30, 'Read-only file system'],
  ENAMETOOLONG: [36, 'File name too long'],
  ELOOP: [40, 'Too many levels of symbolic links'],
  ENODATA: [61, 'No data available'],
  EPROTO: [71, 'Protocol error'],
  EILSEQ: [84, 'Invalid or incomplete multibyte or wide character'],
  EMSGSIZE: [90, 'Message too long'],
  ENOTSUP: [95, 'Operation not supported'],
  EADDRINUSE: [98, 'Address already in use'],
  ECONNRESET: [104, 'Connection reset by peer'],
  ENOTCONN: [107, 'Transport endpoint is not connected'],
  ESHUTDOWN: [108, 'Cannot send after transport endpoint shutdown'],
  ETIMEDOUT: [110, 'Connection timed out'],
  ECONNREFUSED: [111, 'Connection refused'],
} as const;

const EFBIG = 27;
const EDQUOT = 122;

export type ErrorCode = keyof typeof ERRNO;

/** An expected failure. The message names the place, the cause and the fix; programs branch on `code`. */
export class StackError extends Error {
  override readonly name: string = 'StackError';

  constructor(
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
  }
}

/** A write that was given up on but may still land. It no longer can once `settled` resolves, unless that says `unproven`. */
export class DoubtfulWrite extends StackError {
  constructor(
    message: string,
    readonly settled: Promise<void | 'unproven'>,
  ) {
    super('ETIMEDOUT', message);
  }
}

/** An I/O error that says nothing about the data: the way to the disk is gone, and may come back. */
export class Outage extends StackError {
  constructor(message: string) {
    super('EIO', message);
  }
}

/** A write has waited for longer than a lease over its range lasts. It may be sent again after `prove`. */
export class Unproven extends Outage {
  constructor(readonly prove: () => Promise<void>) {
    super('its lease ran out while it waited');
  }
}

/** Stored bytes that are wrong or gone for good. Every other failure leaves it unknown what the disk holds. */
export class Damage extends StackError {
  constructor(message: string, code: ErrorCode = 'EILSEQ') {
    super(code, message);
  }
}

/** A flush's answer if writes that were acknowledged before it may be gone. */
export class LostWrites extends Outage {
  constructor() {
    super('writes that were not yet flushed have been lost; write them again');
  }
}

/** The far side cannot take the request now, and should soon. The same request may be sent again. */
export class TryAgain extends StackError {
  constructor(
    message: string,
    /** How long that is worth doing. */
    readonly retryBudgetMs: number,
    /** The same, while another path could be tried. */
    readonly failoverMs = retryBudgetMs,
  ) {
    super('EAGAIN', message);
  }
}

/** The port is healthy, and does not serve data: on standby, passive or inaccessible. */
export class Standby extends TryAgain {
  constructor(retryBudgetMs: number, message = 'the port is on standby') {
    super(message, retryBudgetMs, 0);
  }
}

export class SecondWriter extends StackError {
  constructor() {
    super('EIO', 'another writer has opened it');
  }
}

/** Another writer is renewing its lease. That passes when it stops. */
export class LeaseHeld extends StackError {
  constructor(message: string, code: ErrorCode = 'EBUSY') {
    super(code, message);
  }
}

/** A disk is blank, another one, or shorter than it was. Only its user can say that this is right. */
export class NotOurs extends StackError {
  constructor(message: string) {
    super('ENODEV', message);
  }
}

/** A disk holds the right data, but as it was at an earlier time. */
export class OlderCopy extends NotOurs {
  static advice(name: string): string {
    return `put the newer one back; or give up what was written since with "dmstack accept ${name}"`;
  }
}

/** A saved table is older than what its disks say. Only a table that is made anew can be trusted. */
export class Outdated extends StackError {
  constructor(message: string) {
    super('ENODEV', message);
  }
}

/** Another disk stands where ours was. That passes if ours is put back. */
export class Swapped extends Outage {}

/** A check of our own state has failed. Like any outage, that says nothing about what is stored. */
export class BrokenInvariant extends Outage {
  override readonly name = 'BrokenInvariant';
}

/** The answer of a device that has met a bug. */
export class Stopped extends Outage {
  constructor(readonly bug: Error) {
    super(`a bug in dmstack has stopped the device (${bug.message}); restart the daemon`);
  }
}

/** Whether only a mistake of ours explains it. Node's own type errors have a code, and bad input can cause those. */
export function isBug(error: unknown): error is Error {
  if (error instanceof BrokenInvariant || error instanceof ReferenceError) return true;
  return error instanceof TypeError && !('code' in error);
}

export function invalid(message: string): StackError {
  return new StackError('EINVAL', message);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The code of one of our errors or Node's; anything else is an I/O error. */
export function codeOf(error: unknown): ErrorCode {
  const code = (error as { code?: unknown } | undefined)?.code;
  if (code === 'EDQUOT' || code === 'EFBIG') return 'ENOSPC';
  return typeof code === 'string' && Object.hasOwn(ERRNO, code) ? (code as ErrorCode) : 'EIO';
}

export function codeOfErrno(errno: number): ErrorCode {
  if (errno === EDQUOT || errno === EFBIG) return 'ENOSPC';
  return (Object.keys(ERRNO) as ErrorCode[]).find((code) => ERRNO[code][0] === errno) ?? 'EIO';
}

/** The same kind of failure in other words. */
export function reworded(error: unknown, message: string): StackError {
  if (isBug(error)) return new BrokenInvariant(message);
  if (error instanceof Outage) return new Outage(message);
  if (error instanceof LeaseHeld) return new LeaseHeld(message, error.code);
  if (error instanceof OlderCopy) return new OlderCopy(message);
  if (error instanceof Outdated) return new Outdated(message);
  if (error instanceof Damage) return new Damage(message, error.code);
  if (error instanceof TryAgain) return new TryAgain(message, error.retryBudgetMs, error.failoverMs);
  return error instanceof NotOurs ? new NotOurs(message) : new StackError(codeOf(error), message);
}

/** Puts the place in front of an error's message, and words a system error as `strerror` does. */
export function at(place: string, error: unknown): StackError {
  const code = codeOf(error);
  const isSystemError = error instanceof Error && 'syscall' in error && 'code' in error && error.code === code;
  return reworded(error, `${place}: ${isSystemError ? ERRNO[code][1] : messageOf(error)}`);
}

const DISK_REFUSALS: ReadonlySet<ErrorCode> = new Set(['ENOSPC', 'EROFS', 'EPERM', 'ENODATA', 'EINVAL', 'ENOTSUP']);

/** Whether the disk itself said no, so that another path would only hear the same. */
export function isDiskRefusal(error: unknown): boolean {
  return DISK_REFUSALS.has(codeOf(error));
}

const TRANSIENT: ReadonlySet<ErrorCode> = new Set([
  'ENOTCONN',
  'ETIMEDOUT',
  'ESHUTDOWN',
  'EAGAIN',
  'ENOSPC',
  'EROFS',
  'EPERM',
]);

/** Whether the same request may succeed once paths or space are back. No layer may write such a failure down as damage. */
export function isTransient(error: unknown): boolean {
  return error instanceof Outage || TRANSIENT.has(codeOf(error));
}

/** Whether a failed read proves damage: a layer below has verified it, or the disk reports a bad medium. */
export function isDamage(error: unknown): error is StackError {
  return error instanceof Damage || codeOf(error) === 'ENODATA' || codeOf(error) === 'EILSEQ';
}

/** For a read whose caller can do without damaged bytes. Any other failure is still an error. */
export function unlessDamaged(error: unknown): undefined {
  if (!isDamage(error)) throw error;
  return undefined;
}

/** For what a disk need not answer. Only the end of the connection is an error. */
export function unlessDisconnected(error: unknown): undefined {
  if (codeOf(error) === 'ENOTCONN') throw error;
  return undefined;
}

/** For a command that a disk need not have. */
export function unlessUnsupported(error: unknown): undefined {
  if (codeOf(error) !== 'EINVAL') throw error;
  return undefined;
}
