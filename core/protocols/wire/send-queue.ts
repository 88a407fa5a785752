import { writevSync } from 'node:fs';
import { codeOf } from '../../runtime/errors.js';
import { Pipe } from '../../runtime/pipe.js';
import { KiB } from '../../runtime/units.js';

const MAX_PARTS_PER_CALL = 1024;
/** A header and its payload. */
const LONE_FRAME_PARTS = 2;
const LONE_FRAME_BYTES = 32 * KiB;

export type Part = Buffer | Pipe;

/** What a socket has yet to send. Its parts are lent, and are touched only inside these calls. */
export class SendQueue {
  private parts: Part[] = [];
  private callbacks: ((() => void) | undefined)[] = [];

  constructor(
    /** Told whenever more than one small frame is sent at once. */
    private readonly onBulk: () => void,
    private readonly onFailure: (error: Error) => void,
  ) {}

  get isEmpty(): boolean {
    return this.parts.length === 0;
  }

  /** `done` is called once the part has left the queue. */
  push(part: Part, done?: () => void): void {
    this.parts.push(part);
    this.callbacks.push(done);
  }

  /** Offers the socket what one system call can carry, and returns whether it had room for that. */
  sendTo(fd: number): boolean {
    const first = this.parts[0];
    return first instanceof Pipe ? this.sendPipe(first, fd) : this.sendBuffers(fd);
  }

  /** A private copy of at most so many of the next bytes. They stay until `drop`. */
  copyNext(most: number): Buffer {
    const first = this.parts[0];
    if (first instanceof Pipe) {
      this.parts.unshift(first.take(Math.min(most, first.length)));
      this.callbacks.unshift(undefined);
    }
    const buffers = this.nextBuffers();
    const bytes = buffers.reduce((sum, { length }) => sum + length, 0);
    return Buffer.concat(buffers, Math.min(bytes, most));
  }

  /** Takes `bytes` off the front, and returns how many parts that finished. */
  drop(bytes: number): number {
    const { parts } = this;
    let whole = 0;
    for (; whole < parts.length && parts[whole]!.length <= bytes; whole++) bytes -= parts[whole]!.length;
    parts.splice(0, whole);
    if (bytes > 0) parts[0] = (parts[0] as Buffer).subarray(bytes);
    for (const done of this.callbacks.splice(0, whole)) done?.();
    return whole;
  }

  /** All that it holds. Pipes spill for that. */
  bytes(): Buffer[] {
    const buffers = this.parts.map((part) => (part instanceof Pipe ? part.spill() : part));
    this.parts = [...buffers];
    return buffers;
  }

  /** Gives back all parts, and goes on with `own`. */
  replace(own: Buffer[]): void {
    const { callbacks } = this;
    this.parts = own;
    this.callbacks = own.map(() => undefined);
    for (const done of callbacks) done?.();
  }

  /** Those before the first pipe. */
  private nextBuffers(): Buffer[] {
    const { parts } = this;
    const most = Math.min(parts.length, MAX_PARTS_PER_CALL);
    let count = 0;
    while (count < most && !(parts[count] instanceof Pipe)) count++;
    return (count === parts.length ? parts : parts.slice(0, count)) as Buffer[];
  }

  private sendBuffers(fd: number): boolean {
    const buffers = this.nextBuffers();
    const offered = buffers.length;
    let sent = 0;
    try {
      sent = writevSync(fd, buffers);
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') this.onFailure(error as Error);
    }
    if (offered > LONE_FRAME_PARTS || sent > LONE_FRAME_BYTES) this.onBulk();
    return this.drop(sent) >= offered;
  }

  private sendPipe(pipe: Pipe, fd: number): boolean {
    this.onBulk();
    if (!pipe.drainTo(fd)) this.parts[0] = pipe.spill();
    else if (pipe.length > 0) return false;
    this.drop(0);
    return true;
  }
}
