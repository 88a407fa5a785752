// dm-mirror's disk log: a header, a spare sector, and a bit for each region that is in sync and not being written.
import { type BlockDevice, roundUp, SECTOR } from '../../block/block-device.js';
import { RegionSet } from '../../block/region-set.js';
import { readAgreed } from '../../block/verified-read.js';
import { invalid } from '../../runtime/errors.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { SECOND_SECTOR } from '../ownership/lease-record.js';
import { mayHoldLag } from './mirror-lag.js';

export const LOG_BITS_AT = 2 * SECTOR;
const MAGIC = 0x4d695272;
const VERSION = 2;

export function logBytes(size: number, unit: number): number {
  return LOG_BITS_AT + roundUp(Math.ceil(size / unit / 8), SECTOR);
}

export interface MirrorLog {
  bytes: Buffer;
  dirty: RegionSet;
  /** LVM has just made it, and no mirror has run with it. */
  isNew: boolean;
  /** Its header is a mirror's work. */
  hasRun: boolean;
  /** The sector after `bytes`, unless the device has none to spare. */
  lag: Buffer | undefined;
}

/** A device without a log knows of no region. */
export async function readLog(device: BlockDevice, size: number, unit: number): Promise<MirrorLog> {
  const length = logBytes(size, unit);
  const hasRoom = device.size >= length + SECTOR;
  const all = await readAgreed(device, 0, hasRoom ? length + SECTOR : length);
  const bytes = all.subarray(0, length);
  const lag = hasRoom && mayHoldLag(all.subarray(length)) ? all.subarray(length) : undefined;
  const isLog = bytes.readUInt32LE() === MAGIC;
  if (isLog && ![1, VERSION].includes(bytes.readUInt32LE(4)))
    throw invalid(`its log has the version ${bytes.readUInt32LE(4)}, which is not known; zero the log's first sector`);
  const known = isLog ? Number(bytes.readBigUInt64LE(8)) * unit : 0;
  const dirty = new RegionSet(size, unit, bytes.subarray(LOG_BITS_AT)).inverse().add(known, size);
  const isNew = isLog && bytes.readBigInt64LE(8) === -1n;
  return { bytes, dirty, isNew, hasRun: isLog && !isNew, lag };
}

export const MIRROR_LEASE: LeaseFormat = {
  kind: 'mirror',
  place: SECOND_SECTOR,
  idIn: (head) => (head.readUInt32LE() === MAGIC ? '' : undefined),
};

/** As Linux does, it keeps the other bytes that were `found`. */
export function encodeLog(found: Buffer, dirty: RegionSet): { header: Buffer; bits: Buffer } {
  const bytes = Buffer.from(found);
  bytes.writeUInt32LE(MAGIC);
  bytes.writeUInt32LE(VERSION, 4);
  bytes.writeBigUInt64LE(BigInt(dirty.regions), 8);
  dirty.inverse().bytes.copy(bytes, LOG_BITS_AT);
  return { header: bytes.subarray(0, SECTOR), bits: bytes.subarray(LOG_BITS_AT) };
}
