// `struct dm_ioctl` and its constants, from <linux/dm-ioctl.h>, in little-endian byte order.
import { invalid } from '../../../core/runtime/errors.js';

export const INTERFACE_VERSION = [4, 48, 0] as const;
export const HEADER_BYTES = 312;
/** Where the `data` field begins, which is the size of an answer without data. */
export const BARE_HEADER_BYTES = 305;
export const MAX_DATA_SIZE = 64 * 1024 * 1024;
export const NAME_BYTES = 128;
export const UUID_BYTES = 129;
const NAME_AT = 48;
const UUID_AT = NAME_AT + NAME_BYTES;
const IOCTL_TYPE = 0xfd;

export const Command = {
  VERSION: 0,
  REMOVE_ALL: 1,
  LIST_DEVICES: 2,
  DEV_CREATE: 3,
  DEV_REMOVE: 4,
  DEV_RENAME: 5,
  DEV_SUSPEND: 6,
  DEV_STATUS: 7,
  DEV_WAIT: 8,
  TABLE_LOAD: 9,
  TABLE_CLEAR: 10,
  TABLE_DEPS: 11,
  TABLE_STATUS: 12,
  LIST_VERSIONS: 13,
  TARGET_MSG: 14,
  DEV_SET_GEOMETRY: 15,
  DEV_ARM_POLL: 16,
  GET_TARGET_VERSION: 17,
  /** Ours, in place of sysfs: the kernel name of any device number. */
  KERNEL_NAME: 0x80,
  /** Ours, in place of the rest of the block layer: see `block-layer.ts`. */
  BLOCK_LAYER: 0x81,
} as const;
export type CommandName = keyof typeof Command;

export const Flag = {
  READONLY: 1 << 0,
  SUSPEND: 1 << 1,
  PERSISTENT_DEV: 1 << 3,
  STATUS_TABLE: 1 << 4,
  ACTIVE_PRESENT: 1 << 5,
  INACTIVE_PRESENT: 1 << 6,
  BUFFER_FULL: 1 << 8,
  NOFLUSH: 1 << 11,
  QUERY_INACTIVE_TABLE: 1 << 12,
  UEVENT_GENERATED: 1 << 13,
  UUID: 1 << 14,
  SECURE_DATA: 1 << 15,
  DATA_OUT: 1 << 16,
  DEFERRED_REMOVE: 1 << 17,
  INTERNAL_SUSPEND: 1 << 18,
  IMA_MEASUREMENT: 1 << 19,
} as const;

export interface DeviceNumber {
  major: number;
  minor: number;
}

export interface Header {
  version: readonly number[];
  dataSize: number;
  dataStart: number;
  targetCount: number;
  openCount: number;
  flags: number;
  eventNumber: number;
  /** 0:0 if none is given. */
  device: DeviceNumber;
  name: string;
  uuid: string;
}

/** `_IOWR(0xfd, command, struct dm_ioctl)`. */
export function requestNumber(command: CommandName): number {
  return (0xc0000000 | (HEADER_BYTES << 16) | (IOCTL_TYPE << 8) | Command[command]) >>> 0;
}

/** As the kernel does, it looks only at the type and the number. */
export function commandOf(request: number): CommandName | undefined {
  if (((request >> 8) & 0xff) !== IOCTL_TYPE) return undefined;
  return (Object.keys(Command) as CommandName[]).find((name) => Command[name] === (request & 0xff));
}

export function readDeviceNumber(bytes: Buffer, at: number): DeviceNumber {
  const encoded = bytes.readUInt32LE(at);
  return { major: (encoded >>> 8) & 0xfff, minor: (encoded & 0xff) | ((encoded >>> 12) & 0xfff00) };
}

export function writeDeviceNumber(bytes: Buffer, { major, minor }: DeviceNumber, at: number): void {
  bytes.writeUInt32LE(((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0, at);
}

export function formatNumber({ major, minor }: DeviceNumber): string {
  return `${major}:${minor}`;
}

export function parseNumber(text: string): DeviceNumber {
  const [major = 0, minor = 0] = text.split(':').map(Number);
  return { major, minor };
}

/** The string at `start`, whose terminator must come before `end`. */
export function readString(bytes: Buffer, start: number, end: number, what: string): string {
  return bytes.toString('utf8', start, endOfString(bytes, start, end, what));
}

export function endOfString(bytes: Buffer, start: number, end: number, what: string): number {
  let stop = start;
  while (stop < end && bytes[stop]) stop++;
  if (stop >= Math.min(end, bytes.length)) throw invalid(`the ${what} does not end with a NUL inside its field`);
  return stop;
}

export function requireFits(text: string, fieldBytes: number, what: string): void {
  if (Buffer.byteLength(text) >= fieldBytes || text.includes('\0')) {
    throw invalid(`the ${what} must have at most ${fieldBytes - 1} bytes, and no NUL`);
  }
}

/** `bytes` has at least `BARE_HEADER_BYTES`. */
export function decodeHeader(bytes: Buffer): Header {
  const word = (index: number): number => bytes.readUInt32LE(4 * index);
  return {
    version: [word(0), word(1), word(2)],
    dataSize: word(3),
    dataStart: word(4),
    targetCount: word(5),
    openCount: word(6),
    flags: word(7),
    eventNumber: word(8),
    device: readDeviceNumber(bytes, 40),
    name: readString(bytes, NAME_AT, UUID_AT, 'name'),
    uuid: readString(bytes, UUID_AT, BARE_HEADER_BYTES, 'UUID'),
  };
}

export function encodeHeader(header: Header): Buffer {
  const { version, dataSize, dataStart, targetCount, openCount, flags, eventNumber } = header;
  requireFits(header.name, NAME_BYTES, 'name');
  requireFits(header.uuid, UUID_BYTES, 'UUID');
  const bytes = Buffer.alloc(HEADER_BYTES);
  [...version, dataSize, dataStart, targetCount, openCount, flags, eventNumber].forEach((word, i) =>
    bytes.writeUInt32LE(word >>> 0, 4 * i),
  );
  writeDeviceNumber(bytes, header.device, 40);
  bytes.write(header.name, NAME_AT);
  bytes.write(header.uuid, UUID_AT);
  return bytes;
}
