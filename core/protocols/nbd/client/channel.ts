import * as nbd from '../codec/protocol.js';
import type { Extent } from '../../../block/block-device.js';
import { deferred, ignore } from '../../../runtime/async.js';
import { codeOf, DoubtfulWrite, StackError } from '../../../runtime/errors.js';
import { InFlight } from '../../../runtime/in-flight.js';
import type { Pipe } from '../../../runtime/pipe.js';
import type { ConnectOptions, Departure } from '../../initiator/connection.js';
import { sleepWhileInUse } from '../../initiator/waiting.js';
import { Watchdog } from '../../initiator/watchdog.js';
import { writeU64 } from '../../wire/big-endian.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { Command } from '../codec/protocol.js';
import { type PendingRequest, ReplyReader } from './replies.js';
import { serverError, ServerStopping } from './verdicts.js';

function changesDisk({ command }: PendingRequest): boolean {
  return command === Command.WRITE || command === Command.TRIM || command === Command.WRITE_ZEROES;
}

function header(command: number, flags: number, cookie: number, offset: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(nbd.REQUEST_BYTES);
  bytes.writeUInt32BE(nbd.REQUEST_MAGIC, 0);
  bytes.writeUInt32BE((flags << 16) | command, 4);
  writeU64(bytes, cookie, 8);
  writeU64(bytes, offset, 16);
  bytes.writeUInt32BE(length, 24);
  return bytes;
}

/**
 * The requests and replies of one connection. NBD cannot take a request back. So when one times out the socket stays open,
 * out of service, until the server has answered every write or hung up: that is the only way to learn that they are over.
 */
export class NbdChannel {
  readonly watchdog: Watchdog;
  /** By cookie. */
  private readonly pending = new InFlight<PendingRequest>();
  private readonly silent = deferred();
  /** Later than `silent` after a hang-up, which a server may do before its workers have ended. */
  private readonly settled = deferred<void | 'unproven'>();
  private lostBecause: string | undefined;
  private hangingUp: Promise<void> | undefined;

  constructor(
    private readonly wire: FramedSocket,
    private readonly options: ConnectOptions,
    probe: () => Promise<unknown>,
  ) {
    this.watchdog = new Watchdog(options, {
      pending: () => this.pending.values(),
      bytesReceived: () => wire.bytesReceived,
      // Any answer is a sign of life, and the watchdog deals with silence.
      probe: () => void probe().catch(ignore),
      onTimeout: (reason) => this.abandon(reason),
    });
    wire.onClose = (reason) => this.onClosed(reason);
    new ReplyReader(wire, this.pending, (cookie, request) => this.onAnswered(cookie, request)).readNext();
  }

  request(
    command: number,
    flags: number,
    offset: number,
    length: number,
    buffer?: Buffer,
    pipe?: Pipe,
  ): Promise<Extent[] | void> {
    return new Promise((resolve, reject) => {
      if (this.lostBecause !== undefined) return reject(new StackError('ENOTCONN', this.lostBecause));
      const cookie = this.pending.add({
        command,
        offset,
        length,
        into: command === Command.READ ? buffer : undefined,
        pipe,
        sentAt: this.options.clock.now(),
        slow: buffer === undefined,
        received: 0,
        early: undefined,
        extents: undefined,
        error: undefined,
        resolve,
        reject,
      });
      this.wire.send(header(command, flags, cookie, offset, length));
      if (command === Command.WRITE) this.wire.send(buffer!);
      this.watchdog.arm();
    });
  }

  abandon(reason: string, departure?: Departure): void {
    if (this.lostBecause !== undefined) return;
    this.wire.withdraw();
    this.wire.unref();
    this.failAll(reason, departure);
    this.hangUpOnceSilent();
  }

  close(): Promise<void> {
    this.lostBecause ??= 'the connection was closed';
    return this.hangUp();
  }

  private get hasWrites(): boolean {
    return this.pending.some(changesDisk);
  }

  private onAnswered(cookie: number, request: PendingRequest): void {
    this.pending.delete(cookie);
    if (this.lostBecause !== undefined) {
      request.reject(new StackError('ENOTCONN', this.lostBecause));
      return this.hangUpOnceSilent();
    }
    this.watchdog.answered(request);
    if (!request.error) return request.resolve(request.extents);
    this.wire.withdraw(); // A server may refuse a write before all of its data has left.
    const error = serverError(request.error.errno, request.error.message, this.options.timeoutMs());
    request.reject(error);
    if (error instanceof ServerStopping) this.abandon(error.message, { isRestart: true, waitMs: 0 });
  }

  private hangUpOnceSilent(): void {
    if (this.hasWrites) return;
    this.silent.resolve();
    void this.hangUp();
  }

  private hangUp(): Promise<void> {
    if (!this.hangingUp) this.wire.send(header(Command.DISCONNECT, 0, 0, 0, 0));
    return (this.hangingUp ??= this.options.clock.yield().then(() => this.wire.destroy()));
  }

  private onClosed(reason: Error): void {
    const { hasWrites } = this;
    const grace = hasWrites ? sleepWhileInUse(this.options, this.options.timeoutMs()) : Promise.resolve();
    this.failAll(reason.message);
    this.pending.clear();
    void grace.then(() => this.settled.resolve(hasWrites ? 'unproven' : undefined));
    // After garbage it is we who hang up, so the server is still working.
    if (codeOf(reason) === 'EPROTO') void grace.then(this.silent.resolve);
    else this.silent.resolve();
  }

  private failAll(reason: string, departure?: Departure): void {
    this.watchdog.stop();
    for (const request of this.pending.values()) {
      request.into = undefined;
      request.reject(
        changesDisk(request) ? new DoubtfulWrite(reason, this.settled.promise) : new StackError('ENOTCONN', reason),
      );
    }
    if (this.lostBecause !== undefined) return;
    this.lostBecause = reason;
    this.options.onLost(reason, this.silent.promise, departure);
  }
}
