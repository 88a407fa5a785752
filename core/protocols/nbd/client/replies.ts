import * as nbd from '../codec/protocol.js';
import { type Extent, MiB, roundDown, roundUp, SECTOR } from '../../../block/block-device.js';
import type { InFlight } from '../../../runtime/in-flight.js';
import type { Pipe } from '../../../runtime/pipe.js';
import type { Timed } from '../../initiator/watchdog.js';
import { readU64 } from '../../wire/big-endian.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { Chunk } from '../codec/protocol.js';
import { notNbd } from './handshake.js';

const MAX_CHUNK_BODY = 16 * MiB;
const MAX_EARLY_CHUNKS = 65_536;

export interface PendingRequest extends Timed {
  readonly command: number;
  readonly offset: number;
  readonly length: number;
  /** Where the data of a read goes. Unset once the caller has taken its buffer back. */
  into: Buffer | undefined;
  readonly pipe: Pipe | undefined;
  /** How much of a read has come, from its start and without a gap. */
  received: number;
  /** The end of each chunk that came ahead of that, by its start. */
  early: Map<number, number> | undefined;
  extents: Extent[] | undefined;
  error: { errno: number; message: string } | undefined;
  readonly resolve: (extents: Extent[] | undefined) => void;
  readonly reject: (error: Error) => void;
}

/** Reads simple and structured replies, and fills in the requests that they answer. Garbage ends the connection. */
export class ReplyReader {
  private readonly header = Buffer.alloc(nbd.SIMPLE_REPLY_BYTES);
  private readonly chunkLength = Buffer.alloc(4);
  private readonly dataOffset = Buffer.alloc(8);
  private cookie = 0;
  private request!: PendingRequest;

  constructor(
    private readonly wire: FramedSocket,
    private readonly pending: InFlight<PendingRequest>,
    private readonly onAnswered: (cookie: number, request: PendingRequest) => void,
  ) {}

  readonly readNext = (): void => this.wire.expect(this.header, this.onHeader);

  private readonly onHeader = (): void => {
    const magic = this.header.readUInt32BE(0);
    if (magic !== nbd.STRUCTURED_REPLY_MAGIC && magic !== nbd.SIMPLE_REPLY_MAGIC) return this.fail('bad reply magic');
    this.cookie = readU64(this.header, 8);
    const request = this.pending.get(this.cookie);
    if (!request) return this.fail('a reply to no request');
    this.request = request;
    if (magic === nbd.STRUCTURED_REPLY_MAGIC) return this.wire.expect(this.chunkLength, this.onChunk);
    const errno = this.header.readUInt32BE(4);
    if (errno !== 0) request.error = { errno, message: '' };
    if (errno === 0 && this.cover(0, request.length)) this.readData(0, request.length, this.finishRequest);
    else this.finishRequest();
  };

  private readonly onChunk = (): void => {
    const type = this.header.readUInt16BE(6);
    const length = this.chunkLength.readUInt32BE();
    if (type === Chunk.DATA && length > 8) return this.wire.expect(this.dataOffset, this.onDataOffset);
    if (length > MAX_CHUNK_BODY) return this.fail('an oversized reply');
    this.wire.expect(Buffer.alloc(length), () => {
      if (this.absorb(type, this.wire.received)) this.finishChunk();
      else this.fail(`a malformed reply of type ${type}`);
    });
  };

  private readonly onDataOffset = (): void => {
    const start = readU64(this.wire.received, 0) - this.request.offset;
    const length = this.chunkLength.readUInt32BE() - 8;
    if (this.cover(start, length)) this.readData(start, length, this.finishChunk);
    else this.fail('data that was not asked for');
  };

  /** Chunks may come in any order. Adding up their lengths would let an overlap hide a gap of stale bytes. */
  private cover(start: number, length: number): boolean {
    const { request } = this;
    if (request.command !== nbd.Command.READ || start < request.received || start + length > request.length)
      return false;
    if (start > request.received)
      return (request.early ??= new Map()).set(start, start + length).size <= MAX_EARLY_CHUNKS;
    request.received += length;
    for (let end; (end = request.early?.get(request.received)) !== undefined; request.received = end)
      request.early!.delete(request.received);
    return true;
  }

  private readData(start: number, length: number, then: () => void): void {
    const { into, pipe } = this.request;
    if (!into) return this.wire.expect(Buffer.allocUnsafe(length), then);
    const part = length === into.length ? into : into.subarray(start, start + length);
    this.wire.expect(part, then, true, part === pipe?.buffer ? pipe : undefined);
  }

  private absorb(type: number, body: Buffer): boolean {
    const { request } = this;
    if (type & nbd.CHUNK_ERROR_BIT && body.length >= 6) {
      if (6 + body.readUInt16BE(4) > body.length) return false;
      request.error ??= { errno: body.readUInt32BE(), message: body.toString('utf8', 6, 6 + body.readUInt16BE(4)) };
    } else if (type === Chunk.HOLE && body.length === 12) {
      const start = readU64(body, 0) - request.offset;
      const length = body.readUInt32BE(8);
      if (!this.cover(start, length)) return false;
      request.into?.fill(0, start, start + length);
    } else if (type === Chunk.BLOCK_STATUS && body.length >= 12 && body.length % 8 === 4) {
      request.extents = sectorExtents(body.subarray(4), request.length);
    } else return type === Chunk.NONE && body.length === 0;
    return true;
  }

  private readonly finishChunk = (): void => {
    if (this.header.readUInt16BE(4) & nbd.CHUNK_DONE) this.finishRequest();
    else this.readNext();
  };

  private readonly finishRequest = (): void => {
    const { command, error, received, length } = this.request;
    if (command === nbd.Command.READ && !error && received !== length) return this.fail('a read with data missing');
    this.onAnswered(this.cookie, this.request);
    this.readNext();
  };

  private fail(what: string): void {
    this.wire.destroy(notNbd(what));
  }
}

/** A sector counts as a hole only if all of it is one. */
function sectorExtents(descriptors: Buffer, limit: number): Extent[] {
  const extents: Extent[] = [];
  for (let at = 0, reported = 0, covered = 0; at < descriptors.length && covered < limit; at += 8) {
    reported += descriptors.readUInt32BE(at);
    const hole = (descriptors.readUInt32BE(at + 4) & nbd.HOLE_OF_ZEROS) === nbd.HOLE_OF_ZEROS;
    const end = Math.min(limit, (hole ? roundDown : roundUp)(reported, SECTOR));
    if (end > covered) extents.push({ length: end - covered, hole });
    covered = Math.max(covered, end);
  }
  return extents;
}
