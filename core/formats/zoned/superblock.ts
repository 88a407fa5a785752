import { crc32 } from '@node-rs/crc32';
import { readConfirmed } from '../../block/verified-read.js';
import type { Zone, ZonedDisk } from '../../block/block-device.js';
import { invalid, StackError, unlessDamaged } from '../../runtime/errors.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { LAST_SECTOR } from '../ownership/lease-record.js';

export const BLOCK = 4096;
export const MAP_ENTRY_BYTES = 8;
export const VERSION = 2;
const MAGIC = 0x445a4244;
const At = { VERSION: 4, GENERATION: 8, OWN_BLOCK: 16, CRC: 44, LABEL: 48, UUID: 80, DEVICE_UUID: 96 } as const;
const SIZES_AT = { metaBlocks: 24, reserve: 28, chunks: 32, mapBlocks: 36, bitmapBlocks: 40 } as const;
/** In the part that Linux leaves alone: our stamp, and the generation at which both sets were left equal. */
const STAMP_AT = 488;
const EVEN_AT = 504;
const END_AT = 512;

export type Sizes = Record<keyof typeof SIZES_AT, number>;

export function bitmapBlocksPerZone(zoneBytes: number): number {
  return Math.max(1, zoneBytes / BLOCK / (8 * BLOCK));
}

/** All of it lies in the first sector. */
export class Superblock {
  constructor(private readonly bytes: Buffer) {}

  /** `ids` are 32 random bytes. */
  static create(sizes: Sizes, label: string, ids: Buffer): Superblock {
    const bytes = Buffer.alloc(BLOCK);
    bytes.writeUInt32LE(MAGIC);
    bytes.writeUInt32LE(VERSION, At.VERSION);
    for (const [field, at] of Object.entries(SIZES_AT)) bytes.writeUInt32LE(sizes[field as keyof Sizes], at);
    bytes.write(label, At.LABEL, At.UUID - At.LABEL - 1);
    bytes.set(ids, At.UUID);
    return new Superblock(bytes);
  }

  get sizes(): Sizes {
    return Object.fromEntries(
      Object.entries(SIZES_AT).map(([field, at]) => [field, this.bytes.readUInt32LE(at)]),
    ) as Sizes;
  }

  get generation(): number {
    return Number(this.bytes.readBigUInt64LE(At.GENERATION));
  }

  get isEven(): boolean {
    return Number(this.bytes.readBigUInt64LE(EVEN_AT)) === this.generation;
  }

  get stamp(): Buffer {
    return this.bytes.subarray(STAMP_AT, EVEN_AT);
  }

  isSoundAt(offset: number): boolean {
    const { bytes } = this;
    const isPlaced = bytes.readUInt32LE() === MAGIC && Number(bytes.readBigUInt64LE(At.OWN_BLOCK)) * BLOCK === offset;
    if (!isPlaced || bytes.readUInt32LE(At.CRC) !== checksumOf(bytes)) return false;
    if (bytes.readUInt32LE(At.VERSION) > VERSION) throw invalid('its metadata has a version that this release lacks');
    return true;
  }

  sealed(offset: number, generation: number, isEven: boolean): Buffer {
    const bytes = Buffer.from(this.bytes);
    bytes.writeBigUInt64LE(BigInt(generation), At.GENERATION);
    bytes.writeBigUInt64LE(BigInt(offset / BLOCK), At.OWN_BLOCK);
    bytes.fill(0, EVEN_AT, END_AT).writeBigUInt64LE(BigInt(isEven ? generation : 0), EVEN_AT);
    bytes.writeUInt32LE(checksumOf(bytes), At.CRC);
    return bytes;
  }
}

/** Linux starts it at the generation, and does not invert it. */
function checksumOf(bytes: Buffer): number {
  return ~crc32(Buffer.from(bytes).fill(0, At.CRC, At.CRC + 4), ~bytes.readUInt32LE(At.GENERATION) >>> 0) >>> 0;
}

export interface Sets {
  /** Where each begins. */
  offsets: [number, number];
  /** Undefined where it is damaged. */
  superblocks: [Superblock | undefined, Superblock | undefined];
  /** The set that counts, and its superblock. */
  whole: 0 | 1;
  superblock: Superblock;
}

export async function findSets(disk: ZonedDisk, zones: Zone[]): Promise<Sets> {
  const { zoneBytes } = disk;
  const first = zones.findIndex(({ kind }) => kind === 'conventional');
  const soundIn = async (zone: number): Promise<Superblock | undefined> => {
    if (zones[zone]?.kind !== 'conventional') return undefined;
    const isSound = (bytes: Buffer): boolean => new Superblock(bytes).isSoundAt(zone * zoneBytes);
    const bytes = await readConfirmed(disk, zone * zoneBytes, BLOCK, isSound).catch(unlessDamaged);
    return bytes && isSound(bytes) ? new Superblock(bytes) : undefined;
  };
  const zonesOf = ({ metaBlocks }: Sizes): number => Math.ceil((metaBlocks * BLOCK) / zoneBytes);
  const one = await soundIn(first);
  // Data may look like a superblock, so the second is sought only where the size of the disk puts it.
  const least = zonesOf({ metaBlocks: 2 + zones.length * bitmapBlocksPerZone(zoneBytes) } as Sizes);
  const most = zonesOf({
    metaBlocks: 2 + zones.length * (bitmapBlocksPerZone(zoneBytes) + MAP_ENTRY_BYTES / BLOCK),
  } as Sizes);
  let other: Superblock | undefined;
  for (
    let distance = one ? zonesOf(one.sizes) : least;
    !other && distance <= (one ? zonesOf(one.sizes) : most);
    distance++
  )
    other = await soundIn(first + distance);
  const whole = other && (!one || other.generation > one.generation) ? 1 : 0;
  const superblock = [one, other][whole];
  if (!superblock)
    throw new StackError('ENXIO', 'it has no sound dm-zoned superblock; "dmstack zoned format" makes a new device');
  const { sizes } = superblock;
  const usable = zones.filter(({ kind }) => kind !== 'unusable').length;
  const fits =
    sizes.reserve > 0 &&
    sizes.chunks <= usable - 2 * zonesOf(sizes) - sizes.reserve &&
    sizes.chunks * MAP_ENTRY_BYTES <= sizes.mapBlocks * BLOCK &&
    sizes.metaBlocks >= 1 + sizes.mapBlocks + zones.length * bitmapBlocksPerZone(zoneBytes) &&
    zones.slice(first, first + 2 * zonesOf(sizes)).every(({ kind }) => kind === 'conventional');
  if (!fits) throw new StackError('ENXIO', 'its dm-zoned superblock does not fit the zones that the disk has');
  return {
    offsets: [first * zoneBytes, (first + zonesOf(sizes)) * zoneBytes],
    superblocks: [one, other],
    whole,
    superblock,
  };
}

/** In the first set, which each commit writes. */
export const ZONED_LEASE: LeaseFormat = {
  kind: 'zoned',
  place: LAST_SECTOR,
  hasSpare: true,
  stampIn: (head) => (head.readUInt32LE() === MAGIC ? new Superblock(head).stamp : undefined),
};
