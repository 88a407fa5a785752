// What dm-writecache keeps at the start of its device: a header, and for each slot the sector that it holds and a number.
// An entry counts if its number is below the header's. Of two for one sector, the higher wins.
import { type BlockDevice, KiB, readBytes, roundDown, roundUp, SECTOR } from '../../block/block-device.js';
import type { Found } from '../../block/facts.js';
import { readAgreed } from '../../block/verified-read.js';
import { invalid, unlessDamaged } from '../../runtime/errors.js';
import type { Pauser } from '../../runtime/slices.js';
import { type Pacing, stretches, walk } from '../../runtime/walk.js';
import type { LeaseFormat } from '../ownership/lease-format.js';
import { HEADER_PADDING } from '../ownership/lease-record.js';
import { foundIn } from '../ownership/stamp.js';

const MAGIC = 0x23489321;
const VERSION = 1;
const At = { VERSION: 4, BLOCK: 8, SLOTS: 16, SEQUENCE: 24, STAMP: 48, ENTRIES: 64 } as const;
const ENTRY_BYTES = 16;
const PAGE = 4 * KiB;
const PART_BYTES = 512 * KiB;
const PARTS_AT_ONCE = 16;
const WRITES_AT_ONCE = 64;
/** A device with more bad sectors in its table has failed as a whole. */
const MAX_LOST_ENTRIES = 8192;
/** Each takes about 50 bytes of memory. */
export const MAX_SLOTS = 2 ** 26;

function bytesFor(slots: number, block: number): number {
  return roundUp(At.ENTRIES + slots * ENTRY_BYTES, block);
}

function partsPacing(pauser: Pauser | undefined): Pacing {
  return { atOnce: PARTS_AT_ONCE, beforeStep: () => pauser?.yield() };
}

/** Linux leaves the header's padding alone. */
export const WRITECACHE_LEASE: LeaseFormat = {
  kind: 'writecache',
  place: HEADER_PADDING,
  stampIn: (head) => (head.readUInt32LE() === MAGIC ? head.subarray(At.STAMP, At.ENTRIES) : undefined),
};

export async function hasHeader(device: BlockDevice, start: number): Promise<boolean> {
  if (start + SECTOR > device.size) return false;
  return (await readBytes(device, start, SECTOR).catch(unlessDamaged))?.readUInt32LE() === MAGIC;
}

/** The slots that the device has, or would get. */
export async function readShape(
  device: BlockDevice,
  start: number,
  block: number,
): Promise<{ slots: number; isBlank: boolean }> {
  const room = device.size - start;
  let fitting = Math.floor(room / (block + ENTRY_BYTES));
  while (fitting > 0 && bytesFor(fitting, block) + fitting * block > room) fitting--;
  if (fitting <= 0) throw invalid('the cache device has no room for a single block');
  const header = await readAgreed(device, start, SECTOR);
  const isBlank = header.readBigUInt64LE() === 0n;
  const slots = isBlank ? fitting : Number(header.readBigUInt64LE(At.SLOTS));
  if (!isBlank) {
    if (header.readUInt32LE() !== MAGIC)
      throw invalid('the cache device holds something else; to format it, zero its first sector');
    if (header.readUInt32LE(At.VERSION) !== VERSION) throw invalid('the cache has a version that this release lacks');
    const stored = header.readUInt32LE(At.BLOCK);
    if (stored !== block) throw invalid(`the cache was made with blocks of ${stored} bytes; give that size`);
    if (slots > fitting || slots === 0)
      throw invalid(`the cache claims ${slots} blocks, and its device has room for ${fitting}`);
  }
  if (slots > MAX_SLOTS)
    throw invalid(`the cache has ${slots} blocks, and the limit is ${MAX_SLOTS}; use a smaller device`);
  return { slots, isBlank };
}

/** The table in memory. Each sector of it is written whole or not at all. */
export class EntryTable {
  readonly bytes: Buffer;
  /** How many `load` could not read. They count as empty, and the next `save` writes them so. */
  lostEntries = 0;
  private readonly unsaved = new Set<number>();

  /** Its entries mean nothing until `load` or `format`. */
  constructor(
    private readonly device: BlockDevice,
    private readonly start: number,
    readonly block: number,
    readonly slots: number,
  ) {
    const bytes = (this.bytes = Buffer.alloc(bytesFor(slots, block)));
    bytes.writeUInt32LE(MAGIC);
    bytes.writeUInt32LE(VERSION, At.VERSION);
    bytes.writeUInt32LE(block, At.BLOCK);
    bytes.writeUInt32LE(slots, At.SLOTS);
  }

  /** Of the first slot, on the device. */
  get dataStart(): number {
    return this.start + this.bytes.length;
  }

  get found(): Found {
    return foundIn(WRITECACHE_LEASE.kind, this.bytes.subarray(At.STAMP, At.ENTRIES));
  }

  private get sequence(): bigint {
    return this.bytes.readBigUInt64LE(At.SEQUENCE);
  }

  /** It passes over sectors whose failure `isBad`, except for the header's. */
  load(pauser?: Pauser, isBad: (error: unknown) => boolean = () => false): Promise<void> {
    return walk(stretches(0, this.bytes.length, PART_BYTES), partsPacing(pauser), ([from, to]) =>
      this.loadPart(from, to, isBad),
    );
  }

  /** Writes all but the first sector, which `save` writes once `setStamp` has been called. */
  format(pauser?: Pauser): Promise<void> {
    const { bytes, device, start } = this;
    bytes.fill(0xff, At.ENTRIES, SECTOR);
    return walk(stretches(SECTOR, bytes.length, PART_BYTES), partsPacing(pauser), ([from, to]) =>
      device.write(start + from, bytes.subarray(from, to).fill(0xff), 'metadata'),
    );
  }

  /** The sector that a slot holds. An entry that does not count is cleared. */
  takeSector(slot: number): number | undefined {
    if (this.bytes.readInt32LE(this.offsetOf(slot) + 12) === -1) return undefined;
    if (this.numberOf(slot) < this.sequence) return Number(this.bytes.readBigUInt64LE(this.offsetOf(slot)));
    return void this.clear(slot);
  }

  numberOf(slot: number): bigint {
    return this.bytes.readBigUInt64LE(this.offsetOf(slot) + 8);
  }

  /** Call once the entries that do not count are durably cleared, and before any `set`. */
  advance(): void {
    this.bytes.writeBigUInt64LE(this.sequence + 1n, At.SEQUENCE);
    this.unsaved.add(0);
  }

  /** It counts as soon as it is written, so the slot's data must be durable, and any other entry for the sector durably cleared. */
  set(slot: number, sector: number): void {
    const at = this.bytes.writeBigUInt64LE(BigInt(sector), this.offsetOf(slot));
    this.bytes.writeBigUInt64LE(this.sequence - 1n, at);
    this.unsaved.add(Math.floor(at / PAGE));
  }

  clear(slot: number): void {
    const at = this.offsetOf(slot);
    this.bytes.fill(0xff, at, at + ENTRY_BYTES);
    this.unsaved.add(Math.floor(at / PAGE));
  }

  setStamp(stamp: Buffer): void {
    this.bytes.set(stamp, At.STAMP);
    this.unsaved.add(0);
  }

  /** Writes what has changed, and calls `flush`. Nothing may change meanwhile. */
  async save(flush: () => Promise<void>): Promise<void> {
    const { bytes, device, start } = this;
    const offsets = [...this.unsaved].map((page) => page * PAGE);
    await walk(offsets, WRITES_AT_ONCE, (at) => device.write(start + at, bytes.subarray(at, at + PAGE), 'metadata'));
    await flush();
    this.unsaved.clear();
  }

  private async loadPart(from: number, to: number, isBad: (error: unknown) => boolean): Promise<void> {
    const { bytes, device, start } = this;
    try {
      bytes.set(await readAgreed(device, start + from, to - from), from);
    } catch (error) {
      const half = roundDown((to - from) / 2, device.traits.sectorSize);
      if (!isBad(error) || from + half === 0 || this.lostEntries >= MAX_LOST_ENTRIES) throw error;
      if (half === 0) return this.lose(from, to);
      await this.loadPart(from, from + half, isBad);
      await this.loadPart(from + half, to, isBad);
    }
  }

  private lose(from: number, to: number): void {
    this.bytes.fill(0xff, from, to);
    this.unsaved.add(Math.floor(from / PAGE));
    this.lostEntries += (to - from) / ENTRY_BYTES;
  }

  private offsetOf(slot: number): number {
    return At.ENTRIES + slot * ENTRY_BYTES;
  }
}
