import type { Mapper } from '../../../core/mapper/index.js';
import { codeOf, ERRNO, invalid, messageOf, StackError } from '../../../core/runtime/errors.js';
import { secretBuffer } from '../../../core/runtime/hidden-words.js';
import type { Frame } from '../codec/frame.js';
import {
  BARE_HEADER_BYTES,
  commandOf,
  decodeHeader,
  encodeHeader,
  Flag,
  type Header,
  HEADER_BYTES,
  INTERFACE_VERSION,
} from '../codec/header.js';
import { KeyLifter } from '../codec/keys.js';
import { type Call, type Caller, HANDLERS } from './commands.js';

const OUTPUT_FLAGS = Flag.BUFFER_FULL | Flag.UEVENT_GENERATED | Flag.SECURE_DATA | Flag.DATA_OUT;
const VERSION_BYTES = Buffer.from(Uint32Array.from(INTERFACE_VERSION).buffer);

export function failure(request: number, error: unknown): Frame {
  // Like the kernel, tell the version even when failing.
  return { request, errno: ERRNO[codeOf(error)][0], payload: VERSION_BYTES, text: messageOf(error) };
}

function readHeader(payload: Buffer): Header {
  if (payload.length < BARE_HEADER_BYTES)
    throw invalid(`struct dm_ioctl has at least ${BARE_HEADER_BYTES} bytes, not ${payload.length}`);
  const header = decodeHeader(payload);
  const [major, minor] = header.version;
  if (major !== INTERFACE_VERSION[0] || minor! > INTERFACE_VERSION[1]) {
    throw invalid(
      `interface version ${header.version.join('.')} is not supported; this is ${INTERFACE_VERSION.join('.')}`,
    );
  }
  if (header.dataSize < BARE_HEADER_BYTES)
    throw invalid(`data_size is ${header.dataSize}, less than struct dm_ioctl itself`);
  return header;
}

function inputData(payload: Buffer, { dataStart, dataSize }: Header): Buffer {
  if (dataStart < BARE_HEADER_BYTES || dataStart >= dataSize)
    throw invalid(`data_start is ${dataStart}; it must lie between the header and data_size`);
  if (payload.length >= dataSize) return payload.subarray(dataStart, dataSize);
  // With the first of the zeros that were left out.
  const data = secretBuffer(Math.max(0, payload.length - dataStart) + 1);
  data.set(payload.subarray(dataStart));
  return data;
}

/** Answers one request. It never rejects. `maxAnswerBytes` is what the transport can carry. */
export async function dispatch(
  mapper: Mapper,
  frame: Frame,
  caller: Caller,
  maxAnswerBytes = Infinity,
): Promise<Frame> {
  const { request, payload } = frame;
  let secure = false;
  const keys = new KeyLifter();
  let input: Buffer | undefined;
  try {
    const command = commandOf(request);
    if (!command) throw new StackError('ENOTTY', `0x${request.toString(16)} is not a device-mapper request`);
    const header = readHeader(payload);
    const given = { ...header };
    secure = (header.flags & Flag.SECURE_DATA) !== 0;
    header.flags &= ~OUTPUT_FLAGS;
    if (header.name && header.uuid && command !== 'DEV_CREATE') throw invalid('give a name or a UUID, not both');
    const room = Math.min(given.dataSize, maxAnswerBytes) - HEADER_BYTES;
    const [folder, hostNumbers, aliases, ...commandLine] = frame.text.split('\0');
    const call: Call = {
      mapper,
      caller,
      header,
      room,
      data: () => (input ??= inputData(payload, given)),
      keys,
      folder: folder || '/',
      hostNumbers: hostNumbers?.split(' '),
      aliases,
      commandLine,
    };
    const output = await HANDLERS[command](call);
    const fits = output !== undefined && output.length <= room;
    if (output && !fits) header.flags |= Flag.BUFFER_FULL;
    const dataSize = fits ? HEADER_BYTES + output.length : BARE_HEADER_BYTES;
    const answer = encodeHeader({ ...header, version: INTERFACE_VERSION, dataSize, dataStart: HEADER_BYTES });
    const whole = fits ? Buffer.concat([answer, output]) : answer.subarray(0, dataSize);
    output?.fill(0); // A table may show a key.
    return { request, errno: 0, payload: whole, text: call.remark ?? '' };
  } catch (error) {
    return failure(request, error);
  } finally {
    keys.forget();
    if (input && input.buffer !== payload.buffer) input.fill(0);
    if (secure) payload.fill(0);
  }
}
