// Where a lease lies in the head of a device, and its bytes. docs/format.md has them too.
import { type BlockDevice, isZero, KiB, readBytes, SECTOR } from '../../block/block-device.js';
import { isDamage, isTransient } from '../../runtime/errors.js';
import type { ProcessName } from '../../runtime/lease-holder.js';

export const HEAD_BYTES = 4 * KiB;
export const COUNTS = 2 ** 24;
const RECORD_BYTES = 16;
const MAGIC = Buffer.from('dmstack!');
const HOST_AT = MAGIC.length + RECORD_BYTES;
const HOST_BYTES = 64;
const TAIL_AT = SECTOR - 8;
const PADDING_AT = 32;
/** Of a snapshot's store and of a writecache. */
const PADDED_HEADERS = [0x70416e53, 0x23489321];

export interface LeaseRecord extends ProcessName {
  /** Drawn each time that the lease is taken, in 40 bits. */
  readonly epoch: number;
  /** Counts renewals. */
  readonly count: number;
}

export interface LeasePlace {
  /** Of its sector, in the head. */
  readonly offset: number;
  /** The format keeps bytes of its own in that sector. */
  readonly isShared: boolean;
  decode(sector: Buffer): LeaseRecord | undefined;
  /** Takes the sector as the format sees it. */
  encode(plain: Buffer, record: LeaseRecord): Buffer;
  /** The sector as the format sees it. */
  strip(sector: Buffer): Buffer;
}

function pack({ epoch, count, machine, pid }: LeaseRecord, into: Buffer, at: number): void {
  into.writeUIntLE(epoch, at, 5);
  into.writeUIntLE(count, at + 5, 3);
  into.writeUIntLE(machine, at + 8, 5);
  into.writeUIntLE(pid, at + 13, 3);
}

function unpack(bytes: Buffer, at: number, host: string): LeaseRecord {
  return {
    epoch: bytes.readUIntLE(at, 5),
    count: bytes.readUIntLE(at + 5, 3),
    machine: bytes.readUIntLE(at + 8, 5),
    pid: bytes.readUIntLE(at + 13, 3),
    host,
  };
}

function spareSector(offset: number): LeasePlace {
  const holdsLease = (sector: Buffer): boolean => sector.subarray(0, MAGIC.length).equals(MAGIC);
  return {
    offset,
    isShared: false,
    decode(sector) {
      const host = sector.toString('latin1', HOST_AT, HOST_AT + HOST_BYTES).replace(/[^\w.-]/g, '');
      return holdsLease(sector) ? unpack(sector, MAGIC.length, host) : undefined;
    },
    encode(_plain, record) {
      const sector = Buffer.concat([MAGIC], SECTOR);
      pack(record, sector, MAGIC.length);
      sector.write(record.host, HOST_AT, HOST_BYTES, 'latin1');
      return sector;
    },
    strip: (sector) => (holdsLease(sector) ? Buffer.alloc(SECTOR) : sector),
  };
}

/** The polynomials of CRC-32 and CRC-32C, reflected, multiplied with each other. */
const BOTH_POLYNOMIALS = Array.from({ length: 33 }, (_, bit) => BigInt(bit))
  .filter((bit) => (0x1db710641n >> bit) & 1n)
  .reduce((product, bit) => product ^ (0x105ec76f1n << bit), 0n);

const REMAINDERS = Array.from({ length: 256 }, (_, byte) => {
  let remainder = BigInt(byte);
  for (let bit = 0; bit < 8; bit++) remainder = (remainder & 1n ? remainder ^ BOTH_POLYNOMIALS : remainder) >> 1n;
  return remainder;
});

/** Two sectors with the same residue can stand in for each other under either CRC. */
function residueOf(sector: Buffer): bigint {
  let remainder = 0n;
  for (let at = 0; at < TAIL_AT; at++)
    remainder = REMAINDERS[Number(remainder & 0xffn) ^ sector[at]!]! ^ (remainder >> 8n);
  return remainder ^ sector.readBigUInt64LE(TAIL_AT);
}

/** Sets the last eight bytes of `sector`, which are zeros. */
function standingInFor(original: Buffer, sector: Buffer): Buffer {
  sector.writeBigUInt64LE(residueOf(original) ^ residueOf(sector), TAIL_AT);
  return sector;
}

/** For arrays, mirrors and integrity devices, whose header is one sector. */
export const SECOND_SECTOR = spareSector(SECTOR);

const last = spareSector(HEAD_BYTES - SECTOR);

/**
 * For superblocks of 4 KiB. Linux checks a CRC of the whole block, which the lease leaves as it is. So a heartbeat never
 * rewrites a superblock, and one that lands late cannot undo a commit.
 */
export const LAST_SECTOR: LeasePlace = {
  ...last,
  encode: (plain, record) => standingInFor(plain, last.encode(plain, record)),
  strip: (sector) => (last.decode(sector) ? standingInFor(sector, Buffer.alloc(SECTOR)) : sector),
};

/** For the formats that have no sector to spare. */
export const HEADER_PADDING: LeasePlace = {
  offset: 0,
  isShared: true,
  decode(sector) {
    const isPadding = PADDED_HEADERS.includes(sector.readUInt32LE()) || isZero(sector.subarray(0, PADDING_AT));
    const record = unpack(sector, PADDING_AT, '');
    return isPadding && record.epoch !== 0 ? record : undefined;
  },
  encode(plain, record) {
    const sector = Buffer.from(plain);
    // A blank header may be followed by anything.
    if (sector.readUInt32LE() === 0) sector.fill(0, 0, PADDING_AT);
    pack(record, sector, PADDING_AT);
    return sector;
  },
  strip(sector) {
    return this.decode(sector) ? Buffer.from(sector).fill(0, PADDING_AT, PADDING_AT + RECORD_BYTES) : sector;
  },
};

export const LEASE_PLACES = [HEADER_PADDING, SECOND_SECTOR, LAST_SECTOR];

/** What a small device lacks of it reads as zeros. */
export async function readHead(device: BlockDevice, start: number): Promise<Buffer> {
  const head = await readBytes(device, start, Math.min(HEAD_BYTES, device.size - start));
  return head.length === HEAD_BYTES ? head : Buffer.concat([head], HEAD_BYTES);
}

/** Sectors that fail for good read as zeros. `isRuined` if the medium has lost all of them. */
export async function salvageHead(device: BlockDevice, start: number): Promise<{ head: Buffer; isRuined: boolean }> {
  const head = Buffer.alloc(HEAD_BYTES);
  let lost = 0;
  for (let at = 0; at < Math.min(HEAD_BYTES, device.size - start); at += SECTOR) {
    const sector = await readBytes(device, start + at, SECTOR).catch((error: unknown) => {
      if (isTransient(error)) throw error;
      if (isDamage(error)) lost += SECTOR;
    });
    if (sector) head.set(sector, at);
  }
  return { head, isRuined: lost === HEAD_BYTES };
}

export function sectorIn(head: Buffer, { offset }: LeasePlace): Buffer {
  return head.subarray(offset, offset + SECTOR);
}

export function recordIn(head: Buffer, place: LeasePlace): LeaseRecord | undefined {
  return place.decode(sectorIn(head, place));
}

export function withoutLease(head: Buffer, places: readonly LeasePlace[] = LEASE_PLACES): Buffer {
  const plain = Buffer.from(head);
  for (const place of places) plain.set(place.strip(sectorIn(head, place)), place.offset);
  return plain;
}

/** A first format takes the lease before it writes anything else, and may have been cut short there. */
export function isBlankHead(head: Buffer): boolean {
  return isZero(withoutLease(head));
}
