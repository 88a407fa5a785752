import { SECTOR } from '../../block/block-device.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { isBlankHead, LAST_SECTOR } from '../ownership/lease-record.js';
import { Damage, StackError } from '../../runtime/errors.js';
import {
  Block,
  BLOCK_BYTES,
  type BlockKind,
  type BlockManager,
  decodeRoot,
  encodeRoot,
  packU64,
  readU64,
  type SpaceMapRoot,
} from '../persistent-data/index.js';

const MAGIC = 27022010;
export const VERSION = 2;
export const MAX_DEVICE_ID = 2 ** 24 - 1;
export const MAX_TIME = 2 ** 24 - 1;
export const MIN_BLOCK_SECTORS = 128;
export const MAX_BLOCK_SECTORS = 2 ** 21;
export const NEEDS_CHECK = 1;
export const MAPPING_BYTES = 8;
export const DETAILS_BYTES = 24;

/** All of it lies in the first sector, so that a torn write leaves the old one or the new one. */
const AT = {
  flags: 4,
  uuid: 0x10,
  magic: 0x20,
  version: 0x28,
  time: 0x2c,
  transaction: 0x30,
  heldRoot: 0x38,
  dataMap: 0x40,
  metadataMap: 0xc0,
  mappingRoot: 0x140,
  detailsRoot: 0x148,
  blockSectors: 0x150,
  metadataBlockSectors: 0x154,
  metadataBlocks: 0x158,
  compatible: 0x160,
  readOnlyCompatible: 0x164,
  incompatible: 0x168,
  /** Ours, from here on. Linux's fields end before them. */
  hasZeroHoles: 0x1f8,
  deletedIds: 0x1fc,
} as const;

export interface Superblock {
  flags: number;
  uuid: Buffer;
  version: number;
  /** Counts snapshots. A mapping older than its device's last snapshot may be shared. */
  time: number;
  transaction: bigint;
  /** The superblock of the metadata snapshot, or 0. */
  heldRoot: number;
  dataMap: SpaceMapRoot;
  metadataMap: SpaceMapRoot;
  /** Device id → the root of its mappings. */
  mappingRoot: number;
  /** Device id → `Details`. */
  detailsRoot: number;
  blockSectors: number;
  compatibleFeatures: number;
  /** A bit for each id, modulo 32, of a device that was made and deleted at the present time and transaction. */
  deletedIds?: number;
  /** Zeros that a client wrote were stored as blocks that are not mapped. */
  hasZeroHoles?: boolean;
}

export function isBlockSize(sectors: number): boolean {
  return sectors >= MIN_BLOCK_SECTORS && sectors <= MAX_BLOCK_SECTORS && sectors % MIN_BLOCK_SECTORS === 0;
}

export const SUPERBLOCK: BlockKind = {
  name: 'superblock',
  salt: 160774,
  problem(block) {
    if (block.u64(AT.magic) !== MAGIC) return "it lacks a thin pool's magic number";
    if (!isBlockSize(block.u32(AT.blockSectors))) return `its block size is ${block.u32(AT.blockSectors)} sectors`;
    return undefined;
  },
};

/** Undefined on a blank device. */
export async function findSuperblock(blocks: BlockManager, number = 0): Promise<Superblock | undefined> {
  const block = new Block(number, SUPERBLOCK, await blocks.readConfirmed(number, SUPERBLOCK));
  if (isBlankHead(block.bytes)) return undefined;
  if (number === 0 && block.u64(AT.magic) !== MAGIC && !block.checksumHolds)
    throw new Damage("it holds something other than a thin pool's metadata, or its superblock is destroyed");
  const version = block.validated().u32(AT.version);
  if (version < 1 || version > VERSION || block.u32(AT.incompatible) || block.u32(AT.readOnlyCompatible))
    throw new StackError('EINVAL', `the metadata, of version ${version}, has features that this release lacks`);
  return {
    flags: block.u32(AT.flags),
    uuid: block.bytes.subarray(AT.uuid, AT.magic),
    version,
    time: block.u32(AT.time),
    transaction: block.bytes.readBigUInt64LE(AT.transaction),
    heldRoot: block.u64(AT.heldRoot),
    dataMap: decodeRoot(block.bytes.subarray(AT.dataMap)),
    metadataMap: decodeRoot(block.bytes.subarray(AT.metadataMap)),
    mappingRoot: block.u64(AT.mappingRoot),
    detailsRoot: block.u64(AT.detailsRoot),
    blockSectors: block.u32(AT.blockSectors),
    compatibleFeatures: block.u32(AT.compatible),
    deletedIds: block.u32(AT.deletedIds),
    hasZeroHoles: block.u32(AT.hasZeroHoles) !== 0,
  };
}

export const POOL_LEASE: LeaseFormat = {
  kind: 'pool',
  place: LAST_SECTOR,
  // Linux leaves the uuid alone.
  stampIn: (head) => (readU64(head, AT.magic) === MAGIC ? head.subarray(AT.uuid, AT.magic) : undefined),
};

export async function readSuperblock(blocks: BlockManager, number = 0): Promise<Superblock> {
  const superblock = await findSuperblock(blocks, number);
  if (!superblock) throw new Damage(`there is no superblock: metadata block ${number} is blank`);
  return superblock;
}

export function encodeSuperblock(superblock: Superblock, number = 0): Block {
  const block = new Block(number, SUPERBLOCK);
  for (const field of ['flags', 'version', 'time', 'blockSectors'] as const) block.setU32(AT[field], superblock[field]);
  for (const field of ['heldRoot', 'mappingRoot', 'detailsRoot'] as const) block.setU64(AT[field], superblock[field]);
  for (const field of ['dataMap', 'metadataMap'] as const) block.bytes.set(encodeRoot(superblock[field]), AT[field]);
  block.bytes.set(superblock.uuid, AT.uuid);
  block.bytes.writeBigUInt64LE(superblock.transaction, AT.transaction);
  block.setU64(AT.magic, MAGIC);
  block.setU32(AT.metadataBlockSectors, BLOCK_BYTES / SECTOR);
  block.setU64(AT.metadataBlocks, superblock.metadataMap.blocks);
  block.setU32(AT.compatible, superblock.compatibleFeatures);
  block.setU32(AT.deletedIds, superblock.deletedIds ?? 0);
  block.setU32(AT.hasZeroHoles, superblock.hasZeroHoles ? 1 : 0);
  return block;
}

export interface Details {
  mappedBlocks: number;
  transaction: bigint;
  creationTime: number;
  snapshotTime: number;
}

export function decodeDetails(bytes: Buffer): Details {
  return {
    mappedBlocks: readU64(bytes),
    transaction: bytes.readBigUInt64LE(8),
    creationTime: bytes.readUInt32LE(16),
    snapshotTime: bytes.readUInt32LE(20),
  };
}

export function encodeDetails(details: Details): Buffer {
  const bytes = packU64(details.mappedBlocks, 0, 0);
  bytes.writeBigUInt64LE(details.transaction, 8);
  bytes.writeUInt32LE(details.creationTime, 16);
  bytes.writeUInt32LE(details.snapshotTime, 20);
  return bytes;
}

/** A mapping is 24 bits of time, then 40 bits of data block. */
export function encodeMapping(dataBlock: number, time: number): Buffer {
  const bytes = Buffer.allocUnsafe(MAPPING_BYTES);
  bytes.writeUIntLE(time, 0, 3);
  bytes.writeUIntLE(dataBlock, 3, 5);
  return bytes;
}

export function timeAt(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) & MAX_TIME;
}

export function dataBlockAt(bytes: Buffer, at: number): number {
  return bytes[at + 3]! + 256 * bytes.readUInt32LE(at + 4);
}
