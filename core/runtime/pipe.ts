import { closeSync, readSync, writeSync } from 'node:fs';
import { attempt } from './async.js';
import { EAGAIN } from './disk-calls.js';
import { invariant } from './invariant.js';
import { native } from './native.js';
import { KiB, MiB } from './units.js';

/** For less, making the pipe takes as long as the copies. */
const MIN_BYTES = 256 * KiB;
/** Linux's default limit for one pipe. */
const MAX_BYTES = MiB;
/** By default all pipes of a user may have 64 MiB, and the user's other programs need some. */
const MAX_OPEN = 16;

let openPipes = 0;

/**
 * Stands in for the buffer of a large read, whose bytes then go from one socket to another by `splice`, without a copy.
 *
 * - While it is open, the bytes are in the kernel, and the buffer has arbitrary content.
 * - Whatever goes wrong with it, it spills: its bytes move to their place in the buffer, and it closes.
 */
export class Pipe {
  /** How many bytes it holds. */
  length = 0;
  /** Where the first of them belongs in the buffer. */
  private start = 0;
  private ends: { exit: number; entry: number } | undefined;

  private constructor(readonly buffer: Buffer) {}

  /** It takes nothing from the system until it is opened. */
  static for(buffer: Buffer): Pipe | undefined {
    return buffer.length >= MIN_BYTES && buffer.length <= MAX_BYTES ? new Pipe(buffer) : undefined;
  }

  get isOpen(): boolean {
    return this.ends !== undefined;
  }

  /** It stays closed if the system has no pipe to spare. */
  open(): void {
    this.close();
    const ends = new Int32Array(2);
    if (openPipes >= MAX_OPEN || native.now.openPipe(ends, MAX_BYTES) < 0) return;
    this.ends = { exit: ends[0]!, entry: ends[1]! };
    openPipes++;
  }

  /** Drops what it holds. */
  close(): void {
    if (!this.ends) return;
    closeSync(this.ends.exit);
    closeSync(this.ends.entry);
    this.ends = undefined;
    this.start = this.length = 0;
    openPipes--;
  }

  /** For a new attempt at the read, which may fill the buffer itself. */
  emptied(): this {
    this.close();
    return this;
  }

  /** A pipe counts pieces and not bytes, so it may be full at any time. If it has spilled, the caller copies `bytes`. */
  add(bytes: Buffer): void {
    const count = attempt(() => writeSync(this.ends!.entry, bytes)) ?? 0;
    this.length += count;
    if (count < bytes.length) this.spill();
  }

  /** Takes what the socket has of the rest, and returns how much that was. */
  fillFrom(socket: number): number {
    const count = native.now.splice(socket, this.ends!.entry, this.buffer.length - this.length);
    if (count >= 0) this.length += count;
    else if (count !== -EAGAIN) this.spill();
    return Math.max(0, count);
  }

  /** Gives the socket what it takes now. Returns false if it cannot take bytes this way. */
  drainTo(socket: number): boolean {
    const count = native.now.splice(this.ends!.exit, socket, this.length);
    if (count < 0) return count === -EAGAIN;
    this.start += count;
    this.length -= count;
    return true;
  }

  /** Moves its next bytes to the buffer, and returns that part of it. */
  take(count: number): Buffer {
    const part = this.buffer.subarray(this.start, this.start + count);
    invariant(count === 0 || readSync(this.ends!.exit, part) === count, 'a pipe has lost count of its bytes');
    this.start += count;
    this.length -= count;
    return part;
  }

  spill(): Buffer {
    const part = this.take(this.length);
    this.close();
    return part;
  }
}
