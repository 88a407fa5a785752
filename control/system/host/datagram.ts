// Unix datagram sockets: the addon's, or else those of `unix-dgram`, which knows no abstract addresses.
import type { EventEmitter } from 'node:events';
import { closeSync } from 'node:fs';
import { ignore } from '../../../core/runtime/async.js';
import type { DatagramCalls } from '../../../core/runtime/datagram-calls.js';
import { EAGAIN, EIO } from '../../../core/runtime/disk-calls.js';
import { codeOfErrno, ERRNO, StackError } from '../../../core/runtime/errors.js';
import { datagramCalls } from '../../../core/runtime/native.js';
import { optional } from '../../../core/runtime/optional.js';
import { buildFix } from './build-tools.js';

const MAX_DATAGRAM_BYTES = 65_536;
const SENDER_BYTES = 128;

type OnMessage = (bytes: Buffer, sender: string | undefined) => void;

/** A negative result is an errno. */
interface RawSocket {
  /** Only the addon's have these. */
  readonly fd?: number;
  setReceiving?(isOn: boolean): number;
  bind(address: string): number;
  send(bytes: Buffer, address: string): number;
  close(): void;
}

interface LibrarySocket extends EventEmitter {
  bind(path: string): void;
  send(bytes: Buffer, offset: number, length: number, path: string, done: (error?: { errno?: number }) => void): void;
  close(): void;
}

interface Library {
  createSocket(type: string): LibrarySocket;
}

const library = datagramCalls ? undefined : optional<Library>('unix-dgram');

export function hasDatagrams(): boolean {
  return (datagramCalls ?? library) !== undefined;
}

function failure(what: string, result: number): StackError {
  const code = codeOfErrno(-result);
  return new StackError(code, `cannot ${what}: ${ERRNO[code][1]}`);
}

/** An abstract name may be any bytes. */
function bytesOf(address: string): Buffer {
  return Buffer.from(address, address.startsWith('\0') ? 'latin1' : 'utf8');
}

function openOnAddon(calls: DatagramCalls, onMessage: OnMessage, fd = calls.now.datagramOpen()): RawSocket {
  if (fd < 0) throw failure('make a datagram socket', fd);
  let watch = 0;
  const receive = (into: Buffer, sender: Buffer): void => {
    const count = calls.now.datagramReceive(fd, into, sender);
    if (count < 0) return;
    const address = sender.toString(sender[1] === 0 ? 'latin1' : 'utf8', 1, 1 + sender[0]!);
    onMessage(Buffer.from(into.subarray(0, count)), address || undefined);
    into.fill(0, 0, count); // A table may hold a key.
  };
  const setReceiving = (isOn: boolean): number => {
    if (watch > 0) calls.stopWatching(watch);
    if (!isOn) return (watch = 0);
    const into = Buffer.allocUnsafeSlow(MAX_DATAGRAM_BYTES);
    const sender = Buffer.alloc(SENDER_BYTES);
    return (watch = calls.watchReadable(fd, () => receive(into, sender)));
  };
  return {
    fd,
    setReceiving,
    bind(address) {
      const result = calls.now.datagramBind(fd, bytesOf(address));
      return result < 0 ? result : setReceiving(true);
    },
    send: (bytes, address) => calls.now.datagramSend(fd, bytes, bytesOf(address)),
    close() {
      setReceiving(false);
      closeSync(fd);
    },
  };
}

function openOnLibrary(found: Library, onMessage: OnMessage): RawSocket {
  const socket = found.createSocket('unix_dgram');
  socket.on(
    'message',
    (bytes: Buffer | null, { path }: { path: string | null }) => bytes && onMessage(bytes, path ?? undefined),
  );
  return {
    bind(address) {
      let result = 0;
      socket.on('error', ({ errno }: { errno: number }) => (result = errno)).bind(address);
      return result;
    },
    send(bytes, address) {
      let result = 0;
      socket.send(bytes, 0, bytes.length, address, (error) => (result = error ? (error.errno ?? -EIO) : 0));
      return result;
    },
    // The library is still using the socket when it calls us with a message.
    close: () => void setImmediate(() => socket.close()),
  };
}

/** A Unix datagram socket. No call blocks. An address that begins with a NUL is abstract. */
export class DatagramSocket {
  private raw: RawSocket | undefined;

  /** `fd` is one that is bound already. */
  constructor(onMessage: OnMessage = ignore, fd?: number) {
    if (datagramCalls) this.raw = openOnAddon(datagramCalls, onMessage, fd);
    else if (library) this.raw = openOnLibrary(library, onMessage);
    else throw new StackError('ENOTSUP', `events need the native addon; ${buildFix()}`);
  }

  get fd(): number | undefined {
    return this.raw?.fd;
  }

  /** Datagrams wait in the kernel while it is off. */
  setReceiving(isOn: boolean): void {
    this.raw?.setReceiving?.(isOn);
  }

  bind(path: string): this {
    const result = this.raw!.bind(path);
    if (result >= 0) return this;
    this.close();
    throw failure(`listen on ${path}`, result);
  }

  send(bytes: Buffer, path: string): 'sent' | 'full' | 'gone' {
    const result = this.raw?.send(bytes, path) ?? -EIO;
    if (result >= 0) return 'sent';
    return result === -EAGAIN ? 'full' : 'gone';
  }

  close(): void {
    this.raw?.close();
    this.raw = undefined;
  }
}
