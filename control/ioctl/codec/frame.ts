// The frame around an ioctl on the control sockets; docs/protocol.md describes it.
import { StackError } from '../../../core/runtime/errors.js';
import { MAX_DATA_SIZE } from './header.js';

export const FRAME_HEADER_BYTES = 20;
const MAGIC = 0x4f494d44; // "DMIO"
export const MAX_TEXT_BYTES = 4096;
/** The request number of the frame that wakes a client after DEV_ARM_POLL. */
export const POLL_EVENT = 0;

export interface Frame {
  request: number;
  /** 0 in a request, and on success. */
  errno: number;
  /** `struct dm_ioctl` and its data. A request may leave out trailing zeros. */
  payload: Buffer;
  /** In a request, the folder where relative file names start. In an answer, why it failed. */
  text: string;
}

export function encodeFrame({ request, errno, payload, text }: Frame): Buffer {
  const textBytes = Buffer.from(text).subarray(0, MAX_TEXT_BYTES);
  const header = Buffer.alloc(FRAME_HEADER_BYTES);
  [MAGIC, request, errno, payload.length, textBytes.length].forEach((word, i) => header.writeUInt32LE(word, 4 * i));
  return Buffer.concat([header, payload, textBytes]);
}

/** How many bytes follow this frame header. */
export function bodyLength(header: Buffer): number {
  if (header.length < FRAME_HEADER_BYTES || header.readUInt32LE(0) !== MAGIC)
    throw new StackError('EPROTO', 'not a control frame: it must begin with "DMIO"');
  const payload = header.readUInt32LE(12);
  const text = header.readUInt32LE(16);
  if (payload > MAX_DATA_SIZE || text > MAX_TEXT_BYTES)
    throw new StackError('EPROTO', 'the frame is over the limit of 64 MiB, with 4096 bytes of text');
  return payload + text;
}

export function decodeFrame(header: Buffer, body: Buffer): Frame {
  if (body.length !== bodyLength(header)) throw new StackError('EPROTO', 'the frame is not as long as it says');
  const split = header.readUInt32LE(12);
  return {
    request: header.readUInt32LE(4),
    errno: header.readUInt32LE(8),
    payload: body.subarray(0, split),
    text: body.toString('utf8', split),
  };
}
