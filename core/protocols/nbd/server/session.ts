import { Admission, MAX_BYTES_IN_FLIGHT, MAX_REQUESTS_IN_FLIGHT, type Ticket } from '../../../block/admission.js';
import type { RequestKind } from '../../../block/flow.js';
import type { Handle } from '../../../block/handle.js';
import * as nbd from '../codec/protocol.js';
import { type BlockDevice, type BlockIo, MiB, SECTOR } from '../../../block/block-device.js';
import { readCopies } from '../../../block/copies.js';
import { ExtentProbe } from '../../../block/extents.js';
import { Forwarder, type IoKind, type Operation } from '../../../block/forwarder.js';
import { Realigned } from '../../../block/realigned.js';
import { deferred } from '../../../runtime/async.js';
import { takeBuffer } from '../../../runtime/buffer-pool.js';
import type { Environment } from '../../../runtime/environment.js';
import { invalid, LostWrites, messageOf, StackError } from '../../../runtime/errors.js';
import { InFlight } from '../../../runtime/in-flight.js';
import { invariant } from '../../../runtime/invariant.js';
import type { Pipe } from '../../../runtime/pipe.js';
import { readU64, writeU64 } from '../../wire/big-endian.js';
import type { Progress } from '../../wire/conversation.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { Chunk, Command, CommandFlag, u16, u32 } from '../codec/protocol.js';
import type { Agreement } from './handshake.js';
import { isPartial, PartialSectors } from './partial-sectors.js';
import { type Cursor, Pieces } from './pieces.js';

/** A read this large may be answered before the next begins, so that the client copies while we do. */
const PACED_READ_BYTES = MiB / 2;
const HANG_UP_POLL_MS = 100;
const MAX_EXTENTS = 8192;
const EXTENT_BYTES = 8;
const MAX_MESSAGE_CHARACTERS = 1000;

const ALLOWED_FLAGS: Record<number, number | undefined> = {
  [Command.READ]: CommandFlag.FUA | CommandFlag.DONT_FRAGMENT,
  [Command.WRITE]: CommandFlag.FUA,
  [Command.FLUSH]: CommandFlag.FUA,
  [Command.TRIM]: CommandFlag.FUA,
  [Command.WRITE_ZEROES]: CommandFlag.FUA | CommandFlag.NO_HOLE,
  [Command.BLOCK_STATUS]: CommandFlag.FUA | CommandFlag.ONE_EXTENT,
};

function kindOf(command: number): RequestKind {
  if (command === Command.READ) return 'read';
  if (command === Command.WRITE) return 'write';
  return command === Command.FLUSH ? 'flush' : 'other';
}

interface Request extends Ticket {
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

/** For requests that have waited. One of a client that has gone must not land on a newer write. */
class WhileConnected extends Forwarder {
  constructor(
    private readonly wire: FramedSocket,
    private readonly io: BlockIo,
  ) {
    super();
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (this.wire.closed) return Promise.reject(new StackError('EIO', 'the client has gone'));
    return operation(this.io, offset);
  }
}

/** Serves the requests of one connection, many at a time. */
export class Session {
  private readonly device: BlockDevice;
  private readonly io: Handle;
  /** Takes requests at any alignment. */
  private readonly bytes: BlockIo;
  private readonly sectors: PartialSectors;
  /** By context. */
  private readonly probes = new Map<string, ExtentProbe>();
  private hangUpPoll: NodeJS.Timeout | undefined;
  private readonly header = Buffer.alloc(nbd.REQUEST_BYTES);
  private readonly ended = deferred<Error | undefined>();
  private readonly admission: Admission;
  /** The write whose payload has yet to come whole. */
  private arriving: Request | undefined;
  /** Until their replies have left. */
  private readonly inFlight = new InFlight<Request>();
  private pieces: Pieces | undefined;
  private bytesInFlight = 0;
  /** While it is `held`, a header has been read whose request waits for admission, or is carried out in pieces. */
  private state: 'reading' | 'full' | 'held' | 'ending' = 'reading';
  private violation: Error | undefined;

  constructor(
    private readonly wire: FramedSocket,
    private readonly agreement: Agreement,
    environment: Environment,
    /** Of the request that is carried out in pieces. After a restart, that is the first. */
    private cursor?: Cursor | undefined,
  ) {
    this.admission = new Admission(environment, agreement.opened.flow);
    this.device = agreement.opened.device;
    this.io = agreement.opened.handle;
    this.bytes = new Realigned(new WhileConnected(wire, this.io), SECTOR);
    this.sectors = PartialSectors.of(this.device);
  }

  /** Resolves once the client is done, with the client's breach of the protocol if that is what ended it. */
  run(): Promise<Error | undefined> {
    this.wire.onClose = () => {
      if (this.arriving) this.release(this.arriving);
      this.arriving = undefined;
      this.admission.close();
      this.stopReading();
    };
    if (this.wire.closed) this.stopReading();
    else this.readNext();
    return this.ended.promise;
  }

  progress(): Progress<Cursor> {
    const requests = this.inFlight.values().filter(({ stage }) => stage !== 'answered');
    // The last header is not in flight if its payload is arriving, if it is held, or if it was the client's farewell.
    const last = this.arriving || this.state === 'held' || this.state === 'ending' ? [this.header] : [];
    const piece = this.pieces?.received;
    return {
      state: this.cursor,
      unanswered: [...requests.flatMap(asSent), ...last, ...(piece ? [piece] : [])],
      isBusy: requests.some(({ stage }) => stage === 'running'),
    };
  }

  private readNext(): void {
    if (this.state === 'ending') return;
    const full = this.inFlight.size >= MAX_REQUESTS_IN_FLIGHT || this.bytesInFlight >= MAX_BYTES_IN_FLIGHT;
    this.state = full ? 'full' : 'reading';
    if (!full) this.wire.expect(this.header, this.onHeader);
    else this.watchForHangUp();
  }

  private watchForHangUp(): void {
    this.hangUpPoll ??= setInterval(
      () => this.state !== 'reading' && this.wire.closeIfHungUp(endsWithDisconnect),
      HANG_UP_POLL_MS,
    ).unref();
  }

  /** The requests before it are still carried out and answered. */
  private onDisconnect(): void {
    this.wire.mayHalfClose = true;
    this.watchForHangUp();
    this.stopReading();
  }

  private stopReading(violation?: string): void {
    this.state = 'ending';
    if (violation) this.violation = new StackError('EPROTO', violation);
    if (this.inFlight.size > 0 && !this.wire.closed) return;
    clearInterval(this.hangUpPoll);
    this.ended.resolve(this.violation);
  }

  private readonly onHeader = (): void => {
    const header = this.header;
    if (header.readUInt32BE(0) !== nbd.REQUEST_MAGIC) return this.stopReading('bad request magic');
    const command = header.readUInt16BE(6);
    const length = header.readUInt32BE(24);
    const flags = header.readUInt16BE(4);
    const listsExtents = command === Command.BLOCK_STATUS && !(flags & CommandFlag.ONE_EXTENT);
    const request: Request = {
      kind: kindOf(command),
      bytes: command === Command.READ || command === Command.WRITE ? length : 0,
      listBytes: listsExtents ? MAX_EXTENTS * EXTENT_BYTES * this.agreement.contexts.length : 0,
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
    if (command === Command.DISCONNECT) return this.onDisconnect();
    if (request.bytes > nbd.MAX_PAYLOAD) return this.stopReading(`a request of ${length} bytes is over 32 MiB`);
    const admitted = this.admission.admit(request);
    if (!admitted) return this.receive(request);
    this.hold();
    // The next poll would come too late for a write that lands on another client's newer one.
    void admitted.then(() => (hasGone(this.wire) ? this.release(request) : this.receive(request)));
  };

  private hold(): void {
    this.state = 'held';
    this.watchForHangUp();
  }

  private receive(request: Request): void {
    if (request.granted < request.bytes || this.cursor) return void this.serveInPieces(request);
    this.state = 'reading';
    if (request.command === Command.READ) request.payload = takeBuffer(request.length);
    if (request.command !== Command.WRITE) return this.start(request);
    request.payload = this.io.takePayload(request.offset, request.length);
    this.arriving = request;
    this.wire.expect(request.payload, () => this.start(request));
  }

  private start(request: Request): void {
    this.arriving = undefined;
    request.id = this.inFlight.add(request);
    this.bytesInFlight += request.payload?.length ?? 0;
    void this.serve(request);
    if (request.command === Command.READ && request.length >= PACED_READ_BYTES) setImmediate(() => this.readNext());
    else this.readNext();
  }

  private finish(request: Request): void {
    this.inFlight.delete(request.id);
    this.bytesInFlight -= request.payload?.length ?? 0;
    this.release(request);
    if (this.state === 'full') this.readNext();
    else if (this.state === 'ending') this.stopReading();
  }

  private release(request: Request): void {
    request.pipe?.close();
    if (request.payload) this.io.returnPayload(request.payload);
    this.admission.finish(request);
  }

  private async serve(request: Request): Promise<void> {
    const { command, offset, length } = request;
    try {
      invariant(this.inFlight.size <= MAX_REQUESTS_IN_FLIGHT, 'a client that has too much in flight was read');
      this.validate(request);
      if (command === Command.BLOCK_STATUS) return this.answer(request, await this.statusReply(request));
      if (command === Command.READ && length > 0) {
        request.pipe = this.wire.pipeFor(request.payload!);
        if (request.flags & CommandFlag.COPY) await this.readCopy(request);
        else await this.ioFor(offset, length).read(offset, request.payload!, request.pipe);
        this.wire.send(this.dataHeader(request));
        return this.answer(request, request.pipe?.isOpen ? request.pipe : request.payload!);
      }
      if (command === Command.FLUSH) await this.io.flush();
      else if (length > 0 && this.sectors.enter(offset, length)) {
        try {
          await this.carryOut(request, this.io);
        } finally {
          this.sectors.leave();
        }
      } else if (length > 0) await this.sectors.locked(offset, length, () => this.carryOut(request, this.bytes));
      const needsChunk = command === Command.READ && this.agreement.structuredReplies;
      this.answer(request, needsChunk ? chunk(request, Chunk.NONE) : simpleReply(request, 0));
    } catch (error) {
      if (this.isPostponed(error)) request.stage = 'postponed';
      else this.answer(request, this.errorReply(request, error));
    }
  }

  private answer(request: Request, lastPart: Buffer | Pipe): void {
    request.stage = 'answered';
    this.wire.send(lastPart, () => this.finish(request));
  }

  /** A stop ends every wait. The next daemon gets the request, from us or from a client that reconnects. */
  private readonly isPostponed = (error: unknown): boolean =>
    !!this.agreement.opened.isStopping?.() && !(error instanceof LostWrites);

  private async serveInPieces(request: Request): Promise<void> {
    const pieces = new Pieces(this.wire, request, (this.cursor ??= { done: 0 }), this.isPostponed);
    let reply: Buffer;
    this.hold();
    this.pieces = pieces;
    try {
      if (request.command === Command.READ) reply = await this.readInPieces(request, pieces);
      else reply = await this.writeInPieces(request, pieces);
    } catch (error) {
      if (this.isPostponed(error)) return;
      reply = this.errorReply(request, error);
    }
    this.pieces = this.cursor = undefined;
    this.state = this.wire.closed ? 'ending' : 'full';
    request.id = this.inFlight.add(request);
    this.answer(request, reply);
  }

  /** Resolves with the rest of its reply, which is nothing. */
  private async readInPieces(request: Request, pieces: Pieces): Promise<Buffer> {
    const read = async (offset: number, payload: Buffer): Promise<void> => {
      this.validate(request);
      if (request.flags & CommandFlag.COPY)
        return this.readCopy({ ...request, offset, length: payload.length, payload });
      return this.bytes.read(offset, payload);
    };
    const headerOf = (offset: number, length: number): Buffer => {
      const header = this.dataHeader({ ...request, offset, length });
      // Only the last says that the reply is done.
      if (offset + length < request.offset + request.length) header.writeUInt16BE(0, 4);
      return header;
    };
    const isUnbroken = !this.agreement.structuredReplies || request.flags & CommandFlag.DONT_FRAGMENT;
    await (isUnbroken ? pieces.sendUnbroken(this.dataHeader(request), read) : pieces.send(read, headerOf));
    return Buffer.alloc(0);
  }

  private async writeInPieces(request: Request, pieces: Pieces): Promise<Buffer> {
    await pieces.receive(async (offset, payload) => {
      const piece = { ...request, offset, length: payload.length, payload };
      if (hasGone(this.wire)) return;
      this.validate(request);
      await this.sectors.locked(offset, payload.length, () => this.carryOut(piece, this.bytes));
    });
    return simpleReply(request, 0);
  }

  private async readCopy({ flags, offset, length, payload }: Request): Promise<void> {
    const number = (flags & CommandFlag.COPY) >> nbd.COPY_SHIFT;
    const copy = (await readCopies(this.io, offset, length))[number - 1];
    if (!copy || (number === 1 && copy.choice.copies === 0))
      throw invalid(`no mirror keeps a copy ${number} of byte ${offset}`);
    if (copy.failure) throw new StackError('EIO', `copy ${number} of byte ${offset} cannot be read`);
    if (copy.bytes) copy.bytes.copy(payload!);
    else payload!.fill(0);
  }

  private ioFor(offset: number, length: number): BlockIo {
    return isPartial(offset, length) ? this.bytes : this.io;
  }

  private carryOut(request: Request, io: BlockIo): Promise<void> {
    return request.flags & CommandFlag.FUA ? this.io.durably(() => change(request, io)) : change(request, io);
  }

  private validate({ command, flags, offset, length }: Request): void {
    const allowed = ALLOWED_FLAGS[command];
    if (allowed === undefined) throw invalid(`command ${command} is not supported`);
    const agreed = command === Command.READ && this.agreement.readsCopies ? CommandFlag.COPY : 0;
    if (flags & ~(allowed | agreed)) throw invalid(`flags 0x${flags.toString(16)} do not go with command ${command}`);
    if (command === Command.FLUSH && (offset !== 0 || length !== 0)) throw invalid('a flush takes no range');
    const writes = command === Command.WRITE || command === Command.WRITE_ZEROES;
    const access = this.agreement.opened.access?.();
    // What it has written may still be made durable.
    if (access === 'hidden' && command !== Command.FLUSH) throw new StackError('EPERM', 'the device is now hidden');
    if ((writes || command === Command.TRIM) && (this.device.readOnly || access === 'read-only')) {
      throw new StackError('EPERM', 'the device is read-only');
    }
    this.agreement.opened.onRequest?.(writes || command === Command.TRIM);
    if (offset + length > this.device.size) {
      // It has been closed under its client. ENOSPC would make QEMU pause, and wait for room.
      if (this.device.size === 0) throw new StackError('EIO', 'the device has no table');
      throw new StackError(writes ? 'ENOSPC' : 'EINVAL', `the device ends at byte ${this.device.size}`);
    }
  }

  private dataHeader(request: Request): Buffer {
    if (!this.agreement.structuredReplies) return simpleReply(request, 0);
    const header = chunkHeader(request, Chunk.DATA, 8 + request.length, 8);
    writeU64(header, request.offset, nbd.CHUNK_HEADER_BYTES);
    return header;
  }

  private async statusReply(request: Request): Promise<Buffer> {
    const { contexts } = this.agreement;
    if (contexts.length === 0) throw invalid(`select the ${nbd.ALLOCATION_CONTEXT} context first`);
    if (request.length === 0) throw invalid('block status needs a length');
    const chunks: Buffer[] = [];
    for (const [i, context] of contexts.entries()) {
      const extents = (await this.extentsIn(context, request)).slice(
        0,
        request.flags & CommandFlag.ONE_EXTENT ? 1 : MAX_EXTENTS,
      );
      const reply = chunk(request, Chunk.BLOCK_STATUS, [i + 1, ...extents.flat()].map(u32));
      // Only the last says that the reply is done.
      if (i + 1 < contexts.length) reply.writeUInt16BE(0, 4);
      chunks.push(reply);
    }
    return Buffer.concat(chunks);
  }

  private async extentsIn(context: string, request: Request): Promise<[length: number, flags: number][]> {
    const { offset, length, flags } = request;
    const isAllocation = context === nbd.ALLOCATION_CONTEXT;
    const source = isAllocation ? this.ioFor(offset, length) : this.bitmapOf(context);
    if (!this.probes.has(context)) this.probes.set(context, new ExtentProbe());
    const extents =
      flags & CommandFlag.ONE_EXTENT
        ? [await this.probes.get(context)!.first(source, offset, length)]
        : await source.extents(offset, length);
    const flagsOf = (hole: boolean): number => (isAllocation ? (hole ? nbd.HOLE_OF_ZEROS : 0) : Number(!hole));
    return extents.map((extent) => [extent.length, flagsOf(extent.hole)]);
  }

  /** A dirty bitmap as a device whose holes are what has not changed. */
  private bitmapOf(context: string): Pick<BlockIo, 'extents'> {
    const name = context.slice(nbd.BITMAP_CONTEXT.length);
    return {
      extents: async (offset, length) => {
        const stretches = await this.agreement.opened.bitmaps!.describe(name, offset, length);
        return stretches.map((stretch) => ({ length: stretch.length, hole: !stretch.isChanged }));
      },
    };
  }

  private errorReply(request: Request, error: unknown): Buffer {
    if (!this.agreement.structuredReplies) return simpleReply(request, nbd.toWireError(error));
    const message = Buffer.from(messageOf(error).slice(0, MAX_MESSAGE_CHARACTERS));
    return chunk(request, Chunk.ERROR, [u32(nbd.toWireError(error)), u16(message.length), message]);
  }
}

function change({ command, offset, length, flags, payload }: Request, io: BlockIo): Promise<void> {
  if (command === Command.TRIM) return io.discard(offset, length);
  if (command === Command.WRITE_ZEROES) return io.writeZeroes(offset, length, !(flags & CommandFlag.NO_HOLE));
  return io.write(offset, payload!);
}

function asSent({ flags, command, cookieHigh, cookieLow, offset, length, payload }: Request): Buffer[] {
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

/** It closes the wire of a client that has hung up, without waiting for the next poll. */
export function hasGone(wire: FramedSocket): boolean {
  wire.closeIfHungUp(endsWithDisconnect);
  return wire.closed;
}

function endsWithDisconnect(unread: Buffer): boolean {
  const last = unread.subarray(-nbd.REQUEST_BYTES);
  const isRequest = last.length === nbd.REQUEST_BYTES && last.readUInt32BE() === nbd.REQUEST_MAGIC;
  return isRequest && last.readUInt16BE(6) === Command.DISCONNECT;
}

function replyHeader(request: Request, magic: number, word: number, bytes: number): Buffer {
  const header = Buffer.allocUnsafe(bytes);
  header.writeUInt32BE(magic, 0);
  header.writeUInt32BE(word, 4);
  header.writeInt32BE(request.cookieHigh, 8);
  header.writeInt32BE(request.cookieLow, 12);
  return header;
}

function simpleReply(request: Request, errno: number): Buffer {
  return replyHeader(request, nbd.SIMPLE_REPLY_MAGIC, errno, nbd.SIMPLE_REPLY_BYTES);
}

function chunkHeader(request: Request, type: number, bodyBytes: number, spareBytes: number): Buffer {
  const flagsAndType = (nbd.CHUNK_DONE << 16) | type;
  const header = replyHeader(request, nbd.STRUCTURED_REPLY_MAGIC, flagsAndType, nbd.CHUNK_HEADER_BYTES + spareBytes);
  header.writeUInt32BE(bodyBytes, 16);
  return header;
}

function chunk(request: Request, type: number, fields: Buffer[] = []): Buffer {
  const body = Buffer.concat(fields);
  return Buffer.concat([chunkHeader(request, type, body.length, 0), body]);
}
