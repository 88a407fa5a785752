// md's write-intent bitmap, which follows the superblock.
import { type BlockDevice, isPowerOfTwo, KiB, roundUp, SECTOR } from '../../block/block-device.js';
import { RegionSet } from '../../block/region-set.js';
import { readAgreed } from '../../block/verified-read.js';

export const BITMAP_AT = 4 * KiB;
const MAGIC = 0x6d746962;
const VERSION = 4;
const STALE = 2;
const AT = { version: 4, events: 24, cleared: 32, size: 40, state: 48, region: 52, sleep: 56, bits: 256 };
const SLEEP_SECONDS = 5;
const MAX_REGIONS = 2 ** 25;

export interface Bitmap {
  events: number;
  /** A member that left before this event lacks more than the bitmap marks. */
  clearedAt: number;
  dirty: RegionSet;
}

export function bitmapBytes(size: number, unit: number): number {
  return roundUp(AT.bits + Math.ceil(size / unit / 8), SECTOR);
}

/** `size` is what the array had when it was written. Undefined if there is none that can be trusted. */
export async function readBitmap(device: BlockDevice, size: number): Promise<Bitmap | undefined> {
  const head = await readAgreed(device, BITMAP_AT, SECTOR);
  const unit = head.readUInt32LE(AT.region);
  const isSound = head.readUInt32LE() === MAGIC && head.readUInt32LE(AT.version) === VERSION && isPowerOfTwo(unit);
  if (!isSound || head.readUInt32LE(AT.state) & STALE || size / unit > MAX_REGIONS) return undefined;
  if (BITMAP_AT + bitmapBytes(size, unit) > device.size) return undefined;
  const bytes = await readAgreed(device, BITMAP_AT, bitmapBytes(size, unit));
  return {
    events: Number(head.readBigUInt64LE(AT.events)),
    clearedAt: Number(head.readBigUInt64LE(AT.cleared)),
    dirty: new RegionSet(size, unit, bytes.subarray(AT.bits)),
  };
}

export function encodeBitmap({ events, clearedAt, dirty }: Bitmap): Buffer {
  const bytes = Buffer.alloc(bitmapBytes(dirty.size, dirty.unit));
  bytes.writeUInt32LE(MAGIC);
  bytes.writeUInt32LE(VERSION, AT.version);
  bytes.writeBigUInt64LE(BigInt(events), AT.events);
  bytes.writeBigUInt64LE(BigInt(clearedAt), AT.cleared);
  bytes.writeBigUInt64LE(BigInt(dirty.size / SECTOR), AT.size);
  bytes.writeUInt32LE(dirty.unit, AT.region);
  bytes.writeUInt32LE(SLEEP_SECONDS, AT.sleep);
  dirty.bytes.copy(bytes, AT.bits);
  return bytes;
}
