// A client's request: how it is read from its header, and whether it may be carried out.
import type { Ticket } from '../../../block/admission.js';
import type { RequestKind } from '../../../block/flow.js';
import { invalid, StackError } from '../../../runtime/errors.js';
import type { Pipe } from '../../../runtime/pipe.js';
import { readU64, writeU64 } from '../../wire/big-endian.js';
import * as nbd from '../codec/protocol.js';
import { Command, CommandFlag } from '../codec/protocol.js';
import type { Agreement } from './handshake.js';

/** In one context of one reply. */
export const MAX_EXTENTS = 8192;
const EXTENT_BYTES = 8;

const ALLOWED_FLAGS: Record<number, number | undefined> = {
  [Command.READ]: CommandFlag.FUA | CommandFlag.DONT_FRAGMENT,
  [Command.WRITE]: CommandFlag.FUA,
  [Command.FLUSH]: CommandFlag.FUA,
  [Command.TRIM]: CommandFlag.FUA,
  [Command.WRITE_ZEROES]: CommandFlag.FUA | CommandFlag.NO_HOLE,
  [Command.BLOCK_STATUS]: CommandFlag.FUA | CommandFlag.ONE_EXTENT,
};

export interface Request extends Ticket {
  flags: number;
  command: number;
  cookieHigh: number;
  cookieLow: number;
  offset: number;
  length: number;
  payload: Buffer | undefined;
  /** For a large read. */
  pipe: Pipe | undefined;
  /** Among those in flight. */
  id: number;
  /** It is `postponed` if a stop has cut it short. */
  stage: 'running' | 'answered' | 'postponed';
}

function kindOf(command: number): RequestKind {
  if (command === Command.READ) return 'read';
  if (command === Command.WRITE) return 'write';
  return command === Command.FLUSH ? 'flush' : 'other';
}

export function requestIn(header: Buffer, agreement: Agreement): Request {
  const command = header.readUInt16BE(6);
  const length = header.readUInt32BE(24);
  const flags = header.readUInt16BE(4);
  const listsExtents = command === Command.BLOCK_STATUS && !(flags & CommandFlag.ONE_EXTENT);
  return {
    kind: kindOf(command),
    bytes: command === Command.READ || command === Command.WRITE ? length : 0,
    listBytes: listsExtents ? MAX_EXTENTS * EXTENT_BYTES * agreement.contexts.length : 0,
    granted: 0,
    arrivedAt: 0,
    flags,
    command,
    cookieHigh: header.readInt32BE(8),
    cookieLow: header.readInt32BE(12),
    offset: readU64(header, 16),
    length,
    payload: undefined,
    pipe: undefined,
    id: 0,
    stage: 'running',
  };
}

export function asSent({ flags, command, cookieHigh, cookieLow, offset, length, payload }: Request): Buffer[] {
  const header = Buffer.allocUnsafe(nbd.REQUEST_BYTES);
  header.writeUInt32BE(nbd.REQUEST_MAGIC, 0);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(command, 6);
  header.writeInt32BE(cookieHigh, 8);
  header.writeInt32BE(cookieLow, 12);
  writeU64(header, offset, 16);
  header.writeUInt32BE(length, 24);
  return command === Command.WRITE ? [header, payload!] : [header];
}

export function endsWithDisconnect(unread: Buffer): boolean {
  const last = unread.subarray(-nbd.REQUEST_BYTES);
  const isRequest = last.length === nbd.REQUEST_BYTES && last.readUInt32BE() === nbd.REQUEST_MAGIC;
  return isRequest && last.readUInt16BE(6) === Command.DISCONNECT;
}

export function validate({ command, flags, offset, length }: Request, agreement: Agreement): void {
  const { device } = agreement.opened;
  const allowed = ALLOWED_FLAGS[command];
  if (allowed === undefined) throw invalid(`command ${command} is not supported`);
  const agreed = command === Command.READ && agreement.readsCopies ? CommandFlag.COPY : 0;
  if (flags & ~(allowed | agreed)) throw invalid(`flags 0x${flags.toString(16)} do not go with command ${command}`);
  if (command === Command.FLUSH && (offset !== 0 || length !== 0)) throw invalid('a flush takes no range');
  const writes = command === Command.WRITE || command === Command.WRITE_ZEROES;
  const access = agreement.opened.access?.();
  // What it has written may still be made durable.
  if (access === 'hidden' && command !== Command.FLUSH) throw new StackError('EPERM', 'the device is now hidden');
  if ((writes || command === Command.TRIM) && (device.readOnly || access === 'read-only')) {
    throw new StackError('EPERM', 'the device is read-only');
  }
  agreement.opened.onRequest?.(writes || command === Command.TRIM);
  if (offset + length > device.size) {
    // It has been closed under its client. ENOSPC would make QEMU pause, and wait for room.
    if (device.size === 0) throw new StackError('EIO', 'the device has no table');
    throw new StackError(writes ? 'ENOSPC' : 'EINVAL', `the device ends at byte ${device.size}`);
  }
}
