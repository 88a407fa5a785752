// The kernel's FUSE protocol, version 7.31, from <linux/fuse.h>.
import { readSync, writevSync } from 'node:fs';
import { returnBuffer, takeBuffer } from '../../../core/runtime/buffer-pool.js';
import { codeOf, ERRNO, StackError } from '../../../core/runtime/errors.js';
import { native } from '../../../core/runtime/native.js';
import { KiB, MiB } from '../../../core/runtime/units.js';

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  CREATE: 35,
  IOCTL: 39,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
} as const;

const IN_HEADER_BYTES = 40;
const OUT_HEADER_BYTES = 16;
const MAX_TRANSFER = MiB;
const ENOSYS = 38;
/** Reads in parallel, O_TRUNC as a flag, large writes, asynchronous direct I/O, lookups in parallel, and `max_pages`. */
const WANTED_FEATURES = 1 | 8 | 32 | (1 << 15) | (1 << 18) | (1 << 22);

export interface FuseRequest {
  readonly node: number;
  /** Valid until the answer is sent. */
  readonly body: Buffer;
  /** A buffer for the answer, which goes back to the pool afterwards. */
  readonly borrow: (length: number) => Buffer;
}

type Answer = Buffer | Buffer[] | void;
export type Handlers = Partial<Record<keyof typeof Opcode, (request: FuseRequest) => Answer | Promise<Answer>>>;

export interface Attributes {
  inode: number;
  size: number;
  mode: number;
  rdev: number;
  /** In milliseconds since 1970; by default, when the server started. */
  changedAt?: number;
}

/** Little-endian fields, each given as its width in bytes and its value. */
export function fields(...list: [width: 2 | 4 | 8, value: number | bigint][]): Buffer {
  const bytes = Buffer.alloc(list.reduce((sum, [width]) => sum + width, 0));
  let at = 0;
  for (const [width, value] of list)
    at = width === 8 ? bytes.writeBigUInt64LE(BigInt(value), at) : bytes.writeUIntLE(Number(value), at, width);
  return bytes;
}

export function u64At(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32;
}

export function textAt(bytes: Buffer, at = 0): string {
  const end = bytes.indexOf(0, at);
  return bytes.toString('utf8', at, end < 0 ? undefined : end);
}

const startedAt = Math.floor(Date.now() / 1000);

/** `owner` is the user and group, as the mount's user namespace knows them. */
export function encodeAttributes(
  { inode, size, mode, rdev, changedAt }: Attributes,
  [user, group]: readonly number[],
): Buffer {
  const changedMs = changedAt ?? 1000 * startedAt;
  const seconds = Math.floor(changedMs / 1000);
  const nanoseconds = 1e6 * (changedMs % 1000);
  const times = fields([8, startedAt], [8, seconds], [8, seconds], [4, 0], [4, nanoseconds], [4, nanoseconds]);
  const rest = fields([4, mode], [4, 1], [4, user!], [4, group!], [4, rdev], [4, 4 * KiB], [4, 0]);
  // tar takes a file without blocks for one hole, and reads none of it.
  return Buffer.concat([fields([8, inode], [8, size], [8, Math.ceil(size / 512)]), times, rest]);
}

export function encodeListed(name: string, { inode, mode }: Attributes, next: number): Buffer {
  const bytes = Buffer.from(name);
  const head = fields([8, inode], [8, next], [4, bytes.length], [4, mode >> 12]);
  return Buffer.concat([head, bytes, Buffer.alloc(-bytes.length & 7)]);
}

function greet({ body }: FuseRequest): Buffer {
  const features = body.readUInt32LE(12) & WANTED_FEATURES;
  const limits = fields([2, 1024], [2, 768], [4, MAX_TRANSFER], [4, 1], [2, MAX_TRANSFER / (4 * KiB)]);
  return Buffer.concat([fields([4, 7], [4, 31], [4, 0], [4, features]), limits], 64);
}

const NAMES = new Map<number, keyof Handlers>(
  Object.entries(Opcode).map(([name, opcode]) => [opcode, name as keyof Handlers]),
);

async function answer(fd: number, handlers: Handlers, message: Buffer): Promise<void> {
  const name = NAMES.get(message.readUInt32LE(4));
  const handler = name === 'INIT' ? greet : name && handlers[name];
  let borrowed: Buffer | undefined;
  const borrow = (length: number): Buffer => (borrowed = takeBuffer(length));
  let errno: number = handler ? 0 : ENOSYS;
  let parts: Buffer[] = [];
  try {
    const given = await handler?.({ node: u64At(message, 16), body: message.subarray(IN_HEADER_BYTES), borrow });
    if (given) parts = Array.isArray(given) ? given : [given];
  } catch (error) {
    [errno] = ERRNO[codeOf(error)];
  }
  if (name === 'FORGET' || name === 'BATCH_FORGET') return;
  const header = Buffer.allocUnsafe(OUT_HEADER_BYTES);
  header.writeUInt32LE(parts.reduce((sum, { length }) => sum + length, OUT_HEADER_BYTES));
  header.writeInt32LE(-errno, 4);
  message.copy(header, 8, 8, 16);
  try {
    writevSync(fd, [header, ...parts]);
  } catch {
    // Its sender has gone.
  }
  if (borrowed) returnBuffer(borrowed);
}

/** Handlers begin in the order of the requests. It resolves once the mount has gone. */
export function serveFuse(fd: number, { handlers }: { handlers: Handlers }): Promise<void> {
  let buffer = takeBuffer(2 * MAX_TRANSFER);
  const receive = (): void => {
    const message = buffer.subarray(0, readSync(fd, buffer));
    const whole = buffer;
    if (message.length < MAX_TRANSFER / 4) return void answer(fd, handlers, Buffer.from(message));
    void answer(fd, handlers, message).then(() => returnBuffer(whole));
    buffer = takeBuffer(2 * MAX_TRANSFER);
  };
  return new Promise((resolve, reject) => {
    const status = native.watchReadable(fd, () => {
      try {
        receive();
      } catch (error) {
        if (!['ENOENT', 'EINTR', 'EAGAIN'].includes((error as NodeJS.ErrnoException).code!)) resolve();
      }
    });
    if (status < 0) reject(new StackError('EIO', `cannot wait for /dev/fuse: error ${-status}`));
  });
}
