import type { EventEmitter } from 'node:events';
import { constants } from 'node:os';
import { ignore } from '../../core/runtime/async.js';
import { codeOfErrno, ERRNO, messageOf, StackError } from '../../core/runtime/errors.js';
import { requireOptional } from '../../core/runtime/optional.js';
import { buildFix } from './build-tools.js';

interface NativeSocket extends EventEmitter {
  bind(path: string): void;
  send(bytes: Buffer, offset: number, length: number, path: string, done: (error?: { errno?: number }) => void): void;
  close(): void;
}

let library: { createSocket(type: string): NativeSocket } | undefined;
let fix: string | undefined;

/** What to do about `unix-dgram`, unless it loads. A build of it is tied to one major of Node. */
export function datagramsFix(): string | undefined {
  try {
    if (!fix) library ??= requireOptional('unix-dgram');
  } catch (error) {
    fix = messageOf(error).includes('NODE_MODULE_VERSION')
      ? 'it was compiled for another version of Node, so install dmstack again'
      : buildFix('node-gyp');
  }
  return fix;
}

export function hasDatagrams(): boolean {
  return datagramsFix() === undefined;
}

/** A Unix datagram socket. No call blocks. */
export class DatagramSocket {
  private native: NativeSocket | undefined;

  constructor(onMessage: (bytes: Buffer, sender: string | undefined) => void = ignore) {
    if (!hasDatagrams()) throw new StackError('ENOTSUP', `events need unix-dgram; ${datagramsFix()}`);
    this.native = library!.createSocket('unix_dgram');
    this.native.on(
      'message',
      (bytes: Buffer | null, { path }: { path: string | null }) => bytes && onMessage(bytes, path ?? undefined),
    );
  }

  bind(path: string): this {
    let errno = 0;
    this.native!.on('error', (error: { errno: number }) => (errno = -error.errno)).bind(path);
    if (errno === 0) return this;
    this.close();
    throw new StackError(codeOfErrno(errno), `cannot listen on ${path}: ${ERRNO[codeOfErrno(errno)][1]}`);
  }

  send(bytes: Buffer, path: string): 'sent' | 'full' | 'gone' {
    let outcome: 'sent' | 'full' | 'gone' = 'gone';
    this.native?.send(bytes, 0, bytes.length, path, (error) => {
      outcome = !error ? 'sent' : error.errno === -constants.errno.EAGAIN ? 'full' : 'gone';
    });
    return outcome;
  }

  close(): void {
    const { native } = this;
    this.native = undefined;
    // The library is still using the socket when it calls us with a message.
    setImmediate(() => native?.close());
  }
}
