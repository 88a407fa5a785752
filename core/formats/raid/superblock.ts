// The first sector of a member's metadata device. Linux leaves its end zero, and we keep a little more there.
import { type BlockDevice, roundUp, SECTOR } from '../../block/block-device.js';
import { RegionSet } from '../../block/region-set.js';
import { readAgreed } from '../../block/verified-read.js';
import { invalid } from '../../runtime/errors.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { SECOND_SECTOR } from '../ownership/lease-record.js';

const MAGIC = 0x64526d44;
const OUR_MAGIC = 0x6b736d64;
const SINCE_1_9 = 1;
const RESHAPING = 1;
const NEVER = 2n ** 64n - 1n;
const AT = {
  features: 4,
  members: 8,
  position: 12,
  events: 16,
  failed: 24,
  recovered: 32,
  synced: 40,
  level: 48,
  flags: 60,
  reshaped: 64,
  newLevel: 72,
  arraySize: 88,
  dataOffset: 96,
  memberSize: 112,
  moreFailed: 120,
  required: 144,
  doubts: 160,
  ours: 192,
  catchesUp: 196,
  id: 200,
  freshFrom: 208,
  validTo: 216,
  summary: 224,
};
const SUMMARY_BITS = 8 * (SECTOR - AT.summary);
const MAX_DOUBTS = 4;
const LEAST_GRAIN = 4096;
const MAX_GRAINS = 2 ** 16;

/** Sizes are bytes. */
export interface Shape {
  level: number;
  layout: number;
  chunk: number;
  members: number;
  arraySize: number;
  memberSize: number;
}

export interface Superblock extends Shape {
  position: number;
  events: number;
  /** The positions that have missed writes. */
  failed: number[];
  /** This member is right up to here; Infinity if it is in sync. */
  recoveredTo: number;
  /** The members agree up to here. */
  syncedTo: number;
  /** Absent if Linux wrote last. */
  ours?: {
    id: string;
    /** The member lacks only what the bitmap marks. */
    catchesUp: boolean;
    /** As `recoveredTo`, which for raid10 counts in another way. */
    validTo: number;
    /** From here on the members have never been made to agree. */
    freshFrom: number;
    /** The bytes of a `summaryOf`: where a crash may have left writes half done. */
    summary: Buffer;
    /** If there are any, the half-done writes lie in these ranges too. They are exact to a `grainOf`. */
    doubts: [start: number, end: number][];
  };
}

/** A set like `regions`, coarse enough to fit in a superblock. */
export function summaryOf({ size, unit }: Pick<RegionSet, 'size' | 'unit'>, from?: Buffer): RegionSet {
  return new RegionSet(size, roundUp(Math.ceil(size / SUMMARY_BITS), unit), from);
}

/** The unit in which half-done writes are known. */
export function grainOf(size: number): number {
  return Math.max(LEAST_GRAIN, 2 ** Math.ceil(Math.log2(size / MAX_GRAINS)));
}

/** Closes the smallest gaps, until there are few enough. */
function fewRanges(ranges: [number, number][]): [number, number][] {
  const gaps = ranges.slice(1).map(([start], i): [number, number] => [ranges[i]![1], start]);
  const widest = gaps.sort((one, other) => other[1] - other[0] - (one[1] - one[0])).slice(0, MAX_DOUBTS - 1);
  const edges = ranges.length === 0 ? [] : [ranges[0]![0], ...widest.flat(), ranges.at(-1)![1]];
  edges.sort((one, other) => one - other);
  return edges.flatMap((start, i): [number, number][] => (i % 2 === 0 ? [[start, edges[i + 1]!]] : []));
}

function failedByte(position: number): number {
  return (position < 64 ? AT.failed : AT.moreFailed - 8) + (position >> 3);
}

/** Undefined if the device holds none. */
export const ARRAY_LEASE: LeaseFormat = {
  kind: 'array',
  place: SECOND_SECTOR,
  idIn(head) {
    const id = head.subarray(AT.id, AT.id + 8);
    return head.readUInt32LE() !== MAGIC ? undefined : id.some(Boolean) ? id.toString('hex') : '';
  },
};

export async function readSuperblock(device: BlockDevice): Promise<Superblock | undefined> {
  const sector = await readAgreed(device, 0, SECTOR);
  const u32 = (at: number): number => sector.readUInt32LE(at);
  const bytesAt = (at: number): number =>
    sector.readBigUInt64LE(at) === NEVER ? Infinity : Number(sector.readBigUInt64LE(at)) * SECTOR;
  if (u32(0) !== MAGIC) return undefined;
  if (u32(AT.features) > SINCE_1_9 || u32(AT.required) !== 0)
    throw invalid('its superblock has features that are not known; open it with the Linux that wrote it');
  if (u32(AT.flags) & RESHAPING || bytesAt(AT.dataOffset) !== 0)
    throw invalid('Linux is reshaping it or has moved its data, and reshapes are not implemented; open it with Linux');
  const members = Math.min(u32(AT.members), 256);
  const grain = grainOf(bytesAt(AT.memberSize));
  const doubtAt = (at: number): [number, number] => [u32(at) * grain, u32(at + 4) * grain];
  const ours = {
    id: sector.toString('hex', AT.id, AT.id + 8),
    catchesUp: u32(AT.catchesUp) === 1,
    validTo: bytesAt(AT.validTo),
    freshFrom: bytesAt(AT.freshFrom),
    summary: sector.subarray(AT.summary),
    doubts: Array.from({ length: MAX_DOUBTS }, (_, i) => doubtAt(AT.doubts + 8 * i)).filter(([, end]) => end > 0),
  };
  return {
    level: u32(AT.level),
    layout: u32(AT.level + 4),
    chunk: u32(AT.level + 8) * SECTOR,
    members,
    // Before version 1.9 they were not recorded.
    arraySize: bytesAt(AT.arraySize) || Infinity,
    memberSize: bytesAt(AT.memberSize) || Infinity,
    position: u32(AT.position),
    events: Number(sector.readBigUInt64LE(AT.events)),
    failed: [...Array(members).keys()].filter((position) => sector[failedByte(position)]! & (1 << (position & 7))),
    recoveredTo: bytesAt(AT.recovered),
    syncedTo: bytesAt(AT.synced),
    ...(u32(AT.ours) === OUR_MAGIC && { ours }),
  };
}

export function encodeSuperblock(superblock: Required<Superblock>): Buffer {
  const { ours } = superblock;
  const sector = Buffer.alloc(SECTOR);
  const putWords = (at: number, ...words: number[]): void =>
    words.forEach((word, i) => sector.writeUInt32LE(word, at + 4 * i));
  const putBytes = (at: number, bytes: number): number =>
    sector.writeBigUInt64LE(bytes === Infinity ? NEVER : BigInt(bytes / SECTOR), at);
  putWords(0, MAGIC, SINCE_1_9, superblock.members, superblock.position);
  sector.writeBigUInt64LE(BigInt(superblock.events), AT.events);
  for (const position of superblock.failed) sector[failedByte(position)]! |= 1 << (position & 7);
  for (const at of [AT.level, AT.newLevel])
    putWords(at, superblock.level, superblock.layout, superblock.chunk / SECTOR);
  putBytes(AT.recovered, superblock.recoveredTo);
  putBytes(AT.synced, superblock.syncedTo);
  putBytes(AT.reshaped, Infinity);
  putBytes(AT.arraySize, superblock.arraySize);
  putBytes(AT.memberSize, superblock.memberSize);
  putWords(AT.ours, OUR_MAGIC, Number(ours.catchesUp));
  sector.write(ours.id, AT.id, 8, 'hex');
  putBytes(AT.freshFrom, ours.freshFrom);
  putBytes(AT.validTo, ours.validTo);
  const grain = grainOf(superblock.memberSize);
  putWords(
    AT.doubts,
    ...fewRanges(ours.doubts).flatMap(([start, end]) => [Math.floor(start / grain), Math.ceil(end / grain)]),
  );
  ours.summary.copy(sector, AT.summary);
  return sector;
}
