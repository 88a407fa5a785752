// The bytes of replies, simple or structured.
import { messageOf } from '../../../runtime/errors.js';
import { writeU64 } from '../../wire/big-endian.js';
import * as nbd from '../codec/protocol.js';
import { Chunk, u16, u32 } from '../codec/protocol.js';
import type { Agreement } from './handshake.js';
import type { Request } from './request.js';

const MAX_MESSAGE_CHARACTERS = 1000;

function replyHeader(request: Request, magic: number, word: number, bytes: number): Buffer {
  const header = Buffer.allocUnsafe(bytes);
  header.writeUInt32BE(magic, 0);
  header.writeUInt32BE(word, 4);
  header.writeInt32BE(request.cookieHigh, 8);
  header.writeInt32BE(request.cookieLow, 12);
  return header;
}

export function simpleReply(request: Request, errno: number): Buffer {
  return replyHeader(request, nbd.SIMPLE_REPLY_MAGIC, errno, nbd.SIMPLE_REPLY_BYTES);
}

function chunkHeader(request: Request, type: number, bodyBytes: number, spareBytes: number): Buffer {
  const flagsAndType = (nbd.CHUNK_DONE << 16) | type;
  const header = replyHeader(request, nbd.STRUCTURED_REPLY_MAGIC, flagsAndType, nbd.CHUNK_HEADER_BYTES + spareBytes);
  header.writeUInt32BE(bodyBytes, 16);
  return header;
}

export function chunk(request: Request, type: number, fields: Buffer[] = []): Buffer {
  const body = Buffer.concat(fields);
  return Buffer.concat([chunkHeader(request, type, body.length, 0), body]);
}

export function dataHeader(request: Request, agreement: Agreement): Buffer {
  if (!agreement.structuredReplies) return simpleReply(request, 0);
  const header = chunkHeader(request, Chunk.DATA, 8 + request.length, 8);
  writeU64(header, request.offset, nbd.CHUNK_HEADER_BYTES);
  return header;
}

export function errorReply(request: Request, agreement: Agreement, error: unknown): Buffer {
  if (!agreement.structuredReplies) return simpleReply(request, nbd.toWireError(error));
  const message = Buffer.from(messageOf(error).slice(0, MAX_MESSAGE_CHARACTERS));
  return chunk(request, Chunk.ERROR, [u32(nbd.toWireError(error)), u16(message.length), message]);
}
