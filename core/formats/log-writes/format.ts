// Linux's log: a header sector, then for each entry a sector that describes it, followed by the data of a write.
import { type BlockDevice, isPowerOfTwo, MiB, roundDown, SECTOR } from '../../block/block-device.js';
import { readAgreed } from '../../block/verified-read.js';
import { asMissing } from '../../runtime/dropped.js';
import { invalid } from '../../runtime/errors.js';

const MAGIC = 0x6a736677736872n;
const VERSION = 1n;
const WINDOW_BYTES = MiB;
const FIELD_BYTES = 32;
const MAX_MARK_BYTES = SECTOR - FIELD_BYTES - 1;
export const LogFlag = { FLUSH: 1, FUA: 2, DISCARD: 4, MARK: 8, METADATA: 16 } as const;

export interface LogEntry {
  flags: number;
  /** Bytes. */
  offset: number;
  length: number;
  mark?: string | undefined;
}

export interface StoredEntry extends LogEntry {
  index: number;
  /** Where in the log the data of a write is. */
  dataAt: number | undefined;
}

function sectorOf(fields: (number | bigint)[]): Buffer {
  const sector = Buffer.alloc(SECTOR);
  fields.forEach((field, i) => sector.writeBigUInt64LE(BigInt(field), 8 * i));
  return sector;
}

export function encodeLogHeader(entries: number): Buffer {
  return sectorOf([MAGIC, VERSION, entries, SECTOR]);
}

export function encodeEntry({ flags, offset, length, mark = '' }: LogEntry): Buffer {
  const text = Buffer.from(mark).subarray(0, MAX_MARK_BYTES);
  const sector = sectorOf([offset / SECTOR, length / SECTOR, flags, text.length]);
  sector.set(text, FIELD_BYTES);
  return sector;
}

/** Each entry says where the next is, so only reading ahead in bulk saves round trips. Far apart, entries are read alone. */
function sectorReader(log: BlockDevice, unit: number): (at: number) => Promise<Buffer> {
  let window: { start: number; bytes: Buffer } = { start: 0, bytes: Buffer.alloc(0) };
  let previous = 0;
  return async (at) => {
    if (at + unit > window.start + window.bytes.length) {
      const length = Math.min(WINDOW_BYTES, roundDown(log.size - at, unit));
      // What lies past the log's end may be unreadable.
      const ahead = at - previous < WINDOW_BYTES / 8 && (await readAgreed(log, at, length).catch(asMissing));
      window = { start: at, bytes: ahead || (await readAgreed(log, at, unit)) };
    }
    previous = at;
    return window.bytes.subarray(at - window.start, at - window.start + unit);
  };
}

export async function* readLog(log: BlockDevice): AsyncGenerator<StoredEntry> {
  const header = log.size >= SECTOR ? await readAgreed(log, 0, SECTOR) : Buffer.alloc(SECTOR);
  if (header.readBigUInt64LE(0) !== MAGIC) throw invalid('it holds no log of writes');
  if (header.readBigUInt64LE(8) !== VERSION)
    throw invalid(`the log has version ${header.readBigUInt64LE(8)}, and only 1 is known`);
  const count = Number(header.readBigUInt64LE(16));
  const unit = header.readUInt32LE(24);
  if (!isPowerOfTwo(unit) || unit < SECTOR || unit > 65_536)
    throw invalid(`the log is damaged: its sector size is ${unit}`);
  const cutShort = (index: number): Error =>
    invalid(`the log is damaged: entry ${index} of ${count} runs past its end`);
  const readSector = sectorReader(log, unit);
  for (let index = 0, at = unit; index < count; index++) {
    if (at + unit > log.size) throw cutShort(index);
    const sector = await readSector(at);
    const field = (i: number): number => Number(sector.readBigUInt64LE(8 * i));
    const offset = field(0) * unit;
    const length = field(1) * unit;
    const flags = field(2);
    if (flags === 0 && length === 0) throw invalid(`the log is damaged: entry ${index} of ${count} is empty`);
    const hasData = length > 0 && !(flags & LogFlag.DISCARD);
    const mark =
      flags & LogFlag.MARK ? sector.toString('utf8', FIELD_BYTES, Math.min(unit, FIELD_BYTES + field(3))) : undefined;
    const dataAt = hasData ? at + unit : undefined;
    if ((at += unit + (hasData ? length : 0)) > log.size) throw cutShort(index);
    yield { index, flags, offset, length, mark, dataAt };
  }
}
