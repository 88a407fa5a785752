import { KiB, SECTOR } from '../../block/block-device.js';
import { invalid, StackError } from '../../runtime/errors.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { isBlankHead, SECOND_SECTOR } from '../ownership/lease-record.js';
import { STAMP_BYTES } from '../ownership/stamp.js';
import type { Hash } from './hash.js';

/** Linux uses only the first sector of it. */
export const SUPERBLOCK_BYTES = 4 * KiB;
export const Flag = { JOURNAL_MAC: 1, RECALCULATING: 2, DIRTY_BITMAP: 4, FIXED_PADDING: 8, FIXED_HMAC: 16 } as const;

const MAGIC = 'integrt\0';
const NEWEST_VERSION = 5;
const AT = {
  version: 8,
  interleave: 9,
  tag: 10,
  sections: 12,
  provided: 16,
  flags: 24,
  block: 28,
  bit: 29,
  recalculated: 32,
  salt: 48,
  /** These two are ours. They lie between Linux's fields and the longest MAC. */
  isBitmapWhole: 431,
  stamp: 432,
};

/** Sizes are bytes. */
export interface Superblock {
  /** The data between two runs of tags. One sector if the tags are on a device of their own. */
  interleave: number;
  tagBytes: number;
  sections: number;
  provided: number;
  flags: number;
  block: number;
  /** The data that one bit of the bitmap stands for. */
  bitBytes: number;
  /** While `RECALCULATING`, the tags are right up to here. */
  recalculated: number;
  /** While `DIRTY_BITMAP`, the bitmap marks all that is left to recalculate. */
  isBitmapWhole?: boolean;
  salt: Buffer;
}

function macOf(sector: Buffer, mac: Hash): Buffer {
  return mac.of(sector.subarray(0, SECTOR - mac.bytes));
}

/** Undefined if the bytes are all zero. */
export function decodeSuperblock(bytes: Buffer, mac: Hash | undefined): Superblock | undefined {
  if (bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) {
    if (isBlankHead(bytes)) return undefined;
    throw invalid('the device holds other data; to format it, zero its first 4 KiB');
  }
  const flags = bytes.readUInt32LE(AT.flags);
  if (bytes[AT.version] === 0 || bytes[AT.version]! > NEWEST_VERSION || flags >= 2 * Flag.FIXED_HMAC)
    throw invalid(
      `the superblock's version ${bytes[AT.version]} is not implemented; inline tags and keyed discards need Linux`,
    );
  if (mac && flags & Flag.FIXED_HMAC && !macOf(bytes, mac).equals(bytes.subarray(SECTOR - mac.bytes, SECTOR)))
    throw new StackError('EILSEQ', 'the superblock does not match journal_mac; check the key');
  const block = SECTOR * 2 ** bytes[AT.block]!;
  return {
    interleave: SECTOR * 2 ** bytes[AT.interleave]!,
    tagBytes: bytes.readUInt16LE(AT.tag),
    flags,
    block,
    sections: bytes.readUInt32LE(AT.sections),
    provided: Number(bytes.readBigUInt64LE(AT.provided)) * SECTOR,
    bitBytes: block * 2 ** bytes[AT.bit]!,
    recalculated: Number(bytes.readBigUInt64LE(AT.recalculated)) * SECTOR,
    isBitmapWhole: bytes[AT.isBitmapWhole] === 1,
    salt: Buffer.from(bytes.subarray(AT.salt, AT.salt + 16)),
  };
}

export const INTEGRITY_LEASE: LeaseFormat = {
  kind: 'integrity device',
  place: SECOND_SECTOR,
  stampIn: (head) =>
    head.toString('latin1', 0, MAGIC.length) === MAGIC ? head.subarray(AT.stamp, AT.stamp + STAMP_BYTES) : undefined,
};

/** One sector, with the oldest version that has its features. */
export function encodeSuperblock(
  superblock: Superblock,
  usesBitmap: boolean,
  mac: Hash | undefined,
  stamp?: Buffer,
): Buffer {
  const { flags, block, interleave } = superblock;
  const sector = Buffer.alloc(SECTOR);
  const needs = [
    true,
    interleave === SECTOR || flags & Flag.RECALCULATING,
    usesBitmap || flags & Flag.DIRTY_BITMAP,
    flags & Flag.FIXED_PADDING,
    flags & Flag.FIXED_HMAC,
  ];
  sector.write(MAGIC, 'latin1');
  sector[AT.version] = needs.findLastIndex(Boolean) + 1;
  sector[AT.interleave] = Math.log2(interleave / SECTOR);
  sector.writeUInt16LE(superblock.tagBytes, AT.tag);
  sector.writeUInt32LE(superblock.sections, AT.sections);
  sector.writeBigUInt64LE(BigInt(superblock.provided / SECTOR), AT.provided);
  sector.writeUInt32LE(flags, AT.flags);
  sector[AT.block] = Math.log2(block / SECTOR);
  sector[AT.bit] = Math.log2(superblock.bitBytes / block);
  sector.writeBigUInt64LE(BigInt(superblock.recalculated / SECTOR), AT.recalculated);
  superblock.salt.copy(sector, AT.salt);
  if (flags & Flag.DIRTY_BITMAP && superblock.isBitmapWhole) sector[AT.isBitmapWhole] = 1;
  stamp?.copy(sector, AT.stamp);
  if (mac && flags & Flag.FIXED_HMAC) macOf(sector, mac).copy(sector, SECTOR - mac.bytes);
  return sector;
}
