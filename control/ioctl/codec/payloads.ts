// Both directions of each structure that follows the header. Decoders trust no offset, count or terminator.
import type { TableLine } from '../../../core/mapper/index.js';
import { invalid } from '../../../core/runtime/errors.js';
import { joinAndWipe, withKeys } from '../../../core/runtime/hidden-words.js';
import {
  type DeviceNumber,
  endOfString,
  readDeviceNumber,
  readString,
  requireFits,
  writeDeviceNumber,
} from './header.js';
import { type KeyLifter, mayHoldKeys } from './keys.js';

const SPEC_BYTES = 40;
const TYPE_AT = 24;
const TYPE_BYTES = 16;
const NOTHING = Buffer.alloc(0);
const HAS_UUID = 1;
const HAS_NO_UUID = 2;

export interface ListedDevice extends DeviceNumber {
  name: string;
  uuid: string;
  eventNumber: number;
}

export interface TargetVersion {
  name: string;
  version: readonly number[];
}

function align8(length: number): number {
  return (length + 7) & ~7;
}

/** Fixed fields, a string and its terminator, padding to 8 bytes, then `more`. */
function entryWith(fixedBytes: number, text: string | Buffer, more = 0): Buffer {
  const entry = Buffer.allocUnsafe(align8(fixedBytes + Buffer.byteLength(text) + 1) + more).fill(0);
  if (typeof text === 'string') entry.write(text, fixedBytes);
  else text.copy(entry, fixedBytes);
  return entry;
}

/** Rounded above 2^53, which no limit allows. */
function readU64(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

function writeU64(bytes: Buffer, value: number, at: number): void {
  if (!Number.isSafeInteger(value) || value < 0) throw invalid(`${value} is not a whole number of sectors below 2^53`);
  bytes.writeBigUInt64LE(BigInt(value), at);
}

/** `next` counts from its own entry in a load, and from the start of the data in a status. */
export type SpecLayout = 'load' | 'status';

/** With `hasStandIns`, the caller wipes the result. */
export function encodeTargetSpecs(
  lines: readonly TableLine[],
  layout: SpecLayout,
  hasStandIns = layout === 'status',
): Buffer {
  let end = 0;
  const entries = lines.map(({ start, length, type, parameters }) => {
    requireFits(type, TYPE_BYTES, 'name of a target');
    const secret = mayHoldKeys(type) && hasStandIns ? withKeys(parameters) : undefined;
    if (!secret) requireFits(parameters, Infinity, 'table line');
    const entry = entryWith(SPEC_BYTES, secret ?? parameters);
    secret?.fill(0);
    writeU64(entry, start, 0);
    writeU64(entry, length, 8);
    end += entry.length;
    entry.writeUInt32LE(layout === 'load' ? entry.length : end, 20);
    entry.write(type, TYPE_AT);
    return entry;
  });
  return joinAndWipe(entries);
}

export function decodeTargetSpecs(data: Buffer, count: number, layout: SpecLayout, keys?: KeyLifter): TableLine[] {
  const lines: TableLine[] = [];
  for (let at = 0, earliest = 0; lines.length < count;) {
    const which = `target ${lines.length + 1} of ${count}`;
    if (at < earliest) throw invalid(`${which} overlaps the one before`);
    if (at % 8 !== 0) throw invalid(`${which} is not aligned to 8 bytes`);
    if (at + SPEC_BYTES >= data.length) throw invalid(`${which} lies beyond the end of the data`);
    const type = readString(data, at + TYPE_AT, at + SPEC_BYTES, `type of ${which}`);
    const start = at + SPEC_BYTES;
    const end = endOfString(data, start, data.length, `parameter string of ${which}`);
    const parameters = keys?.line(type, data.subarray(start, end)) ?? data.toString('utf8', start, end);
    lines.push({ start: readU64(data, at), length: readU64(data, at + 8), type, parameters });
    earliest = end + 1;
    at = data.readUInt32LE(at + 20) + (layout === 'load' ? at : 0);
  }
  return lines;
}

/** Sets each `next` field but the last to the length of its entry. */
function chain(entries: Buffer[], nextAt: number): Buffer {
  for (const entry of entries.slice(0, -1)) entry.writeUInt32LE(entry.length, nextAt);
  return Buffer.concat(entries);
}

function unchain<T>(data: Buffer, nextAt: number, read: (at: number) => T): T[] {
  const items: T[] = [];
  for (let at = 0, next = data.length; next > 0; at += next) {
    items.push(read(at));
    next = data.readUInt32LE(at + nextAt);
  }
  return items;
}

export function encodeNameList(devices: readonly ListedDevice[], withUuids: boolean): Buffer {
  if (devices.length === 0) return Buffer.alloc(16); // One entry whose device is 0.
  const entries = devices.map((device) => {
    const uuid = withUuids && device.uuid ? entryWith(0, device.uuid) : NOTHING;
    const entry = entryWith(12, device.name, 8 + uuid.length);
    const extra = entry.length - uuid.length - 8;
    writeDeviceNumber(entry, device, 0);
    entry.writeUInt32LE(device.eventNumber >>> 0, extra);
    if (withUuids) entry.writeUInt32LE(device.uuid ? HAS_UUID : HAS_NO_UUID, extra + 4);
    uuid.copy(entry, extra + 8);
    return entry;
  });
  return chain(entries, 8);
}

export function decodeNameList(data: Buffer): ListedDevice[] {
  if (data.readUInt32LE(0) === 0) return [];
  return unchain(data, 8, (at) => {
    const extra = align8(data.indexOf(0, at + 12) + 1);
    const uuid = data.readUInt32LE(extra + 4) & HAS_UUID ? readString(data, extra + 8, data.length, 'UUID') : '';
    const { major, minor } = readDeviceNumber(data, at);
    return {
      major,
      minor,
      name: readString(data, at + 12, data.length, 'name'),
      uuid,
      eventNumber: data.readUInt32LE(extra),
    };
  });
}

export function encodeDependencies(devices: readonly DeviceNumber[]): Buffer {
  const data = Buffer.alloc(8 + 8 * devices.length);
  data.writeUInt32LE(devices.length);
  devices.forEach((device, i) => writeDeviceNumber(data, device, 8 + 8 * i));
  return data;
}

export function decodeDependencies(data: Buffer): DeviceNumber[] {
  return Array.from({ length: data.length > 0 ? data.readUInt32LE() : 0 }, (_, i) => readDeviceNumber(data, 8 + 8 * i));
}

export function encodeVersions(targets: readonly TargetVersion[]): Buffer {
  const entries = targets.map(({ name, version }) => {
    const entry = entryWith(16, name);
    version.forEach((part, i) => entry.writeUInt32LE(part, 4 + 4 * i));
    return entry;
  });
  return chain(entries, 0);
}

export function decodeVersions(data: Buffer): TargetVersion[] {
  return unchain(data, 0, (at) => ({
    name: readString(data, at + 16, data.length, 'name'),
    version: [4, 8, 12].map((field) => data.readUInt32LE(at + field)),
  }));
}

export function encodeString(text: string): Buffer {
  requireFits(text, Infinity, 'text');
  return Buffer.from(`${text}\0`);
}

export function encodeMessage(sector: number, text: string): Buffer {
  const data = Buffer.concat([Buffer.alloc(8), encodeString(text)]);
  writeU64(data, sector, 0);
  return data;
}

export function decodeMessage(data: Buffer, keys?: KeyLifter): { sector: number; text: string } {
  const bytes = data.subarray(8, endOfString(data, 8, data.length, 'message'));
  const text = keys?.message(bytes) ?? bytes.toString();
  return { sector: readU64(data, 0), text };
}
