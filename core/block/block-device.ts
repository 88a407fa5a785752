import type { TryAgain } from '../runtime/errors.js';
import type { Stoppable } from '../runtime/invariant.js';
import type { Pipe } from '../runtime/pipe.js';
import { MiB, SECTOR } from '../runtime/units.js';
import { stretches, walk } from '../runtime/walk.js';
import type { Pages } from './pages.js';

export { GiB, KiB, MiB, SECTOR } from '../runtime/units.js';

export interface Extent {
  length: number;
  /** Takes no space and reads as zeros. */
  hole: boolean;
  /** Was never written, though it does not read as zeros: a hole under encryption. */
  unwritten?: boolean;
}

/**
 * What a write is for, if not for data. A full device may take any of these from a reserve, so that the layer above can
 * still free space. The first sector of a `lease` says who may write. A `heartbeat` only renews that, and need not last.
 * A `durable` one asks an NBD server for FUA.
 */
export type WriteKind = 'metadata' | 'lease' | 'heartbeat' | 'durable';

/**
 * Offsets and lengths are bytes, multiples of 512, and inside the device.
 *
 * Buffers are lent: the callee may use one until its promise settles, never after, and never changes the data of a write.
 * A resolved write is readable at once, and durable once a flush begun after it resolves.
 * A rejected write may have landed wholly, partly or not at all. Only below the write guard may it land later.
 */
export interface BlockIo {
  /**
   * If `pipe` is open once the read has resolved, the bytes are there and not in `into`. A layer that passes it on empties
   * it before each attempt, and spills it before it looks at them.
   */
  read(offset: number, into: Buffer, pipe?: Pipe): Promise<void>;
  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void>;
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

/** What a device is like. A layer passes it on whole, and changes only what it must. */
export interface Traits {
  /** A smaller write rewrites the whole sector around it. */
  readonly sectorSize: number;
  /** Every discard would fail with ENOTSUP. */
  readonly refusesDiscard: boolean;
  /** Set for a path to a thin disk. No table has this, since a target may shift its offsets. */
  readonly pages?: Pages | undefined;
  /** An acknowledged write is durable already. */
  readonly writesThrough: boolean;
  /** Flushing a first write costs a commit of a file system's journal too. */
  readonly allocatesOnWrite: boolean;
  /** Set over a sparse file: how many more bytes its host can take. */
  readonly roomLeft?: (() => Promise<number>) | undefined;
  /** A second read would only get the first one's bytes from the page cache. No table has this, since a target may garble them. */
  readonly repeatsReads: boolean;
  /** Set above `crypt`. What is written to it may be kept elsewhere only under this key, which is gone while that is wiped. */
  readonly sealingKey?: (() => Buffer | undefined) | undefined;
}

export const PLAIN_TRAITS: Traits = {
  sectorSize: SECTOR,
  refusesDiscard: false,
  writesThrough: false,
  allocatesOnWrite: false,
  repeatsReads: false,
};

export interface BlockDevice extends BlockIo, Stoppable {
  readonly size: number;
  readonly readOnly: boolean;
  readonly traits: Traits;
  /** Grows whenever acknowledged writes may have been lost. Each user follows it through a `Handle`. */
  readonly lossCount: number;
  /** Why requests wait now, if they may wait for long. */
  readonly obstacle?: string | undefined;
  /** Resolves with nothing unless it is a zoned block device of the host. */
  openZones?(): Promise<ZonedDisk | undefined>;
}

/** What the writes in doubt would put in the sector at that byte. Undefined if that is not known. */
export type LateSectors = (offset: number) => Buffer[] | undefined;

export interface Zone {
  /** An `unusable` one is offline, read-only, or shorter than the others. */
  kind: 'conventional' | 'sequential' | 'unusable';
  /** Of a sequential zone: how many of its bytes are written. */
  written: number;
}

/** A host-managed disk. A write to a sequential zone must begin where the last one there ended, and wait until that is done. */
export interface ZonedDisk extends Pick<BlockIo, 'read' | 'write' | 'flush'> {
  readonly zoneBytes: number;
  /** What it lies on. */
  readonly device: BlockDevice;
  /** It asks the disk. */
  report(): Promise<Zone[]>;
  /** Empties a sequential zone. */
  reset(zone: number): Promise<void>;
  close(): Promise<void>;
}

/** One way to a disk. It may fail at any time, and leave a write in doubt, so only the write guard writes to it. */
export interface PathDevice extends BlockDevice {
  /** What has just been written to the range may be undone for a while. `late` gives what a sector may then hold. */
  allowLate?(start: number, end: number, late: LateSectors): void;
  /** Set while the far side has left in good order, and is expected back. Its errors then say nothing about the path. */
  readonly tryAgain?: TryAgain | undefined;
  /** Calls `listener` whenever the connection is lost, and unflushed writes perhaps with it. Returns what ends the watch. */
  watchLoss?(listener: (reason: string) => void): () => void;
  /** Whether an array says that it serves this path now. */
  isServed?(handler: HardwareHandler): Promise<boolean>;
  /** Asks it to. Fails with EAGAIN while it is worth trying again. */
  activate?(handler: HardwareHandler): Promise<void>;
}

const ZEROS = Buffer.alloc(MiB);
const ZERO_WRITES_AT_ONCE = 8;

export function isZero(data: Buffer): boolean {
  if (data[0] || data[data.length - 1]) return false;
  for (let start = 0; start < data.length; start += ZEROS.length) {
    const length = Math.min(ZEROS.length, data.length - start);
    if (data.compare(ZEROS, 0, length, start, start + length) !== 0) return false;
  }
  return true;
}

/** For devices that have no cheaper way to write zeros. */
export function writeZeroBytes(device: Pick<BlockIo, 'write'>, offset: number, length: number): Promise<void> {
  return walk(stretches(0, length, ZEROS.length), ZERO_WRITES_AT_ONCE, ([start, end]) =>
    device.write(offset + start, ZEROS.subarray(0, end - start)),
  );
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
