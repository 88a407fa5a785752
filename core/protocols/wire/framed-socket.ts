import { readSync } from 'node:fs';
import net from 'node:net';
import { KiB, MiB } from '../../block/block-device.js';
import { Signal } from '../../runtime/async.js';
import { takeBuffer } from '../../runtime/buffer-pool.js';
import { codeOf, StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';
import { type Peer, peerOf } from '../../runtime/peer.js';
import { Pipe } from '../../runtime/pipe.js';
import { bindingText, type BoundAddress, explainBindError, resolveBound, socketOn } from './binding.js';
import { Poller } from './poller.js';
import { checkRawSockets, descriptorOf, queuedBytesOf, takeOver } from './raw-socket.js';
import { type Part, SendQueue } from './send-queue.js';

export type Address = { path: string } | BoundAddress;

/** All that another process needs to go on with both byte streams. */
export interface WireRemains {
  fd: number;
  unread: Buffer;
  unsent: Buffer;
}

const STAGING_BYTES = 256 * KiB;
/** Payloads from this size up are read straight into their destination. */
const DIRECT_BYTES = 32 * KiB;
const SMALL_STAGING_BYTES = KiB;
const SEND_BUFFER_BYTES = 4 * MiB;
const MAX_COPY_BYTES = MiB;
const STOPPED_SENDING = 1;
/** `Buffer.copy` makes a view first, which takes longer than a loop over so few. */
const LOOPED_BYTES = 48;

function copyBytes(source: Buffer, from: number, target: Buffer, to: number, count: number): void {
  if (count > LOOPED_BYTES) source.copy(target, to, from, from + count);
  else for (let i = 0; i < count; i++) target[to + i] = source[from + i]!;
}

function peerLeft(): StackError {
  return new StackError('ECONNRESET', 'the peer closed the connection');
}

/**
 * A socket for framed protocols. It hands over many frames per wake-up, sends in batches, and reads only while
 * somebody expects bytes, which is all the back-pressure a server needs.
 *
 * Lent buffers are touched only inside synchronous calls and never given to libuv, so `withdraw` can always take them back.
 */
export class FramedSocket {
  /** Called once. Sends that were still queued have been reported as done by then. */
  onClose: (reason: Error) => void = () => {};

  /** Set once the peer may stop sending and still wait for what we send. */
  mayHalfClose = false;
  /** Set if it must keep no copy of the bytes that have passed. */
  carriesKeys = false;
  bytesReceived = 0;

  private socket: net.Socket;
  /** Undefined through TLS, or without raw sockets. Every byte is then copied. */
  private fd: number | undefined;
  private pollFd: number | undefined;
  private readonly poller = new Poller();
  private closedBy: Error | undefined;
  private failRead: ((reason: Error) => void) | undefined;

  private readonly staging = takeBuffer(STAGING_BYTES);
  private readonly smallStaging = this.staging.subarray(0, SMALL_STAGING_BYTES);
  private staged: Buffer = this.staging;
  private stagedFrom = 0;
  private stagedTo = 0;
  private destination: Buffer | undefined;
  private destinationIsLent = false;
  /** While it is open, it takes the bytes in place of the destination. */
  private pipe: Pipe | undefined;
  private filled = 0;
  private whenFilled: () => void = () => {};
  private smallFramesInARow = Infinity;
  private delivering = false;
  private paused = false;
  private isHeld = false;
  private readonly released = new Signal();

  private readonly queue = new SendQueue(
    () => this.poller.standBack(),
    (error) => this.destroy(error),
  );
  private output: 'idle' | 'scheduled' | 'blocked' = 'blocked';
  /** What Node was last given to send. */
  private handedOn: Buffer | undefined;
  private ending = false;

  private readonly onread = {
    buffer: () => (this.smallFramesInARow < 3 ? this.smallStaging : this.staging),
    callback: (length: number) => {
      this.staged = this.staging;
      return this.onStaged(length);
    },
  };

  private constructor(accepted?: net.Socket, fd?: number) {
    const own = accepted ? takeOver(accepted, this.onread) : this.newSocket(fd);
    this.socket = this.watched(own ?? this.streamed(accepted!).resume());
  }

  static connect(address: Address): FramedSocket {
    const wire = new FramedSocket();
    const checked = checkRawSockets();
    const onConnect = (): void => void checked.then(() => wire.closed || wire.onConnected());
    if ('path' in address || !bindingText(address)) wire.socket.connect(address, onConnect);
    else wire.connectBound(address, onConnect).catch((error: Error) => wire.destroy(error));
    return wire;
  }

  get peer(): Peer {
    return peerOf(descriptorOf(this.socket), this.socket.remoteAddress);
  }

  /** Takes over a socket accepted with `pauseOnConnect` and `allowHalfOpen`. */
  static adopt(accepted: net.Socket): FramedSocket {
    const wire = new FramedSocket(accepted);
    wire.onConnected();
    return wire;
  }

  /** Goes on where the last process left off. Call once `checkRawSockets` has resolved. */
  static resume({ fd, unread, unsent }: WireRemains): FramedSocket {
    const wire = new FramedSocket(undefined, fd);
    wire.staged = unread;
    wire.stagedTo = unread.length;
    wire.paused = true;
    if (unsent.length > 0) wire.send(unsent, () => unsent.fill(0));
    wire.onConnected();
    return wire;
  }

  get closed(): boolean {
    return this.closedBy !== undefined;
  }

  /**
   * While nobody reads, a peer that has left would go unnoticed behind the bytes that it sent. One that has only stopped
   * sending stays, if `endsWell` says so of those bytes.
   */
  closeIfHungUp(endsWell: (unread: Buffer) => boolean): void {
    const state = this.closed || this.pollFd === undefined ? 0 : native.now.hasHungUp(this.pollFd);
    if (state === STOPPED_SENDING && this.fd !== undefined) {
      // Node is still reading, and will come to the last bytes or to their end by itself.
      if (!this.paused) return;
      this.mayHalfClose ||= endsWell(this.stageTheRest(this.fd));
    }
    if (state > 0 && !(state === STOPPED_SENDING && this.mayHalfClose)) this.destroy(peerLeft());
  }

  /**
   * Fills `destination` with the next bytes, then calls `whenFilled`. If it is `lent`, `withdraw` may replace it.
   * If its `pipe` is open by then, the bytes are in that.
   */
  expect(destination: Buffer, whenFilled: () => void, lent = false, pipe?: Pipe): void {
    if (this.fd !== undefined) pipe?.open();
    this.pipe = pipe;
    this.destinationIsLent = lent;
    this.destination = destination;
    this.filled = 0;
    this.whenFilled = whenFilled;
    if (destination.length >= DIRECT_BYTES) this.smallFramesInARow = 0;
    else this.smallFramesInARow++;
    if (!this.delivering) this.readOn();
  }

  /** No `expect` is fulfilled until `release`. What is queued is still sent. */
  hold(): void {
    this.isHeld = true;
  }

  release(): void {
    if (!this.isHeld) return;
    this.isHeld = false;
    this.released.notify();
    if (this.destination) this.readOn();
  }

  /** Resolves once it is not held, or has closed. */
  async whenReleased(): Promise<void> {
    while (this.isHeld && !this.closed) await this.released.wait();
  }

  /** `unanswered` is what came before the frame that is arriving. Undefined through TLS, and once it has closed. */
  remains(unanswered: readonly Buffer[]): WireRemains | undefined {
    const { fd, destination, handedOn } = this;
    if (fd === undefined || this.closed) return undefined;
    const arrived = destination ? [destination.subarray(0, this.filled)] : [];
    const queued = handedOn ? [handedOn.subarray(handedOn.length - queuedBytesOf(this.socket))] : [];
    return {
      fd,
      unread: Buffer.concat([...unanswered, ...arrived, this.staged.subarray(this.stagedFrom, this.stagedTo)]),
      unsent: Buffer.concat([...queued, ...this.queue.bytes()]),
    };
  }

  read(length: number): Promise<Buffer> {
    return this.readInto(Buffer.alloc(length));
  }

  readInto(bytes: Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.closedBy) return reject(this.closedBy);
      this.failRead = reject;
      this.expect(bytes, () => resolve(bytes));
    });
  }

  /** A pipe for bytes that are to be sent from `buffer`, if that can save their copies. */
  pipeFor(buffer: Buffer): Pipe | undefined {
    return this.fd === undefined ? undefined : Pipe.for(buffer);
  }

  /** `done` is called once `part` is no longer needed, whether or not it was sent. A pipe must be open. */
  send(part: Part, done?: () => void): void {
    if (this.closed) return done?.();
    this.queue.push(part, done);
    if (this.output !== 'idle') return;
    this.output = 'scheduled';
    process.nextTick(this.sendQueued);
  }

  /** Goes on through TLS. Everything so far must have been sent and read. `secure` makes the handshake. */
  async upgrade(secure: (plain: net.Socket) => Promise<net.Socket>): Promise<void> {
    // Bytes from before the handshake must not pass for bytes from inside it.
    if (this.stagedFrom < this.stagedTo)
      throw new StackError('EPROTO', 'the peer sent plain text after agreeing on TLS');
    const socket = await new Promise<net.Socket>((resolve, reject) => {
      if (this.closedBy) return reject(this.closedBy);
      this.failRead = reject;
      this.socket.removeAllListeners('end').removeAllListeners('data');
      secure(this.socket).then(resolve, reject);
    });
    this.fd = undefined;
    this.socket = this.watched(this.streamed(socket));
  }

  /** Swaps every lent buffer for a private one. The byte streams go on unchanged. */
  withdraw(): void {
    this.queue.replace(this.queue.bytes().map((part) => Buffer.from(part)));
    this.pipe?.spill();
    this.pipe = undefined;
    if (this.destination && this.destinationIsLent) this.destination = Buffer.from(this.destination);
  }

  /** The buffer that the last `expect` fills, which `withdraw` may have replaced. */
  received: Buffer = this.smallStaging;

  /** Lets the process exit with this still open. */
  unref(): void {
    this.socket.unref();
  }

  /** Closes once everything queued is sent. */
  end(): void {
    this.ending = true;
    if (this.output === 'idle') this.destroy();
  }

  destroy(reason: Error = new StackError('ESHUTDOWN', 'the connection was closed')): void {
    if (this.closed) return;
    this.closedBy = reason;
    this.destination = this.pipe = undefined;
    this.socket.destroy();
    this.queue.replace([]);
    this.failRead?.(reason);
    this.released.notify();
    this.onClose(reason);
  }

  private newSocket(fd?: number): net.Socket {
    // A socket that is given a descriptor would begin to read before it has connected.
    const options = { allowHalfOpen: true, onread: this.onread, ...(fd !== undefined && { fd, manualStart: true }) };
    return new net.Socket(options);
  }

  private async connectBound(to: BoundAddress, onConnect: () => void): Promise<void> {
    const { address, family } = await resolveBound(to);
    if (this.closed) return;
    if (to.interface) {
      const socket = this.watched(this.newSocket(socketOn(to.interface, family)));
      this.socket.destroy();
      this.socket = socket;
    }
    this.socket.prependOnceListener('error', (error) => this.destroy(explainBindError(error, to)));
    this.socket.connect({ host: address, port: to.port, ...(to.source && { localAddress: to.source }) }, onConnect);
  }

  private streamed(socket: net.Socket): net.Socket {
    return socket.on('data', (bytes: Buffer) => {
      this.staged = bytes;
      if (!this.onStaged(bytes.length)) socket.pause();
    });
  }

  private watched(socket: net.Socket): net.Socket {
    return socket
      .on('error', (error) => this.destroy(error))
      .on('end', () => this.mayHalfClose || this.destroy(peerLeft()));
  }

  private onConnected(): void {
    this.fd = this.pollFd = descriptorOf(this.socket);
    this.socket.setNoDelay(true).setKeepAlive(true, 10_000);
    // TCP sizes its own buffers, and setting one would turn that off.
    if (this.socket.remotePort === undefined && this.fd !== undefined)
      native.now.setSendBuffer(this.fd, SEND_BUFFER_BYTES);
    this.sendQueued();
  }

  private onStaged(length: number): boolean {
    this.poller.received();
    this.bytesReceived += length;
    this.stagedFrom = 0;
    this.stagedTo = length;
    this.deliver();
    this.paused = this.stagedFrom < this.stagedTo;
    return !this.paused;
  }

  /** For a peer that has stopped sending, so that the socket's buffer bounds it. */
  private stageTheRest(fd: number): Buffer {
    const parts: Buffer[] = [this.staged.subarray(this.stagedFrom, this.stagedTo)];
    try {
      while (parts.at(-1)!.length > 0) {
        const part = Buffer.allocUnsafe(STAGING_BYTES);
        parts.push(part.subarray(0, readSync(fd, part)));
      }
    } catch (error) {
      this.destroy(error as Error);
    }
    this.staged = Buffer.concat(parts);
    this.stagedFrom = 0;
    this.stagedTo = this.staged.length;
    return this.staged;
  }

  private readOn(): void {
    this.deliver();
    if (this.paused && this.stagedFrom === this.stagedTo && !this.closed) {
      this.paused = false;
      this.socket.resume();
    }
  }

  private deliver(): void {
    this.delivering = true;
    for (let destination = this.destination; destination && !this.isHeld; destination = this.destination) {
      const staged = Math.min(destination.length - this.filled, this.stagedTo - this.stagedFrom);
      if (this.pipe?.isOpen && staged > 0)
        this.pipe.add(this.staged.subarray(this.stagedFrom, this.stagedFrom + staged));
      if (!this.pipe?.isOpen) copyBytes(this.staged, this.stagedFrom, destination, this.filled, staged);
      this.filled += staged;
      if (this.carriesKeys) this.staged.fill(0, this.stagedFrom, this.stagedFrom + staged);
      this.stagedFrom += staged;
      if (staged > 0 && destination.length - this.filled >= SMALL_STAGING_BYTES) this.readDirectly(destination);
      if (this.filled < destination.length) break;
      this.received = destination;
      this.destination = this.pipe = undefined;
      this.whenFilled();
    }
    this.delivering = false;
  }

  private readDirectly(destination: Buffer): void {
    if (destination.length < DIRECT_BYTES || this.fd === undefined) return;
    try {
      const length = this.pipe?.isOpen
        ? this.pipe.fillFrom(this.fd)
        : readSync(this.fd, destination, this.filled, destination.length - this.filled, null);
      this.filled += length;
      this.bytesReceived += length;
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') this.destroy(error as Error);
    }
  }

  private readonly sendQueued = (): void => {
    while (!this.queue.isEmpty && !this.closed) {
      if (this.fd === undefined) return this.sendCopy(MAX_COPY_BYTES);
      // Node reports that a socket is writable only by finishing a write, so give it one byte.
      if (!this.queue.sendTo(this.fd)) return this.sendCopy(1);
    }
    this.output = 'idle';
    if (this.ending) this.destroy();
    else this.poller.sent();
  };

  /** Hands Node a private copy of the next bytes, and goes on when those have left. */
  private sendCopy(most: number): void {
    this.output = 'blocked';
    if (this.closed) return;
    const copy = this.queue.copyNext(most);
    this.handedOn = copy;
    this.socket.write(copy, () => {
      this.handedOn = undefined;
      if (this.carriesKeys) copy.fill(0);
      this.sendQueued();
    });
    this.queue.drop(copy.length);
  }
}
