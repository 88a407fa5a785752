import type { Postponed } from '../runtime/errors.js';
import { MiB } from '../runtime/units.js';
import type { ZonedDisk } from './zoned-disk.js';

export { GiB, KiB, MiB, SECTOR } from '../runtime/units.js';

export interface Extent {
  length: number;
  /** Takes no space and reads as zeros. */
  hole: boolean;
  /** Was never written, though it does not read as zeros: a hole under encryption. */
  unwritten?: boolean;
}

/**
 * Offsets and lengths are bytes, multiples of 512, and inside the device.
 *
 * Buffers are lent: the callee may use one until its promise settles, never after, and never changes the data of a write.
 * A resolved write is readable at once, and durable once a flush begun after it resolves.
 * A rejected write may have landed wholly, partly or not at all; a `DoubtfulWrite` may even land later.
 */
export interface BlockIo {
  read(offset: number, into: Buffer): Promise<void>;
  /** A full device may take metadata from a reserve, so that the layer above can still free space. */
  write(offset: number, data: Buffer, isMetadata?: boolean): Promise<void>;
  /** With `mayUnmap` the zeros need not take space. */
  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void>;
  /** A hint. Afterwards each sector reads as zeros or as before; as noise under encryption, or as a thin device's origin. */
  discard(offset: number, length: number): Promise<void>;
  flush(): Promise<void>;
  /** Describes the range from its start: at least one extent, possibly not all of it. */
  extents(offset: number, length: number): Promise<Extent[]>;
}

export const HANDLER_NAMES = ['alua', 'emc', 'rdac', 'hp_sw'] as const;

/** The way to make an array serve a path, as a multipath table names it. */
export interface HardwareHandler {
  readonly name: (typeof HANDLER_NAMES)[number];
  readonly settings: readonly number[];
}

export interface BlockDevice extends BlockIo {
  readonly size: number;
  readonly readOnly: boolean;
  /** Set if it is over 512. A smaller write then rewrites the whole sector around it. */
  readonly sectorSize?: number | undefined;
  /** Set for a local file, where flushing a first write costs a commit of the file system's journal too. */
  readonly allocatesOnWrite?: boolean | undefined;
  /** Set if an acknowledged write is durable already. */
  readonly writesThrough?: boolean | undefined;
  /** Set if every discard would fail with ENOTSUP. */
  readonly refusesDiscard?: boolean;
  /**
   * Grows whenever acknowledged writes may have been lost. Only one user of a device gets the flush that fails, so each
   * compares this before it trusts a flush of its own.
   */
  readonly lossCount?: number | undefined;
  /** Why requests wait now, if they may wait for long. */
  readonly obstacle?: string | undefined;
  /** Set while the far side has left in good order, and is expected back. Its errors then say nothing about the path. */
  readonly postponement?: Postponed | undefined;
  /**
   * Calls `listener` whenever the connection is lost, and unflushed writes perhaps with it. A device that nobody
   * watches reports such a loss by failing its next flush. Returns a function that ends the watch.
   */
  watchLoss?(listener: (reason: string) => void): () => void;
  /** Whether an array says that it serves this path now. */
  isServed?(handler: HardwareHandler): Promise<boolean>;
  /** Asks it to. Fails with EAGAIN while it is worth trying again. */
  activate?(handler: HardwareHandler): Promise<void>;
  /** Resolves with nothing unless it is a zoned block device of the host. */
  openZones?(): Promise<ZonedDisk | undefined>;
}

const ZEROS = Buffer.alloc(MiB);

export function isZero(data: Buffer): boolean {
  if (data[0] || data[data.length - 1]) return false;
  for (let start = 0; start < data.length; start += ZEROS.length) {
    const length = Math.min(ZEROS.length, data.length - start);
    if (data.compare(ZEROS, 0, length, start, start + length) !== 0) return false;
  }
  return true;
}

/** For devices that have no cheaper way to write zeros. */
export async function writeZeroBytes(device: Pick<BlockIo, 'write'>, offset: number, length: number): Promise<void> {
  for (let done = 0; done < length; done += ZEROS.length) {
    await device.write(offset + done, ZEROS.subarray(0, Math.min(ZEROS.length, length - done)));
  }
}

export async function readBytes(device: Pick<BlockIo, 'read'>, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafeSlow(length);
  await device.read(offset, bytes);
  return bytes;
}

export function partOf(buffer: Buffer, from: number, length: number): Buffer {
  return length === buffer.length ? buffer : buffer.subarray(from, from + length);
}

export function isPowerOfTwo(value: number): boolean {
  return value > 0 && 2 ** Math.round(Math.log2(value)) === value;
}

export function roundDown(value: number, unit: number): number {
  return value - (value % unit);
}

export function roundUp(value: number, unit: number): number {
  return roundDown(value + unit - 1, unit);
}
