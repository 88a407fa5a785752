// MBR and GPT, numbered as Linux numbers them.
import { crc32 } from '@node-rs/crc32';
import { type BlockDevice, roundUp, SECTOR } from '../../block/block-device.js';
import { readAgreed } from '../../block/verified-read.js';
import { unlessDamaged } from '../../runtime/errors.js';
import { textAt, uuidAt } from './labels.js';

const MAX_PARTITIONS = 256;
const MAX_TABLE_BYTES = 1 << 20;
const DISK_ID_AT = 440;
const ENTRIES_AT = 446;
const SIGNATURE_AT = 510;
const SIGNATURE = 0xaa55;
const PROTECTIVE = 0xee;
const EXTENDED = [0x05, 0x0f, 0x85];
const FIRST_LOGICAL = 5;

/** Bytes. */
export interface Partition {
  number: number;
  start: number;
  length: number;
  uuid?: string | undefined;
  label?: string | undefined;
}

type Disk = Pick<BlockDevice, 'read' | 'size' | 'traits'>;

/** Both kinds of table begin with this. */
export function hasBootSignature(firstSector: Buffer): boolean {
  return firstSector.readUInt16LE(SIGNATURE_AT) === SIGNATURE;
}

function entriesOf(sector: Buffer, unit: number): { flag: number; type: number; start: number; length: number }[] {
  return [0, 1, 2, 3].map((slot) => {
    const entry = sector.subarray(ENTRIES_AT + 16 * slot);
    return {
      flag: entry[0]!,
      type: entry[4]!,
      start: entry.readUInt32LE(8) * unit,
      length: entry.readUInt32LE(12) * unit,
    };
  });
}

async function logicalPartitions(disk: Disk, unit: number, base: number): Promise<Partition[]> {
  const found = [] as Partition[];
  const seen = new Set<number>();
  for (let at = base; at + SECTOR <= disk.size && !seen.has(at) && seen.size < MAX_PARTITIONS;) {
    seen.add(at);
    const sector = await readAgreed(disk, at, SECTOR);
    if (!hasBootSignature(sector)) break;
    const entries = entriesOf(sector, unit).filter(({ length }) => length > 0);
    for (const { type, start, length } of entries)
      if (!EXTENDED.includes(type)) found.push({ number: FIRST_LOGICAL + found.length, start: at + start, length });
    const next = entries.find(({ type }) => EXTENDED.includes(type));
    if (next) at = base + next.start;
  }
  return found;
}

/** Its first three fields are little-endian. */
function guidAt(bytes: Buffer, at: number): string | undefined {
  const guid = Buffer.from(bytes.subarray(at, at + 16));
  guid.subarray(0, 4).swap32();
  guid.subarray(4, 8).swap16();
  return uuidAt(guid, 0);
}

/** Undefined if the header or its entries are damaged. */
async function gptAt(disk: Disk, unit: number, at: number): Promise<Partition[] | undefined> {
  const header = await readAgreed(disk, at, unit);
  const headerBytes = header.readUInt32LE(12);
  const expected = header.readUInt32LE(16);
  const bytesAt = (bytes: Buffer, field: number): number => Number(bytes.readBigUInt64LE(field)) * unit;
  const tableAt = bytesAt(header, 72);
  const count = header.readUInt32LE(80);
  const entryBytes = header.readUInt32LE(84);
  if (header.toString('latin1', 0, 8) !== 'EFI PART' || headerBytes < 92 || headerBytes > unit) return undefined;
  if (crc32(header.fill(0, 16, 20).subarray(0, headerBytes)) !== expected || bytesAt(header, 24) !== at)
    return undefined;
  const tableBytes = count * entryBytes;
  if (entryBytes < 128 || count === 0 || tableBytes > MAX_TABLE_BYTES || tableAt + tableBytes > disk.size)
    return undefined;
  const table = (await readAgreed(disk, tableAt, roundUp(tableBytes, SECTOR))).subarray(0, tableBytes);
  if (crc32(table) !== header.readUInt32LE(88)) return undefined;
  return Array.from({ length: count }, (_, i) => table.subarray(i * entryBytes)).flatMap((entry, i) => {
    const start = bytesAt(entry, 32);
    if (!entry.subarray(0, 16).some(Boolean)) return [];
    const length = bytesAt(entry, 40) + unit - start;
    return { number: i + 1, start, length, uuid: guidAt(entry, 16), label: textAt(entry, 56, 72, 'utf16le') };
  });
}

async function listed(disk: Disk): Promise<Partition[]> {
  const unit = disk.traits.sectorSize;
  const sector = await readAgreed(disk, 0, SECTOR);
  const entries = entriesOf(sector, unit);
  // The boot sector of a file system has the signature too, and code in place of the entries.
  if (!hasBootSignature(sector) || entries.some(({ flag }) => flag !== 0 && flag !== 0x80)) return [];
  if (entries.some(({ type }) => type === PROTECTIVE))
    return disk.size < 3 * unit
      ? []
      : ((await gptAt(disk, unit, unit).catch(unlessDamaged)) ?? (await gptAt(disk, unit, disk.size - unit)) ?? []);
  // An extended partition shows only its first sectors, so that nobody writes over what is inside it.
  const primaries = entries.map(({ type, start, length }, slot) => ({
    number: slot + 1,
    start,
    length: EXTENDED.includes(type) ? Math.min(length, Math.max(2 * SECTOR, unit)) : length,
  }));
  const extended = entries.find(({ type, length }) => length > 0 && EXTENDED.includes(type));
  const all = [...primaries, ...(extended ? await logicalPartitions(disk, unit, extended.start) : [])];
  const id = sector.readUInt32LE(DISK_ID_AT);
  const hex = (value: number, digits: number): string => value.toString(16).padStart(digits, '0');
  return id === 0 ? all : all.map((partition) => ({ ...partition, uuid: `${hex(id, 8)}-${hex(partition.number, 2)}` }));
}

/** Leaves out those that do not lie inside the disk. */
export async function readPartitions(disk: Disk): Promise<Partition[]> {
  return (await listed(disk))
    .filter(({ start, length }) => start > 0 && length > 0 && start + length <= disk.size)
    .slice(0, MAX_PARTITIONS);
}
