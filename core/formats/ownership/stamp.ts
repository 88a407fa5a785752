// A stamp says whose metadata this is, who wrote it, and how new it is. docs/format.md has its bytes too.
import { isZero } from '../../block/block-device.js';
import type { Found } from '../../block/facts.js';

export const STAMP_BYTES = 16;
const ID_BYTES = 6;
const GENERATION_AT = 10;
const GENERATION_BYTES = 6;
/** Earlier releases left zeros from here on, and had more of the epoch before. So no generation ends in zeros. */
const TAIL_AT = 12;

/** Empty for metadata that a tool or Linux has made. */
export function idOf(stamp: Buffer): string {
  return isZero(stamp.subarray(0, ID_BYTES)) ? '' : stamp.toString('hex', 0, ID_BYTES);
}

export function generationOf(stamp: Buffer): number {
  return stamp.readUInt32BE(TAIL_AT) === 0 ? 0 : stamp.readUIntBE(GENERATION_AT, GENERATION_BYTES);
}

/** The id as the facts have it. */
export function nameOf(kind: string, stamp: Buffer): string {
  const id = idOf(stamp);
  return id && `${kind} ${id}`;
}

/** `steps` is that of the `LeaseFormat`. */
export function foundIn(kind: string, stamp: Buffer, steps = 1): Found {
  return { id: nameOf(kind, stamp), generation: generationOf(stamp) * steps };
}

export function setGenerationAfter(stamp: Buffer, generation: number): void {
  const next = generation + ((generation + 1) % 2 ** 32 === 0 ? 2 : 1);
  stamp.writeUIntBE(next % 2 ** (8 * GENERATION_BYTES), GENERATION_AT, GENERATION_BYTES);
}

/** Whether both were written under one lease. */
export function isSameEpoch(one: Buffer, other: Buffer): boolean {
  return one.compare(other, 0, GENERATION_AT, 0, GENERATION_AT) === 0;
}

/** It draws an epoch, and an id if it is given none. */
export function newStamp(id: string | undefined, random: () => number): Buffer {
  const stamp = Buffer.alloc(STAMP_BYTES);
  stamp.writeUIntBE(1 + Math.floor(random() * (2 ** 48 - 1)), 0, ID_BYTES);
  stamp.writeUInt32BE(1 + Math.floor(random() * (2 ** 32 - 1)), ID_BYTES);
  stamp.write(id ?? '', 0, ID_BYTES, 'hex');
  return stamp;
}
