import { constants, fstatSync, openSync, write, writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { Signal } from '../../../core/runtime/async.js';
import { codeOf } from '../../../core/runtime/errors.js';

const RETRY_MS = 50;

/** Takes text at once. `writableLength` is what has not left yet, which its user keeps bounded. */
export interface Output {
  write(text: string): unknown;
  readonly writableLength: number;
}

/** Writes some of the bytes, and tells how many. */
type Writer = (bytes: Buffer, done: (error: unknown, written: number) => void) => void;

function onThread(fd: number): Writer {
  return (bytes, done) => write(fd, bytes, done);
}

function atOnce(fd: number): Writer {
  return (bytes, done) => {
    let written = 0;
    let failure: unknown;
    try {
      written = writeSync(fd, bytes);
    } catch (error) {
      failure = error;
    }
    done(failure, written);
  };
}

/** A thread that waits for a reader would keep the process from ending, so only a file gets one where there is a choice. */
function writerFor(fd: 1 | 2): Writer {
  try {
    const status = fstatSync(fd);
    if (status.isSocket()) {
      const stream = fd === 1 ? process.stdout : process.stderr;
      return (bytes, done) => stream.write(bytes, (error) => done(error, bytes.length));
    }
    if (!status.isFIFO() && !isatty(fd)) return onThread(fd);
    // Opened anew, because the shell and other processes share the flags of the one that we were given.
    return atOnce(openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY));
  } catch {
    return onThread(fd);
  }
}

/** Standard output or error of a process that serves I/O. Node's own streams block on a terminal and on a file. */
export class Outlet implements Output {
  writableLength = 0;
  private readonly queue: Buffer[] = [];
  private readonly emptied = new Signal();
  private writer: Writer | undefined;

  constructor(private readonly open: () => Writer) {}

  /** Text that cannot be written, as on a full disk, is dropped. */
  write(text: string): void {
    const isIdle = this.writableLength === 0;
    const bytes = Buffer.from(text);
    if (bytes.length === 0) return;
    this.queue.push(bytes);
    this.writableLength += bytes.length;
    if (isIdle) this.send(this.queue.pop()!);
  }

  async drained(): Promise<void> {
    if (this.writableLength > 0) await this.emptied.wait();
  }

  private send(bytes: Buffer): void {
    this.writer ??= this.open();
    this.writer(bytes, (error, written) => {
      if (error && codeOf(error) === 'EAGAIN') return void setTimeout(() => this.send(bytes), RETRY_MS);
      const gone = error ? bytes.length : written;
      this.writableLength -= gone;
      if (gone < bytes.length) this.send(bytes.subarray(gone));
      else if (this.queue.length > 0) this.send(Buffer.concat(this.queue.splice(0)));
      else this.emptied.notify();
    });
  }
}

export const standardOutput = new Outlet(() => writerFor(1));
export const standardError = new Outlet(() => writerFor(2));
