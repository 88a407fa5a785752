// Our sector after a mirror log's bits. It says that the first leg lacks writes: Linux would copy that over the others,
// and so would a host that has not seen it fail. It is not in the header, by which a log's disk is known again.
import { createHash } from 'node:crypto';
import { isZero, SECTOR } from '../../block/block-device.js';
import type { RegionSet } from '../../block/region-set.js';

const TAG = 'firstlag';
const HASH_BYTES = 8;
const WRITER_AT = TAG.length;
const CHECKSUM_AT = WRITER_AT + HASH_BYTES;

function hashOf(...parts: (string | Buffer)[]): Buffer {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(part);
  return hash.digest().subarray(0, HASH_BYTES);
}

/** Whether the sector is blank or ours. */
export function mayHoldLag(sector: Buffer): boolean {
  return isZero(sector) || sector.toString('latin1', 0, WRITER_AT) === TAG;
}

export function encodeLag(arrayId: string, legs: number, dirty: RegionSet): Buffer {
  return Buffer.concat([Buffer.from(TAG), hashOf(arrayId), hashOf(`${legs} `, dirty.bytes)], SECTOR);
}

/** Linux leaves the sector alone, so it counts only with the same marks and as many legs. */
export function saysLag(sector: Buffer, legs: number, dirty: RegionSet): boolean {
  return sector.subarray(CHECKSUM_AT, CHECKSUM_AT + HASH_BYTES).equals(hashOf(`${legs} `, dirty.bytes));
}

export function isLagOf(sector: Buffer, arrayId: string): boolean {
  return sector.subarray(WRITER_AT, CHECKSUM_AT).equals(hashOf(arrayId));
}
