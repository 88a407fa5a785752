// iSCSI protocol data units (RFC 7143, section 11) on a wire.
import { crc32c } from '@node-rs/crc32';
import { KiB } from '../../block/block-device.js';
import { StackError } from '../../runtime/errors.js';
import type { FramedSocket } from '../wire/framed-socket.js';

export const HEADER_BYTES = 48;
/** The longest data segment that we declare we can take. */
export const MAX_SEGMENT = 1024 * KiB;
export const NO_TAG = 0xffffffff;
export const IMMEDIATE = 0x40;
export const FINAL = 0x80;

export const Opcode = {
  NOP_OUT: 0x00,
  COMMAND: 0x01,
  TASK_REQUEST: 0x02,
  LOGIN: 0x03,
  TEXT: 0x04,
  DATA_OUT: 0x05,
  LOGOUT: 0x06,
  NOP_IN: 0x20,
  RESPONSE: 0x21,
  TASK_RESPONSE: 0x22,
  LOGIN_RESPONSE: 0x23,
  TEXT_RESPONSE: 0x24,
  DATA_IN: 0x25,
  R2T: 0x31,
  ASYNC: 0x32,
  REJECT: 0x3f,
} as const;

/** Offsets of the 32-bit fields that most headers share. */
export const Field = {
  TASK_TAG: 16,
  TRANSFER_TAG: 20,
  SEQUENCE: 24,
  EXPECTED: 28,
  MAX_COMMAND: 32,
  DATA_SEQUENCE: 36,
  OFFSET: 40,
  LENGTH: 44,
} as const;

const PADDING = Buffer.alloc(3);

export function notIscsi(what: string): StackError {
  return new StackError('EPROTO', `the target broke the iSCSI protocol (${what})`);
}

export function newHeader(opcode: number, flags: number, taskTag: number): Buffer {
  const header = Buffer.allocUnsafe(HEADER_BYTES).fill(0);
  header[0] = opcode;
  header[1] = flags;
  header.writeUInt32BE(taskTag, Field.TASK_TAG);
  return header;
}

export function opcodeOf(header: Buffer): number {
  return header[0]! & 0x3f;
}

function paddingOf(data: Buffer): Buffer {
  return PADDING.subarray(0, -data.length & 3);
}

function digestOf(data: Buffer): Buffer {
  const digest = Buffer.allocUnsafe(4);
  digest.writeUInt32LE(data.length % 4 === 0 ? crc32c(data) : crc32c(paddingOf(data), crc32c(data)));
  return digest;
}

export function encodeKeys(keys: Record<string, string | number>): Buffer {
  return Buffer.from(
    Object.entries(keys)
      .map(([key, value]) => `${key}=${value}\0`)
      .join(''),
  );
}

export function decodeKeys(data: Buffer): [string, string][] {
  return data
    .toString()
    .split('\0')
    .filter(Boolean)
    .map((pair) => pair.split(/=(.*)/s, 2) as [string, string]);
}

/** Frames PDUs, with padding and digests. A bad digest ends the connection, as error recovery level 0 asks. */
export class PduLink {
  headerDigest = false;
  dataDigest = false;
  /** The next number of a command, and of a status. */
  commandSequence = 1;
  statusSequence = 0;
  maxCommand = 1;
  private readonly header = Buffer.alloc(HEADER_BYTES);

  constructor(readonly wire: FramedSocket) {}

  /** Fills in the sequence numbers. `data` is lent to the wire. */
  send(header: Buffer, data?: Buffer): void {
    const { wire } = this;
    if (opcodeOf(header) !== Opcode.DATA_OUT) {
      header.writeUInt32BE(this.commandSequence, Field.SEQUENCE);
      if (!(header[0]! & IMMEDIATE)) this.commandSequence = (this.commandSequence + 1) >>> 0;
    }
    header.writeUInt32BE(this.statusSequence, Field.EXPECTED);
    header.writeUIntBE(data?.length ?? 0, 5, 3);
    wire.send(header);
    if (this.headerDigest) wire.send(digestOf(header));
    if (!data?.length) return;
    wire.send(data);
    if (data.length % 4 !== 0) wire.send(paddingOf(data));
    if (this.dataDigest) wire.send(digestOf(data));
  }

  get windowIsOpen(): boolean {
    return ((this.maxCommand - this.commandSequence) | 0) >= 0;
  }

  /** Reads one PDU. `place` may say where its data should go. The header is valid until the next call. */
  receive(
    then: (header: Buffer, data: Buffer) => void,
    place?: (header: Buffer, length: number) => Buffer | undefined,
  ): void {
    const { wire, header } = this;
    const readData = (): void => {
      const length = header.readUIntBE(5, 3);
      if (header[4] !== 0 || length > MAX_SEGMENT) return wire.destroy(notIscsi('an oversized PDU'));
      this.noteSequences(header);
      if (length === 0) return then(header, PADDING.subarray(0, 0));
      const onData = (): void => {
        const data = wire.received;
        this.readTrailer(-length & 3, this.dataDigest ? digestOf(data) : undefined, () => then(header, data));
      };
      wire.expect(place?.(header, length) ?? Buffer.allocUnsafe(length), onData, true);
    };
    wire.expect(header, () => this.readTrailer(0, this.headerDigest ? digestOf(header) : undefined, readData));
  }

  /** For logins and discovery, which take turns. */
  exchange(header: Buffer, data: Buffer): Promise<{ header: Buffer; data: Buffer }> {
    return new Promise((resolve, reject) => {
      if (this.wire.closed) return reject(new StackError('ECONNRESET', 'the target closed the connection'));
      this.wire.onClose = reject;
      this.send(header, data);
      this.receive((answer, body) => resolve({ header: Buffer.from(answer), data: body }));
    });
  }

  private readTrailer(padding: number, digest: Buffer | undefined, then: () => void): void {
    if (padding === 0 && !digest) return then();
    this.wire.expect(Buffer.allocUnsafe(padding + (digest?.length ?? 0)), () => {
      if (!digest || digest.equals(this.wire.received.subarray(padding))) then();
      else this.wire.destroy(notIscsi('a wrong digest'));
    });
  }

  private noteSequences(header: Buffer): void {
    const opcode = opcodeOf(header);
    const isTargetPing = opcode === Opcode.NOP_IN && header.readUInt32BE(Field.TASK_TAG) === NO_TAG;
    const carriesStatus = opcode === Opcode.DATA_IN ? header[1]! & 1 : opcode !== Opcode.R2T && !isTargetPing;
    if (carriesStatus) this.statusSequence = (header.readUInt32BE(Field.SEQUENCE) + 1) >>> 0;
    const expected = header.readUInt32BE(Field.EXPECTED);
    const max = header.readUInt32BE(Field.MAX_COMMAND);
    const isWindow = ((max - expected + 1) | 0) >= 0;
    if (isWindow && (opcode === Opcode.LOGIN_RESPONSE || ((max - this.maxCommand) | 0) > 0)) this.maxCommand = max;
  }
}
