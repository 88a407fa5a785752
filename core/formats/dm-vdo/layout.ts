// The geometry block and the super block, which say where the rest lies.
import { crc32 } from '@node-rs/crc32';
import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { readAgreed } from '../../block/verified-read.js';
import { Damage, StackError } from '../../runtime/errors.js';

export const BLOCK = 4096;
const MAGIC = 'dmvdo001';
/** Of the index, which follows the geometry block. */
const INDEX_MAGIC = '10ngRblA';
/** Offsets in version 5. Version 4 has no shift, so what follows comes 8 bytes sooner. */
const Geometry = { VERSION: 12, NONCE: 32, SHIFT: 56, SUPER_BLOCK: 80, CHECKSUM: 97 };
const Super = {
  VERSION: 4,
  VOLUME_VERSION: 24,
  STATE: 40,
  RECOVERIES: 44,
  LOGICAL_BLOCKS: 60,
  NONCE: 100,
  AREA_COUNT: 144,
  AREAS: 145,
  JOURNAL_START: 265,
  MAPPED_BLOCKS: 273,
  SLABS_FIRST: 365,
  SLABS_END: 373,
  SLAB_BLOCKS: 309,
  SLAB_DATA_BLOCKS: 317,
  FIRST_ROOT: 418,
  ROOTS: 426,
  CHECKSUM: 434,
};
const Area = { COUNT: 4, BYTES: 25, FIRST: 1, BLOCKS: 17, JOURNAL_ID: 2 };
const State = { CRASHED: 0, CLEAN: 2 };
const MAX_LOGICAL_BLOCKS = 2 ** 40;
const MAX_ROOTS = 255;
/** Twice what vdoformat gives. */
const MAX_JOURNAL_BLOCKS = 65_536;

/** All places are physical block numbers. */
export interface Layout {
  nonce: bigint;
  /** The number of the device's first block. */
  shift: number;
  logicalBlocks: number;
  /** As of the last clean stop. */
  mappedBlocks: number;
  hasCrashed: boolean;
  /** The low byte of their count. */
  recoveries: number;
  journal: { first: number; blocks: number; start: number };
  /** Each has `blocks`, of which `dataBlocks` can hold data or pages of the map. */
  slabs: { first: number; end: number; blocks: number; dataBlocks: number };
  roots: { first: number; count: number };
}

export function damaged(what: string): Damage {
  return new Damage(`the dm-vdo disk is damaged: ${what}; let Linux repair a copy of it`, 'EIO');
}

export function unknownVersion(what: string): StackError {
  return new StackError(
    'ENOTSUP',
    `the dm-vdo disk has ${what}, which we cannot read; start and stop it on Linux 6.9 or later`,
  );
}

export async function isDmVdo(device: BlockDevice): Promise<boolean> {
  return device.size >= BLOCK && (await readAgreed(device, 0, SECTOR)).toString('latin1', 0, MAGIC.length) === MAGIC;
}

/** Call it for a disk without the magic, before taking its bytes for an image. */
export async function requireNoDmVdoRemains(device: BlockDevice): Promise<void> {
  if (device.size < 2 * BLOCK) return;
  const head = await readAgreed(device, 0, 2 * BLOCK);
  head.write(MAGIC, 'latin1');
  const lacksOnlyMagic = [Geometry.CHECKSUM, Geometry.CHECKSUM - 8].some((at) => checksumHolds(head, at));
  if (lacksOnlyMagic || head.toString('latin1', BLOCK, BLOCK + INDEX_MAGIC.length) === INDEX_MAGIC)
    throw damaged('its geometry block is destroyed');
}

export function u64(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

function checksumHolds(block: Buffer, at: number): boolean {
  return crc32(block.subarray(0, at), 0xffffffff) === block.readUInt32LE(at);
}

function requireChecksum(block: Buffer, at: number, what: string): void {
  if (!checksumHolds(block, at)) throw damaged(`its ${what} fails its checksum`);
}

export async function readLayout(device: BlockDevice): Promise<Layout> {
  const geometry = await readAgreed(device, 0, BLOCK);
  const version = geometry.readUInt32LE(Geometry.VERSION);
  if (version !== 4 && version !== 5) throw unknownVersion(`a geometry of version ${version}`);
  const sooner = version === 4 ? 8 : 0;
  requireChecksum(geometry, Geometry.CHECKSUM - sooner, 'geometry block');
  const nonce = geometry.readBigUInt64LE(Geometry.NONCE);
  const shift = sooner ? 0 : u64(geometry, Geometry.SHIFT);
  const requireOnDisk = (what: string, first: number, blocks: number): void => {
    if (!(first > shift && blocks > 0 && first + blocks <= 2 ** 36))
      throw damaged(`the place of its ${what} is not valid`);
    if ((first + blocks - shift) * BLOCK > device.size)
      throw new StackError('EIO', `the device ends before the dm-vdo disk's ${what}; give it its whole size back`);
  };
  const place = u64(geometry, Geometry.SUPER_BLOCK - sooner);
  requireOnDisk('super block', place, 1);
  const layout = { nonce, shift, ...parseSuperBlock(await readAgreed(device, (place - shift) * BLOCK, BLOCK), nonce) };
  const { journal, slabs, roots } = layout;
  requireOnDisk('slabs', slabs.first, slabs.end - slabs.first);
  requireOnDisk('block map', roots.first, roots.count);
  requireOnDisk('recovery journal', journal.first, journal.blocks);
  return layout;
}

function parseSuperBlock(block: Buffer, nonce: bigint): Omit<Layout, 'nonce' | 'shift'> {
  requireChecksum(block, Super.CHECKSUM, 'super block');
  const versions = [Super.VERSION, Super.VOLUME_VERSION].map((at) => block.readUInt32LE(at)).join(' and ');
  if (versions !== '12 and 67') throw unknownVersion(`a super block of versions ${versions}`);
  if (block.readBigUInt64LE(Super.NONCE) !== nonce) throw damaged('its super block belongs to another volume');
  const state = block.readUInt32LE(Super.STATE);
  if (state > State.CLEAN)
    throw new StackError(
      'EIO',
      `Linux has marked the dm-vdo disk as read-only or under repair (state ${state}); let Linux rebuild it first`,
    );
  const areas = Array.from(
    { length: Math.min(Area.COUNT, block[Super.AREA_COUNT]!) },
    (_, i) => Super.AREAS + i * Area.BYTES,
  );
  const journalAt = areas.find((at) => block[at] === Area.JOURNAL_ID);
  if (journalAt === undefined) throw damaged('it has no recovery journal');
  const [logicalBlocks, rootCount, journalBlocks] = [Super.LOGICAL_BLOCKS, Super.ROOTS, journalAt + Area.BLOCKS].map(
    (at) => u64(block, at),
  ) as [number, number, number];
  if (
    logicalBlocks < 1 ||
    logicalBlocks > MAX_LOGICAL_BLOCKS ||
    rootCount > MAX_ROOTS ||
    journalBlocks > MAX_JOURNAL_BLOCKS
  )
    throw damaged('its super block has sizes that Linux never writes');
  return {
    logicalBlocks,
    mappedBlocks: u64(block, Super.MAPPED_BLOCKS),
    hasCrashed: state === State.CRASHED,
    recoveries: block[Super.RECOVERIES]!,
    journal: {
      first: u64(block, journalAt + Area.FIRST),
      blocks: journalBlocks,
      start: u64(block, Super.JOURNAL_START),
    },
    slabs: {
      first: u64(block, Super.SLABS_FIRST),
      end: u64(block, Super.SLABS_END),
      blocks: u64(block, Super.SLAB_BLOCKS),
      dataBlocks: u64(block, Super.SLAB_DATA_BLOCKS),
    },
    roots: { first: u64(block, Super.FIRST_ROOT), count: rootCount },
  };
}
