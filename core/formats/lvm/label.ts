// A physical volume's label, in one of its first four sectors, and the metadata areas that it points to.
import { crc32 } from '@node-rs/crc32';
import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { Damage, unlessDamaged } from '../../runtime/errors.js';
import { type Group, parseGroup } from './group.js';

const LABEL_SECTORS = 4;
const LABEL = { magic: 0, sector: 8, checksum: 16, contents: 20, type: 24 };
const AREA = { checksum: 0, magic: 4, start: 24, size: 32, committed: 40, precommitted: 64 };
const POINTER = { offset: 0, size: 8, checksum: 16, flags: 20 };
const AREA_MAGIC = ' LVM2 x[5A%r0N*>';
const ID_BYTES = 32;
const RANGE_BYTES = 16;
const CHECKSUM_SEED = 0xf597a6cf;
const AREA_IS_IGNORED = 1;
const IS_IN_A_GROUP = 1;
const FIRST_VERSION_WITH_FLAGS = 2;
const MAX_AREAS = 2;
const MAX_TEXT_BYTES = 64 << 20;

type Readable = Pick<BlockDevice, 'read' | 'size' | 'traits'>;

export interface PhysicalVolume {
  id: string;
  /** It says that it is in no group. */
  isOrphan: boolean;
  /** From each of its areas that is whole. There may be none. */
  committed: Group[];
  /** What a command was about to commit. */
  precommitted: Group[];
}

/** CRC-32 from LVM's own seed, without the usual inversions. */
function checksumOf(bytes: Buffer): number {
  return ~crc32(bytes, ~CHECKSUM_SEED >>> 0) >>> 0;
}

function numberAt(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

async function readBytes(device: Readable, offset: number, length: number): Promise<Buffer> {
  if (offset + length > device.size) throw new Damage("LVM's metadata lies past the end of the device");
  const { sectorSize } = device.traits;
  const start = offset - (offset % sectorSize);
  const bytes = Buffer.alloc(Math.min(Math.ceil((offset + length) / sectorSize) * sectorSize, device.size) - start);
  if (length > 0) await device.read(start, bytes);
  return bytes.subarray(offset - start, offset - start + length);
}

async function readLabel(device: Readable): Promise<Buffer | undefined> {
  if (device.size < LABEL_SECTORS * SECTOR) return undefined;
  const sectors = await readBytes(device, 0, LABEL_SECTORS * SECTOR);
  const labels = Array.from({ length: LABEL_SECTORS }, (_, i) => sectors.subarray(i * SECTOR, (i + 1) * SECTOR)).filter(
    (label, i) =>
      label.toString('latin1', LABEL.magic, LABEL.sector) === 'LABELONE' &&
      label.toString('latin1', LABEL.type, LABEL.type + 8) === 'LVM2 001' &&
      numberAt(label, LABEL.sector) === i,
  );
  const whole = labels.find(
    (label) => label.readUInt32LE(LABEL.checksum) === checksumOf(label.subarray(LABEL.contents)),
  );
  if (labels.length > 0 && !whole) throw new Damage("LVM's label has a wrong checksum");
  return whole;
}

/** After the id and the size come two lists of ranges, for data and for metadata, and then a version and flags. */
function parseLabel(label: Buffer): { id: string; areas: number[]; isOrphan: boolean | undefined } {
  const idAt = label.readUInt32LE(LABEL.contents);
  let at = idAt + ID_BYTES + 8;
  const readOffsets = (): number[] => {
    const offsets: number[] = [];
    while (at + RANGE_BYTES <= SECTOR) {
      const offset = numberAt(label, at);
      at += RANGE_BYTES;
      if (offset === 0) return offsets;
      offsets.push(offset);
    }
    throw new Damage("LVM's label is malformed");
  };
  readOffsets();
  const areas = readOffsets().slice(0, MAX_AREAS);
  const hasFlags = at + 8 <= SECTOR && label.readUInt32LE(at) >= FIRST_VERSION_WITH_FLAGS;
  const isOrphan = hasFlags ? !(label.readUInt32LE(at + 4) & IS_IN_A_GROUP) : undefined;
  return { id: label.toString('latin1', idAt, idAt + ID_BYTES), areas, isOrphan };
}

/** Nothing, if the area is damaged or LVM was told not to use it. */
async function readAreaHeader(device: Readable, start: number): Promise<Buffer | undefined> {
  const header = await readBytes(device, start, SECTOR).catch(unlessDamaged);
  const isUsable =
    header?.toString('latin1', AREA.magic, AREA.magic + AREA_MAGIC.length) === AREA_MAGIC &&
    header.readUInt32LE(AREA.checksum) === checksumOf(header.subarray(AREA.magic)) &&
    numberAt(header, AREA.start) === start &&
    !(header.readUInt32LE(AREA.committed + POINTER.flags) & AREA_IS_IGNORED);
  return isUsable ? header : undefined;
}

/** The area is a ring, so a text that reaches its end goes on behind the header. */
async function readGroup(device: Readable, header: Buffer, pointer: number): Promise<Group | undefined> {
  const areaStart = numberAt(header, AREA.start);
  const areaSize = numberAt(header, AREA.size);
  const offset = numberAt(header, pointer + POINTER.offset);
  const size = numberAt(header, pointer + POINTER.size);
  if (size === 0 || size > Math.min(MAX_TEXT_BYTES, areaSize - SECTOR) || offset >= areaSize) return undefined;
  const head = await readBytes(device, areaStart + offset, Math.min(size, areaSize - offset));
  const text = Buffer.concat([head, await readBytes(device, areaStart + SECTOR, size - head.length)]);
  if (checksumOf(text) !== header.readUInt32LE(pointer + POINTER.checksum)) return undefined;
  return parseGroup(text.toString('latin1'));
}

/** Resolves with nothing if the device answers and has no label. */
export async function readPhysicalVolume(device: Readable): Promise<PhysicalVolume | undefined> {
  const label = await readLabel(device);
  if (!label) return undefined;
  const { id, areas, isOrphan } = parseLabel(label);
  const headers = (await Promise.all(areas.map((start) => readAreaHeader(device, start)))).filter((some) => !!some);
  const readAll = async (pointer: number): Promise<Group[]> => {
    const groups = await Promise.all(headers.map((header) => readGroup(device, header, pointer).catch(unlessDamaged)));
    return groups.filter((group) => !!group);
  };
  const committed = await readAll(AREA.committed);
  const isEmpty =
    headers.length > 0 && headers.every((header) => numberAt(header, AREA.committed + POINTER.size) === 0);
  return {
    id,
    isOrphan: committed.length === 0 && (isOrphan ?? isEmpty),
    committed,
    precommitted: await readAll(AREA.precommitted),
  };
}
