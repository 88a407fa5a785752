import * as nbd from '../codec/protocol.js';
import { isPowerOfTwo, KiB, roundDown, SECTOR } from '../../../block/block-device.js';
import { StackError } from '../../../runtime/errors.js';
import { readU64 } from '../../wire/big-endian.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { counted, Handshake, Info, Option, OptionReply, u16, u32 } from '../codec/protocol.js';
import type { TlsHandshake } from '../codec/tls.js';

const MAX_REPLY_BYTES = 64 * KiB;
const MAX_BLOCK_BYTES = 64 * KiB;
const MAX_REPLIES_PER_OPTION = 64;

export interface ExportTerms {
  size: number;
  /** What the export has after its last whole block. */
  tailBytes: number;
  flags: number;
  /** Requests must be multiples of it. */
  blockBytes: number;
  maxPayload: number;
  /** The id of `base:allocation`, if the server has it. */
  allocationContext: number | undefined;
  readsCopies: boolean;
}

interface Answer {
  /** The type of the last reply: an acknowledgement or an error. */
  outcome: number;
  message: string;
  replies: { type: number; data: Buffer }[];
}

export function notNbd(what: string): StackError {
  return new StackError('EPROTO', `the server broke the NBD protocol (${what})`);
}

function sendOption(wire: FramedSocket, option: number, fields: Buffer[]): void {
  const data = Buffer.concat(fields);
  wire.send(Buffer.concat([nbd.OPTION_MAGIC, u32(option), u32(data.length), data]));
}

async function ask(wire: FramedSocket, option: number, ...fields: Buffer[]): Promise<Answer> {
  sendOption(wire, option, fields);
  const replies: Answer['replies'] = [];
  while (replies.length < MAX_REPLIES_PER_OPTION) {
    const header = await wire.read(20);
    const type = header.readUInt32BE(12);
    const length = header.readUInt32BE(16);
    const isOurs = header.subarray(0, 8).equals(nbd.OPTION_REPLY_MAGIC) && header.readUInt32BE(8) === option;
    if (!isOurs || length > MAX_REPLY_BYTES) throw notNbd('bad option reply');
    const data = await wire.read(length);
    if (type === OptionReply.SHUTDOWN) throw abort(wire, new StackError('ECONNREFUSED', 'the server is shutting down'));
    if (type === OptionReply.ACK || type >= nbd.OPTION_ERROR)
      return { outcome: type, message: data.toString(), replies };
    replies.push({ type, data });
  }
  throw notNbd('endless option replies');
}

async function selectAllocation(wire: FramedSocket, name: string): Promise<number | undefined> {
  if ((await ask(wire, Option.STRUCTURED_REPLY)).outcome !== OptionReply.ACK) return undefined;
  const answer = await ask(wire, Option.SET_META_CONTEXT, counted(name), u32(1), counted(nbd.ALLOCATION_CONTEXT));
  const context = answer.replies.find(({ data }) => data.subarray(4).toString() === nbd.ALLOCATION_CONTEXT);
  return answer.outcome === OptionReply.ACK ? context?.data.readUInt32BE() : undefined;
}

function infoOf({ replies }: Answer, kind: number, bytes: number): Buffer | undefined {
  const matches = ({ type, data }: Answer['replies'][0]): boolean =>
    type === OptionReply.INFO && data.length === 2 + bytes && data.readUInt16BE() === kind;
  return replies.find(matches)?.data.subarray(2);
}

function refusal(name: string, { outcome, message }: Answer): StackError {
  if (outcome === OptionReply.TLS_REQUIRED)
    return new StackError('EACCES', 'the server requires TLS; write nbds:// and add ?tls-certificates=FOLDER');
  if (outcome === OptionReply.UNKNOWN_EXPORT) return new StackError('ENODEV', `the server has no export "${name}"`);
  return new StackError('ENODEV', `the server refused export "${name}"${message && `: ${message}`}`);
}

/** A client must say that it is leaving. */
function abort(wire: FramedSocket, reason: StackError): StackError {
  sendOption(wire, Option.ABORT, []);
  return reason;
}

/** The client's half of the fixed newstyle handshake. */
export async function negotiate(wire: FramedSocket, name: string, tls?: TlsHandshake): Promise<ExportTerms> {
  const greeting = await wire.read(18);
  if (!greeting.subarray(0, 8).equals(nbd.GREETING)) throw notNbd('no greeting; is it an NBD server?');
  if (!greeting.subarray(8, 16).equals(nbd.OPTION_MAGIC) || !(greeting[17]! & Handshake.FIXED_NEWSTYLE)) {
    throw new StackError('ENOTSUP', 'the server speaks an old NBD handshake; run it in fixed newstyle mode');
  }
  const noZeroes = greeting[17]! & Handshake.NO_ZEROES;
  wire.send(u32(Handshake.FIXED_NEWSTYLE | noZeroes));
  if (tls) {
    if ((await ask(wire, Option.START_TLS)).outcome !== OptionReply.ACK)
      throw abort(wire, new StackError('EACCES', 'the server offers no TLS; give it certificates'));
    await wire.upgrade(tls);
  }

  const allocationContext = await selectAllocation(wire, name);
  const answer = await ask(wire, Option.GO, counted(name), u16(2), u16(Info.BLOCK_SIZE), u16(Info.COPIES));
  let described = infoOf(answer, Info.EXPORT, 10);
  if (answer.outcome === OptionReply.UNSUPPORTED) {
    sendOption(wire, Option.EXPORT_NAME, [Buffer.from(name)]);
    described = await wire.read(noZeroes ? 10 : 134);
  } else if (answer.outcome !== OptionReply.ACK) throw abort(wire, refusal(name, answer));
  if (!described) throw notNbd('no export size');

  const size = readU64(described, 0);
  if (!Number.isSafeInteger(size))
    throw new StackError('ENOTSUP', 'the export is larger than 8 PiB, which is the limit');
  const blockSizes = infoOf(answer, Info.BLOCK_SIZE, 12);
  const blockBytes = Math.max(SECTOR, blockSizes?.readUInt32BE(0) ?? 0);
  if (!isPowerOfTwo(blockBytes) || blockBytes > MAX_BLOCK_BYTES) throw notNbd(`a block size of ${blockBytes} bytes`);
  const maxPayload = roundDown(Math.min(blockSizes?.readUInt32BE(8) ?? Infinity, nbd.MAX_PAYLOAD), blockBytes);
  if (maxPayload === 0) throw notNbd(`a maximum request size under ${blockBytes} bytes`);
  const flags = described.readUInt16BE(8);
  return {
    size: roundDown(size, blockBytes),
    tailBytes: size % blockBytes,
    flags,
    blockBytes,
    maxPayload,
    allocationContext,
    readsCopies: infoOf(answer, Info.COPIES, 0) !== undefined,
  };
}
