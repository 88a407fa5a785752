import { type BlockDevice, MiB, SECTOR } from '../../block/block-device.js';
import { allFinished } from '../../runtime/async.js';
import { StackError } from '../../runtime/errors.js';
import { checksum, type Fields, struct } from './bytes.js';
import { BLOCK, requireValidSizes, segmentBytesFor, type Sizes } from './layout.js';

const FIRST_VERSION = 1;
/** A volume takes this version when it gets its first named disk. */
export const DISKS_VERSION = 2;
export const FEATURE_ZSTD = 1;
/** An import has not ended, so the volume lacks data. */
export const FEATURE_IMPORTING = 2;
/** Chunks may be marked as packed, and there may be differences. */
export const FEATURE_PACKED = 4;
/** Once set, these stay so, whatever a checkpoint that was asked for earlier says. */
export const LASTING_FEATURES = FEATURE_ZSTD | FEATURE_PACKED;
const KNOWN_FEATURES = FEATURE_ZSTD | FEATURE_IMPORTING | FEATURE_PACKED;
const MAGIC = Buffer.from('DMSTKVOL');
const CHECKSUM_AT = SECTOR - 4;
const FIRST_SPARE_COPY = 8 * MiB;

export type RootName = `${'block' | 'chunk' | 'leaf' | 'branch' | 'node' | 'catalog'}Root`;
type RootFields<Name extends RootName> = Record<`${Name}${'Place' | 'Replica' | 'Length' | 'Checksum'}`, number>;

/** The four fields of the pointer to a tree's root, with these values. */
export function rootFields<Name extends RootName>(name: Name, values: readonly number[]): RootFields<Name> {
  const parts = ['Place', 'Replica', 'Length', 'Checksum'];
  return Object.fromEntries(parts.map((part, i) => [name + part, values[i]])) as RootFields<Name>;
}

const POINTER_WIDTHS = [6, 6, 4, 4];

const SUPERBLOCK = struct({
  version: 4,
  features: 4,
  volumeId: 6,
  /** Where this copy is. */
  place: 6,
  /** Counts checkpoints; 0 until the volume is first opened. */
  generation: 6,
  /** Drawn anew each time the volume is opened for writing. */
  epoch: 6,
  inUse: 1,
  logicalBlocks: 6,
  physicalBlocks: 6,
  segmentBytes: 4,
  lastCopy: 6,
  ...rootFields('blockRoot', POINTER_WIDTHS),
  ...rootFields('chunkRoot', POINTER_WIDTHS),
  usagePlace: 6,
  usageLength: 4,
  usageChecksum: 4,
  journalEnd: 6,
  journalSequence: 6,
  journalChain: 4,
  nextSegment: 4,
  segmentAfterNext: 4,
  movedEnd: 6,
  pagesEnd: 6,
  nextChunk: 6,
  mappedBlocks: 6,
  liveChunks: 6,
  dataBytes: 6,
  firstIndexedChunk: 6,
  recoveries: 4,
  repairs: 4,
  /** The id of the volume that `vdo format --force` destroyed to make this one, or 0. */
  replaces: 6,
  /** During an import, the logical blocks that are done. */
  importedBlocks: 6,
  /** The logical blocks between which data is known to be lost, or two zeros. */
  damagedFirst: 6,
  damagedEnd: 6,
  /** The last scrub found other damage. */
  hasDamagedRecords: 1,
  // These are 0 in version 1.
  ...rootFields('leafRoot', POINTER_WIDTHS),
  ...rootFields('branchRoot', POINTER_WIDTHS),
  ...rootFields('nodeRoot', POINTER_WIDTHS),
  ...rootFields('catalogRoot', POINTER_WIDTHS),
  lastNode: 6,
  firstDead: 6,
  lastDisk: 6,
  // The rest is 0 without FEATURE_PACKED, in either version.
  packedChunks: 6,
  packedBytes: 6,
  differenceChunks: 6,
  differenceBytes: 6,
  retiredChunks: 6,
  retiredBytes: 6,
  unsweptChunks: 6,
});

export type Superblock = Fields<typeof SUPERBLOCK>;

export interface FoundSuperblock {
  newest: Superblock;
  damagedCopies: number[];
  /** Whether every copy holds the newest generation. */
  unanimous: boolean;
}

export function copyPlaces({ lastCopy }: Superblock): number[] {
  return [0, lastCopy / 2, lastCopy / 4, lastCopy];
}

/** Everywhere a copy could be, whatever size the device had when it was formatted. */
export function possiblePlaces(deviceSize: number): number[] {
  const places = deviceSize >= BLOCK ? [0] : [];
  for (let place = FIRST_SPARE_COPY; place + BLOCK <= deviceSize; place *= 2) places.push(place);
  return places;
}

/** What a new volume in its place replaces. No daemon has served one that was never opened, or an unfinished import. */
export function lastServedId({ generation, features, replaces, volumeId }: Superblock): number {
  const wasNeverServed = generation === 0 || (features & FEATURE_IMPORTING) !== 0;
  return (wasNeverServed && replaces) || volumeId;
}

export function randomId(random: () => number): number {
  return 1 + Math.floor(random() * (2 ** 48 - 1));
}

export function newSuperblock(sizes: Sizes, random: () => number): Superblock {
  requireValidSizes(sizes);
  const physicalBytes = sizes.physicalBlocks * BLOCK;
  const segmentBytes = segmentBytesFor(physicalBytes);
  return {
    ...SUPERBLOCK.unpack(Buffer.alloc(SUPERBLOCK.bytes)),
    ...sizes,
    version: FIRST_VERSION,
    volumeId: randomId(random),
    segmentBytes,
    lastCopy: possiblePlaces(physicalBytes - segmentBytes + BLOCK).at(-1)!,
    nextChunk: 1,
  };
}

export function encodeSuperblock(superblock: Superblock, place: number): Buffer {
  const block = Buffer.alloc(BLOCK);
  MAGIC.copy(block);
  SUPERBLOCK.pack({ ...superblock, place }, block, MAGIC.length);
  block.writeUInt32LE(checksum(block.subarray(0, CHECKSUM_AT)), CHECKSUM_AT);
  return block;
}

export async function readCopy(device: BlockDevice, place: number): Promise<Superblock | undefined> {
  const sector = Buffer.alloc(SECTOR);
  await device.read(place, sector);
  if (!sector.subarray(0, MAGIC.length).equals(MAGIC)) return undefined;
  if (sector.readUInt32LE(CHECKSUM_AT) !== checksum(sector.subarray(0, CHECKSUM_AT))) return undefined;
  const copy = SUPERBLOCK.unpack(sector, MAGIC.length);
  return copy.place === place ? copy : undefined;
}

/** Resolves with nothing only if every place was read and none holds a copy. */
export async function findSuperblock(device: BlockDevice): Promise<FoundSuperblock | undefined> {
  const reads = await Promise.allSettled(possiblePlaces(device.size).map((place) => readCopy(device, place)));
  const found = reads.flatMap((read) => (read.status === 'fulfilled' && read.value ? [read.value] : []));
  const failures = reads.filter((read) => read.status === 'rejected');
  // Copies are written in pairs. With more than one unread, those that answered may all be out of date.
  if (failures.length > (found.length > 0 ? 1 : 0)) throw failures[0]!.reason;
  if (found.length === 0) return undefined;

  // A user's data can look like a copy anywhere but at 0.
  const votes = (copy: Superblock): number =>
    copy.place === 0 ? Infinity : found.filter(({ volumeId }) => volumeId === copy.volumeId).length;
  const { volumeId } = found.reduce((best, copy) => (votes(copy) > votes(best) ? copy : best));
  const copies = found.filter((copy) => copy.volumeId === volumeId);
  const newest = copies.reduce((best, copy) => (copy.generation > best.generation ? copy : best));
  requireUnderstood(newest);
  const damagedCopies = copyPlaces(newest).filter((place) => !copies.some((copy) => copy.place === place));
  const unanimous = damagedCopies.length === 0 && copies.every((copy) => copy.generation === newest.generation);
  return { newest, damagedCopies, unanimous };
}

/** Two copies at a time, so that a crash always leaves two whole. */
export async function writeSuperblock(device: BlockDevice, superblock: Superblock): Promise<void> {
  const places = copyPlaces(superblock);
  for (const pair of [places.slice(0, 2), places.slice(2)]) {
    await allFinished(pair.map((place) => device.write(place, encodeSuperblock(superblock, place))));
    await device.flush();
  }
}

function requireUnderstood({ version, features }: Superblock): void {
  const unknown = (features & ~KNOWN_FEATURES) >>> 0;
  const isKnown = version === FIRST_VERSION || version === DISKS_VERSION;
  const newer = !isKnown ? `format ${version}` : unknown ? `the features 0x${unknown.toString(16)}` : '';
  if (newer)
    throw new StackError('ENOTSUP', `the volume uses ${newer}, which this release does not know; upgrade dmstack`);
}
