// The protocol data units of the NVMe/TCP transport on a wire.
import { crc32c } from '@node-rs/crc32';
import { roundUp } from '../../block/block-device.js';
import { StackError } from '../../runtime/errors.js';
import type { FramedSocket } from '../wire/framed-socket.js';

export type Stream = Pick<
  FramedSocket,
  'onClose' | 'closed' | 'bytesReceived' | 'received' | 'expect' | 'read' | 'send' | 'withdraw' | 'unref' | 'destroy'
>;

export const Type = { HELLO: 0, WELCOME: 1, TERMINATE: 3, COMMAND: 4, RESPONSE: 5, DATA_OUT: 6, DATA_IN: 7, R2T: 9 };
export const Flag = { HEADER_DIGEST: 1, DATA_DIGEST: 2, LAST: 4, SUCCESS: 8 };
/** In the headers of data, and of requests for data. */
export const Field = { COMMAND_ID: 8, TRANSFER_TAG: 10, OFFSET: 12, LENGTH: 16 };
/** Every header but a command's has this size, once the connection is set up. */
export const HEADER_BYTES = 24;

const Common = { TYPE: 0, FLAGS: 1, HEADER_LENGTH: 2, DATA_OFFSET: 3, LENGTH: 4 };
const Greeting = { BYTES: 128, VERSION: 8, ALIGNMENT: 10, DIGESTS: 11, MAX_DATA: 12 };
const DIGEST_BYTES = 4;
const SMALLEST_MAX_DATA = 4096;
const LARGEST_ALIGNMENT = 31;

export function notNvme(what: string): StackError {
  return new StackError('EPROTO', `the target broke the NVMe/TCP protocol (${what})`);
}

export function newHeader(type: number, length: number, flags = 0): Buffer {
  const header = Buffer.allocUnsafe(length).fill(0);
  header[Common.TYPE] = type;
  header[Common.FLAGS] = flags;
  header[Common.HEADER_LENGTH] = length;
  return header;
}

function digestOf(bytes: Buffer): Buffer {
  const digest = Buffer.allocUnsafe(DIGEST_BYTES);
  digest.writeUInt32LE(crc32c(bytes));
  return digest;
}

export interface Receiver {
  /** Says where the data of a PDU goes; undefined if it was not asked for. */
  place(header: Buffer): Buffer | undefined;
  /** Returns what is wrong with the PDU, if anything is. The header is valid only during the call. */
  handle(header: Buffer): string | void;
}

/** Frames PDUs, with padding and digests. Anything amiss ends the connection. */
export class PduLink {
  /** The most data that one PDU may bring to the controller. */
  maxData = SMALLEST_MAX_DATA;
  private digests = 0;
  private alignment = 4;
  private readonly header = Buffer.alloc(HEADER_BYTES);

  constructor(readonly wire: Stream) {}

  async greet(headerDigest: boolean, dataDigest: boolean): Promise<void> {
    const wanted = (headerDigest ? Flag.HEADER_DIGEST : 0) | (dataDigest ? Flag.DATA_DIGEST : 0);
    const hello = newHeader(Type.HELLO, Greeting.BYTES);
    hello.writeUInt32LE(Greeting.BYTES, Common.LENGTH);
    hello[Greeting.DIGESTS] = wanted;
    this.wire.send(hello);
    const start = await this.wire.read(HEADER_BYTES);
    if (start[Common.TYPE] !== Type.WELCOME || start.readUInt32LE(Common.LENGTH) !== Greeting.BYTES)
      throw new StackError(
        'EPROTO',
        'the far side does not speak plain NVMe/TCP; check the port, and that it needs no TLS',
      );
    await this.wire.read(Greeting.BYTES - HEADER_BYTES);
    const alignment = start[Greeting.ALIGNMENT]!;
    const maxData = start.readUInt32LE(Greeting.MAX_DATA);
    if (start.readUInt16LE(Greeting.VERSION) !== 0 || alignment > LARGEST_ALIGNMENT || maxData < SMALLEST_MAX_DATA)
      throw notNvme('terms that are not valid');
    if ((start[Greeting.DIGESTS]! & 3) !== wanted)
      throw new StackError('ENOTSUP', 'the target wants other digests; change header_digest or data_digest');
    this.digests = wanted;
    this.alignment = 4 * (alignment + 1);
    this.maxData = maxData - (maxData % 4);
  }

  /** `data` is lent to the wire. */
  send(header: Buffer, data?: Buffer): void {
    const { wire, digests } = this;
    const headerEnd = header.length + (digests & Flag.HEADER_DIGEST ? DIGEST_BYTES : 0);
    const dataAt = data ? roundUp(headerEnd, this.alignment) : 0;
    const hasDataDigest = data && digests & Flag.DATA_DIGEST;
    header[Common.FLAGS]! |= data ? digests : digests & Flag.HEADER_DIGEST;
    header[Common.DATA_OFFSET] = dataAt;
    header.writeUInt32LE(data ? dataAt + data.length + (hasDataDigest ? DIGEST_BYTES : 0) : headerEnd, Common.LENGTH);
    wire.send(header);
    if (digests & Flag.HEADER_DIGEST) wire.send(digestOf(header));
    if (!data) return;
    if (dataAt > headerEnd) wire.send(Buffer.alloc(dataAt - headerEnd));
    wire.send(data);
    if (hasDataDigest) wire.send(digestOf(data));
  }

  /** Reads PDUs until the connection ends. */
  listen(receiver: Receiver): void {
    const { wire, header } = this;
    const deliver = (): void => {
      const problem = receiver.handle(header);
      if (problem) wire.destroy(notNvme(problem));
      else if (!wire.closed) wire.expect(header, onHeader);
    };
    const readData = (): void => {
      const into = receiver.place(header);
      if (!into) return wire.destroy(notNvme('data that was not asked for'));
      wire.expect(into, () => this.checkDigest(Flag.DATA_DIGEST, wire.received, deliver), true);
    };
    const readBody = (): void => {
      const padding = this.paddingAfter(header);
      if (padding === undefined) wire.destroy(notNvme('a PDU of a wrong size'));
      else if (header[Common.TYPE] !== Type.DATA_IN) deliver();
      else if (padding === 0) readData();
      else wire.expect(Buffer.allocUnsafe(padding), readData);
    };
    const onHeader = (): void => {
      if (header[Common.TYPE] !== Type.TERMINATE) return this.checkDigest(Flag.HEADER_DIGEST, header, readBody);
      wire.destroy(new StackError('EPROTO', `the target ended the connection with fault ${header.readUInt16LE(8)}`));
    };
    wire.expect(header, onHeader);
  }

  /** Undefined if the lengths in the header do not add up. */
  private paddingAfter(header: Buffer): number | undefined {
    const headerEnd = HEADER_BYTES + (this.digests & Flag.HEADER_DIGEST ? DIGEST_BYTES : 0);
    const total = header.readUInt32LE(Common.LENGTH);
    if (header[Common.HEADER_LENGTH] !== HEADER_BYTES) return undefined;
    if (header[Common.TYPE] !== Type.DATA_IN) return total === headerEnd ? 0 : undefined;
    const dataAt = header[Common.DATA_OFFSET]!;
    const length = header.readUInt32LE(Field.LENGTH);
    const trailer = this.digests & Flag.DATA_DIGEST ? DIGEST_BYTES : 0;
    return length > 0 && dataAt >= headerEnd && total === dataAt + length + trailer ? dataAt - headerEnd : undefined;
  }

  private checkDigest(kind: number, covered: Buffer, then: () => void): void {
    if (!(this.digests & kind)) return then();
    // A lent buffer may be back with its owner by the time that the digest arrives.
    const expected = digestOf(covered);
    const given = Buffer.allocUnsafe(DIGEST_BYTES);
    this.wire.expect(given, () => (given.equals(expected) ? then() : this.wire.destroy(notNvme('a wrong digest'))));
  }
}
