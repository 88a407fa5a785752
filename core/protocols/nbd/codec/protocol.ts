// Numbers from the NBD protocol specification.
import { MiB } from '../../../block/block-device.js';
import { codeOf, ERRNO, type ErrorCode } from '../../../runtime/errors.js';

export const DEFAULT_PORT = 10809;
export const MAX_PAYLOAD = 32 * MiB;
export const MAX_STRING = 4096;
export const ALLOCATION_CONTEXT = 'base:allocation';
/** The name of a bitmap follows. */
export const BITMAP_CONTEXT = 'qemu:dirty-bitmap:';

export const GREETING = Buffer.from('NBDMAGIC');
export const OPTION_MAGIC = Buffer.from('IHAVEOPT');
export const OPTION_REPLY_MAGIC = Buffer.from('0003e889045565a9', 'hex');
export const REQUEST_MAGIC = 0x25609513;
export const SIMPLE_REPLY_MAGIC = 0x67446698;
export const STRUCTURED_REPLY_MAGIC = 0x668e33ef;

export const REQUEST_BYTES = 28;
export const SIMPLE_REPLY_BYTES = 16;
export const CHUNK_HEADER_BYTES = 20;

export const Handshake = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;
export const Option = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  START_TLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
} as const;
export const OPTION_ERROR = 2 ** 31;
export const OptionReply = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  META_CONTEXT: 4,
  UNSUPPORTED: OPTION_ERROR + 1,
  POLICY: OPTION_ERROR + 2,
  INVALID: OPTION_ERROR + 3,
  TLS_REQUIRED: OPTION_ERROR + 5,
  UNKNOWN_EXPORT: OPTION_ERROR + 6,
  SHUTDOWN: OPTION_ERROR + 7,
} as const;
/** `COPIES` is our own. It has no data, and says that the server knows the flag `COPY`. */
export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3, COPIES: 0x444d } as const;
export const ExportFlag = {
  HAS_FLAGS: 1,
  READ_ONLY: 2,
  FLUSH: 4,
  FUA: 8,
  TRIM: 32,
  WRITE_ZEROES: 64,
  DONT_FRAGMENT: 128,
  MULTI_CONN: 256,
} as const;
export const Command = {
  READ: 0,
  WRITE: 1,
  DISCONNECT: 2,
  FLUSH: 3,
  TRIM: 4,
  WRITE_ZEROES: 6,
  BLOCK_STATUS: 7,
} as const;
/** `COPY` is our own field: the copy of a mirror to read, counted from 1. */
export const CommandFlag = { FUA: 1, NO_HOLE: 2, DONT_FRAGMENT: 4, ONE_EXTENT: 8, COPY: 0x7c00 } as const;
export const COPY_SHIFT = 10;
export const MAX_COPIES = CommandFlag.COPY >> COPY_SHIFT;
export const CHUNK_DONE = 1;
export const CHUNK_ERROR_BIT = 0x8000;
export const Chunk = { NONE: 0, DATA: 1, HOLE: 2, BLOCK_STATUS: 5, ERROR: CHUNK_ERROR_BIT + 1 } as const;
export const HOLE_OF_ZEROS = 3;

const WIRE_ERRORS: ReadonlySet<ErrorCode> = new Set(['EPERM', 'ENOMEM', 'EINVAL', 'ENOSPC', 'ENOTSUP', 'ESHUTDOWN']);

export function toWireError(error: unknown): number {
  const code = codeOf(error);
  if (code === 'EROFS') return ERRNO.EPERM[0];
  return ERRNO[WIRE_ERRORS.has(code) ? code : 'EIO'][0];
}

export function u16(value: number): Buffer {
  return Buffer.from([value >>> 8, value]);
}

export function u32(value: number): Buffer {
  return Buffer.from([value >>> 24, value >>> 16, value >>> 8, value]);
}

export function u64(value: number): Buffer {
  return Buffer.concat([u32(Math.floor(value / 2 ** 32)), u32(value)]);
}

export function counted(text: string): Buffer {
  return Buffer.concat([u32(Buffer.byteLength(text)), Buffer.from(text)]);
}
