// O_DIRECT needs memory that starts at a page.
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { EINVAL } from '../../runtime/disk-calls.js';
import { StackError } from '../../runtime/errors.js';
import { hasAddon, native } from '../../runtime/native.js';
import { KiB, SECTOR } from '../../runtime/units.js';
import type { Descriptor } from './descriptor.js';

const PAGE = 4 * KiB;
const MAX_UNIT = 64 * KiB;
const MAX_IDLE = 32;

type Resizable = new (length: number, options: { maxByteLength: number }) => ArrayBuffer;

const idle: ArrayBuffer[] = [];

/** Lends a buffer. If `use` fails, a system call may still have it, so it is not lent again. */
export const withAligned = hasAddon ? withPooled : withMapped;

async function withPooled(length: number, use: (buffer: Buffer) => Promise<void>): Promise<void> {
  const whole = takeBuffer(length + PAGE);
  const start = PAGE - native.now.pageOffset(whole);
  await use(whole.subarray(start, start + length));
  returnBuffer(whole);
}

/** Without the addon no address can be known. But V8 maps whole pages for a buffer that may be resized. */
async function withMapped(length: number, use: (buffer: Buffer) => Promise<void>): Promise<void> {
  let memory = idle.pop();
  if (!memory || memory.byteLength < length) memory = new (ArrayBuffer as Resizable)(length, { maxByteLength: length });
  await use(Buffer.from(memory, 0, length));
  if (idle.length < MAX_IDLE) idle.push(memory);
}

/** The smallest read that a file opened with O_DIRECT takes, for when the kernel does not say. */
export async function findDirectUnit(file: Descriptor): Promise<number> {
  for (let unit = SECTOR; unit <= MAX_UNIT; unit *= 2) {
    let result = 0;
    await withAligned(unit, async (into) => {
      result = await file.call('read', (fd) => native.onOwnThread.read(fd, into, 0), [into]);
    });
    if (result !== -EINVAL) return unit;
  }
  const fix = hasAddon ? 'use another device' : 'the native addon is missing; "dmstack doctor" says how to get it';
  throw new StackError('ENOTSUP', `${file.path}: cannot be read below the page cache; ${fix}`);
}
