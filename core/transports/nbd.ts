import { allFinished, deferred, ignore } from '../async.js';
import { type Extent, GiB, SECTOR, writeZeroBytes } from '../block-device.js';
import { codeOf, DoubtfulWrite, at, StackError } from '../errors.js';
import * as nbd from '../nbd/protocol.js';
import { Command, CommandFlag, ExportFlag } from '../nbd/protocol.js';
import type { TlsHandshake } from '../nbd/tls.js';
import { type Address, Wire } from '../wire.js';
import { type Connection, type ConnectOptions, type Endpoint, NO_IDENTITY } from './connection.js';
import { type ExportTerms, negotiate } from './nbd-handshake.js';
import { type PendingRequest, ReplyReader } from './nbd-replies.js';
import { Watchdog } from './watchdog.js';

/** Keeps a request without payload short enough to finish within a timeout. */
const MAX_RANGE = GiB;

export function nbdEndpoint(label: string, address: Address, exportName: string, tls?: TlsHandshake): Endpoint {
  async function connect(options: ConnectOptions): Promise<Connection> {
    const wire = Wire.connect(address);
    const timer = options.clock.after(options.timeoutMs(), () =>
      wire.destroy(new StackError('ETIMEDOUT', `no handshake within ${options.timeoutMs() / 1000} s`)),
    );
    const giveUp = (): void => wire.destroy();
    options.signal?.addEventListener('abort', giveUp);
    try {
      const terms = await negotiate(wire, exportName, tls);
      if (wire.closed) throw new StackError('ECONNRESET', 'the server closed the connection');
      return new NbdConnection(wire, terms, options);
    } catch (error) {
      wire.destroy();
      throw at(label, error);
    } finally {
      timer.cancel();
      options.signal?.removeEventListener('abort', giveUp);
    }
  }
  return { label, protocol: 'nbd', lun: 0, reconnectFences: false, connect };
}

function changesDisk({ command }: PendingRequest): boolean {
  return command === Command.WRITE || command === Command.TRIM || command === Command.WRITE_ZEROES;
}

/**
 * NBD cannot take a request back. So when one times out the socket stays open, out of service, until the server has
 * answered every write or hung up: that is the only way to learn that they can no longer land.
 */
class NbdConnection implements Connection {
  readonly size;
  readonly readOnly;
  readonly identity = NO_IDENTITY;
  private readonly pending = new Map<number, PendingRequest>();
  private readonly watchdog: Watchdog;
  private readonly silent = deferred();
  private nextCookie = 1;
  private lostBecause: string | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly terms: ExportTerms,
    private readonly options: ConnectOptions,
  ) {
    this.size = terms.size;
    this.readOnly = (terms.flags & ExportFlag.READ_ONLY) !== 0;
    this.watchdog = new Watchdog(
      options,
      () => this.pending.values(),
      () => void this.ping().catch(ignore),
      (reason) => this.abandon(reason),
    );
    wire.onClose = (reason) => this.onClosed(reason);
    new ReplyReader(wire, this.pending, (cookie, request) => this.onAnswered(cookie, request)).readNext();
  }

  get waitingSince(): number | undefined {
    return this.watchdog.waitingSince;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.transfer(Command.READ, offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.transfer(Command.WRITE, offset, data);
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    if (!(this.terms.flags & ExportFlag.WRITE_ZEROES)) return writeZeroBytes(this, offset, length);
    return this.overRange(Command.WRITE_ZEROES, mayUnmap ? 0 : CommandFlag.NO_HOLE, offset, length);
  }

  async discard(offset: number, length: number): Promise<void> {
    if (this.terms.flags & ExportFlag.TRIM) await this.overRange(Command.TRIM, 0, offset, length);
  }

  async flush(): Promise<void> {
    if (this.terms.flags & ExportFlag.FLUSH) await this.request(Command.FLUSH, 0, 0, 0);
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    if (this.terms.allocationContext === undefined) return [{ length, hole: false }];
    const extents = await this.request(Command.BLOCK_STATUS, 0, offset, Math.min(length, MAX_RANGE));
    return extents && extents.length > 0 ? extents : [{ length: SECTOR, hole: false }];
  }

  async ping(): Promise<'ready'> {
    if (this.size > 0) await this.read(0, Buffer.alloc(SECTOR));
    return 'ready';
  }

  async close(): Promise<void> {
    if (this.lostBecause === undefined) {
      this.lostBecause = 'the connection was closed';
      this.wire.send(this.header(Command.DISCONNECT, 0, 0, 0, 0));
      await this.options.clock.yield();
    }
    this.wire.destroy();
  }

  private transfer(command: number, offset: number, buffer: Buffer): Promise<void> {
    const { maxPayload } = this.terms;
    if (buffer.length <= maxPayload) return this.request(command, 0, offset, buffer.length, buffer) as Promise<void>;
    const parts: Promise<void>[] = [];
    for (let done = 0; done < buffer.length; done += maxPayload) {
      parts.push(this.transfer(command, offset + done, buffer.subarray(done, done + maxPayload)));
    }
    return allFinished(parts);
  }

  private async overRange(command: number, flags: number, offset: number, length: number): Promise<void> {
    for (let done = 0; done < length; done += MAX_RANGE) {
      await this.request(command, flags, offset + done, Math.min(MAX_RANGE, length - done));
    }
  }

  private request(
    command: number,
    flags: number,
    offset: number,
    length: number,
    buffer?: Buffer,
  ): Promise<Extent[] | void> {
    return new Promise((resolve, reject) => {
      if (this.lostBecause !== undefined) return reject(new StackError('ENOTCONN', this.lostBecause));
      const cookie = this.nextCookie++;
      this.pending.set(cookie, {
        command,
        offset,
        length,
        into: command === Command.READ ? buffer : undefined,
        sentAt: this.options.clock.now(),
        slow: command === Command.FLUSH,
        received: 0,
        early: undefined,
        extents: undefined,
        error: undefined,
        resolve,
        reject,
      });
      this.wire.send(this.header(command, flags, cookie, offset, length));
      if (command === Command.WRITE) this.wire.send(buffer!);
      this.watchdog.arm();
    });
  }

  private header(command: number, flags: number, cookie: number, offset: number, length: number): Buffer {
    const header = Buffer.allocUnsafe(nbd.REQUEST_BYTES);
    header.writeUInt32BE(nbd.REQUEST_MAGIC, 0);
    header.writeUInt32BE((flags << 16) | command, 4);
    nbd.writeU64(header, cookie, 8);
    nbd.writeU64(header, offset, 16);
    header.writeUInt32BE(length, 24);
    return header;
  }

  private onAnswered(cookie: number, request: PendingRequest): void {
    this.pending.delete(cookie);
    if (this.lostBecause !== undefined) return this.hangUpOnceSilent();
    if (!request.error) return request.resolve(request.extents);
    this.wire.withdraw(); // A server may refuse a write before all of its data has left.
    request.reject(request.error);
    if (request.error.code === 'ESHUTDOWN') this.abandon('the server is shutting down');
  }

  abandon(reason: string): void {
    if (this.lostBecause !== undefined) return;
    this.wire.withdraw();
    this.wire.unref();
    this.failAll(reason, true);
    this.hangUpOnceSilent();
  }

  private hangUpOnceSilent(): void {
    for (const request of this.pending.values()) if (changesDisk(request)) return;
    this.wire.destroy();
  }

  private onClosed(reason: Error): void {
    // After garbage we can no longer follow the replies, and the server may still be working. Give it one timeout.
    const mayStillWork = codeOf(reason) === 'EPROTO' && [...this.pending.values()].some(changesDisk);
    this.failAll(reason.message, mayStillWork);
    this.pending.clear();
    if (mayStillWork) this.options.clock.after(this.options.timeoutMs(), this.silent.resolve);
    else this.silent.resolve();
  }

  private failAll(reason: string, writesMayLand: boolean): void {
    this.watchdog.stop();
    for (const request of this.pending.values()) {
      request.into = undefined;
      const doubtful = writesMayLand && changesDisk(request);
      request.reject(doubtful ? new DoubtfulWrite(reason, this.silent.promise) : new StackError('ENOTCONN', reason));
    }
    if (this.lostBecause !== undefined) return;
    this.lostBecause = reason;
    this.options.onLost(reason, this.silent.promise);
  }
}
