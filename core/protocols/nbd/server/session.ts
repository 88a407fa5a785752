import { Admission, MAX_BYTES_IN_FLIGHT, MAX_REQUESTS_IN_FLIGHT } from '../../../block/admission.js';
import type { Handle } from '../../../block/handle.js';
import * as nbd from '../codec/protocol.js';
import { type BlockIo, MiB, SECTOR } from '../../../block/block-device.js';
import { readCopies } from '../../../block/copies.js';
import { Forwarder, type IoKind, type Operation } from '../../../block/forwarder.js';
import { Realigned } from '../../../block/realigned.js';
import { deferred } from '../../../runtime/async.js';
import { takeBuffer } from '../../../runtime/buffer-pool.js';
import type { Environment } from '../../../runtime/environment.js';
import { invalid, LostWrites, StackError } from '../../../runtime/errors.js';
import { InFlight } from '../../../runtime/in-flight.js';
import { invariant } from '../../../runtime/invariant.js';
import type { Pipe } from '../../../runtime/pipe.js';
import type { Progress } from '../../wire/conversation.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { Chunk, Command, CommandFlag } from '../codec/protocol.js';
import { BlockStatus } from './block-status.js';
import type { Agreement } from './handshake.js';
import { isPartial, PartialSectors } from './partial-sectors.js';
import { type Cursor, Pieces } from './pieces.js';
import { chunk, dataHeader, errorReply, simpleReply } from './replies.js';
import { asSent, endsWithDisconnect, type Request, requestIn, validate } from './request.js';

/** A read this large may be answered before the next begins, so that the client copies while we do. */
const PACED_READ_BYTES = MiB / 2;
const HANG_UP_POLL_MS = 100;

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
  private readonly io: Handle;
  /** Takes requests at any alignment. */
  private readonly bytes: BlockIo;
  private readonly sectors: PartialSectors;
  private readonly status: BlockStatus;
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
    this.io = agreement.opened.handle;
    this.bytes = new Realigned(new WhileConnected(wire, this.io), SECTOR);
    this.sectors = PartialSectors.of(agreement.opened.device);
    this.status = new BlockStatus(agreement, (offset, length) => this.ioFor(offset, length));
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
    const request = requestIn(header, this.agreement);
    const { command, length } = request;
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
      validate(request, this.agreement);
      if (command === Command.BLOCK_STATUS) return this.answer(request, await this.status.reply(request));
      if (command === Command.READ && length > 0) {
        request.pipe = this.wire.pipeFor(request.payload!);
        if (request.flags & CommandFlag.COPY) await this.readCopy(request);
        else await this.ioFor(offset, length).read(offset, request.payload!, request.pipe);
        this.wire.send(dataHeader(request, this.agreement));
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
      else this.answer(request, errorReply(request, this.agreement, error));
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
      reply = errorReply(request, this.agreement, error);
    }
    this.pieces = this.cursor = undefined;
    this.state = this.wire.closed ? 'ending' : 'full';
    request.id = this.inFlight.add(request);
    this.answer(request, reply);
  }

  /** Resolves with the rest of its reply, which is nothing. */
  private async readInPieces(request: Request, pieces: Pieces): Promise<Buffer> {
    const read = async (offset: number, payload: Buffer): Promise<void> => {
      validate(request, this.agreement);
      if (request.flags & CommandFlag.COPY)
        return this.readCopy({ ...request, offset, length: payload.length, payload });
      return this.bytes.read(offset, payload);
    };
    const headerOf = (offset: number, length: number): Buffer => {
      const header = dataHeader({ ...request, offset, length }, this.agreement);
      // Only the last says that the reply is done.
      if (offset + length < request.offset + request.length) header.writeUInt16BE(0, 4);
      return header;
    };
    const isUnbroken = !this.agreement.structuredReplies || request.flags & CommandFlag.DONT_FRAGMENT;
    await (isUnbroken ? pieces.sendUnbroken(dataHeader(request, this.agreement), read) : pieces.send(read, headerOf));
    return Buffer.alloc(0);
  }

  private async writeInPieces(request: Request, pieces: Pieces): Promise<Buffer> {
    await pieces.receive(async (offset, payload) => {
      const piece = { ...request, offset, length: payload.length, payload };
      if (hasGone(this.wire)) return;
      validate(request, this.agreement);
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
}

function change({ command, offset, length, flags, payload }: Request, io: BlockIo): Promise<void> {
  if (command === Command.TRIM) return io.discard(offset, length);
  if (command === Command.WRITE_ZEROES) return io.writeZeroes(offset, length, !(flags & CommandFlag.NO_HOLE));
  return io.write(offset, payload!);
}

/** It closes the wire of a client that has hung up, without waiting for the next poll. */
export function hasGone(wire: FramedSocket): boolean {
  wire.closeIfHungUp(endsWithDisconnect);
  return wire.closed;
}
