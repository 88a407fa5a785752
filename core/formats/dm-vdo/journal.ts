// The recovery journal, which has the changes that the block map on the disk may lack after a crash.
import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { readAgreed } from '../../block/verified-read.js';
import { stretches, walkAhead } from '../../runtime/walk.js';
import { BLOCK, damaged, type Layout, u64, unknownVersion } from './layout.js';

const READS_AT_ONCE = 8;

export const SLOTS = 812;
export const POINTER_BYTES = 5;
const Header = { HEAD: 0, SEQUENCE: 16, NONCE: 24, FORMAT: 32, RECORDS: 33, STAMP: 51, RECOVERIES: 52 };
const Sector = { STAMP: 0, RECOVERIES: 1, COUNT: 2, RECORDS: 3 };
const Record = { BYTES: 16, PAGE: 2, POINTER: 6 };
const FORMAT = 3;
const OLD_FORMAT = 1;
const RECORDS_PER_SECTOR = 31;
const RECORDS_PER_BLOCK = 217;
const BLOCKS_PER_READ = 256;
/** A change in memory: the one before it on its page, its slot, and its pointer. */
const Change = { BYTES: 11, SLOT: 4, POINTER: 6 };

/** What the journal has for each page, at 11 bytes a record. */
export class Changes {
  private readonly log: Buffer;
  private readonly newest = new Map<number, number>();
  private end = Change.BYTES;

  constructor(journalBlocks: number) {
    this.log = Buffer.alloc((1 + journalBlocks * RECORDS_PER_BLOCK) * Change.BYTES);
  }

  add(record: Buffer): void {
    const word = record.readUInt16LE(0);
    const slot = (word >> 2) & 0x3ff;
    const page = (word >> 12) * 2 ** 32 + record.readUInt32LE(Record.PAGE);
    if ((word & 3) > 1 || slot >= SLOTS) throw damaged('its recovery journal has a record that is not valid');
    this.log.writeUInt32LE(this.newest.get(page) ?? 0, this.end);
    this.log.writeUInt16LE(slot, this.end + Change.SLOT);
    record.copy(this.log, this.end + Change.POINTER, Record.POINTER, Record.POINTER + POINTER_BYTES);
    this.newest.set(page, this.end);
    this.end += Change.BYTES;
  }

  /** The slots of a page that the journal sets. */
  slotsOf(page: number): Set<number> {
    const slots = new Set<number>();
    for (let at = this.newest.get(page) ?? 0; at > 0; at = this.log.readUInt32LE(at))
      slots.add(this.log.readUInt16LE(at + Change.SLOT));
    return slots;
  }

  applyTo(page: number, pointers: Buffer): void {
    const isSet = new Uint8Array(SLOTS);
    for (let at = this.newest.get(page) ?? 0; at > 0; at = this.log.readUInt32LE(at)) {
      const slot = this.log.readUInt16LE(at + Change.SLOT);
      if (!isSet[slot]) this.log.copy(pointers, slot * POINTER_BYTES, at + Change.POINTER, at + Change.BYTES);
      isSet[slot] = 1;
    }
  }
}

/** Goes once round the journal, from the place of that sequence number. */
async function* blocksFrom(
  device: BlockDevice,
  { journal, shift }: Layout,
  sequence: number,
): AsyncGenerator<[Buffer, number]> {
  const first = sequence % journal.blocks;
  const parts = [...stretches(first, journal.blocks, BLOCKS_PER_READ), ...stretches(0, first, BLOCKS_PER_READ)];
  const read = async ([start, end]: [number, number]): Promise<{ start: number; bytes: Buffer }> => ({
    start,
    bytes: await readAgreed(device, (journal.first - shift + start) * BLOCK, (end - start) * BLOCK),
  });
  for await (const { start, bytes } of walkAhead(parts, READS_AT_ONCE, read))
    for (let at = 0; at < bytes.length; at += BLOCK) yield [bytes.subarray(at, at + BLOCK), start + at / BLOCK];
}

/** Undefined if the block is left from another volume, another recovery, or a time before the last clean stop. */
function sequenceOf(block: Buffer, position: number, { nonce, recoveries, journal }: Layout): number | undefined {
  const sequence = u64(block, Header.SEQUENCE);
  const isOurs = block.readBigUInt64LE(Header.NONCE) === nonce && block[Header.RECOVERIES] === recoveries;
  if (!isOurs || sequence % journal.blocks !== position || sequence < journal.start) return undefined;
  if (block[Header.FORMAT] === OLD_FORMAT)
    throw unknownVersion('crashed with a journal in the format of kvdo 8.2 or earlier');
  if (block[Header.FORMAT] !== FORMAT) return undefined;
  if (!Number.isSafeInteger(sequence + journal.blocks) || u64(block, Header.HEAD) > sequence)
    throw damaged('its recovery journal has a sequence number that is not valid');
  return sequence;
}

/** Returns whether the block was full and whole. */
function addRecords(block: Buffer, changes: Changes): boolean {
  let left = block.readUInt16LE(Header.RECORDS);
  if (left > RECORDS_PER_BLOCK) throw damaged('a block of its recovery journal claims too many records');
  for (let at = SECTOR; at < BLOCK; at += SECTOR) {
    const isTorn =
      block[at + Sector.STAMP] !== block[Header.STAMP] || block[at + Sector.RECOVERIES] !== block[Header.RECOVERIES];
    const count = isTorn ? 0 : Math.min(left, block[at + Sector.COUNT]!, RECORDS_PER_SECTOR);
    for (let i = 0; i < count; i++) changes.add(block.subarray(at + Sector.RECORDS + i * Record.BYTES));
    if (count < RECORDS_PER_SECTOR) return false;
    left -= count;
  }
  return true;
}

export async function replayJournal(device: BlockDevice, layout: Layout): Promise<Changes> {
  let head = -1;
  let tail = -1;
  for await (const [block, position] of blocksFrom(device, layout, 0)) {
    const sequence = sequenceOf(block, position, layout);
    if (sequence !== undefined) {
      head = Math.max(head, u64(block, Header.HEAD));
      tail = Math.max(tail, sequence);
    }
  }
  if (head < 0) return new Changes(0);
  const changes = new Changes(Math.min(layout.journal.blocks, tail - head + 1));
  let expected = head;
  for await (const [block, position] of blocksFrom(device, layout, head)) {
    const isNext = expected <= tail && sequenceOf(block, position, layout) === expected;
    // A later block names this one as needed, so it was on the disk.
    if (!isNext && expected === head && head < tail) throw damaged('the first block that its recovery needs is gone');
    if (!isNext || !addRecords(block, changes)) break;
    expected++;
  }
  return changes;
}
