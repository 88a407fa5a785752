import net from 'node:net';
import { at, codeOf, StackError } from '../../../core/runtime/errors.js';

/** A function is asked for each connection. */
export type SocketPath = string | (() => string);

export function presentPath(path: SocketPath): string {
  return typeof path === 'string' ? path : path();
}

export function daemonUnreachable(socket: string, error: unknown): StackError {
  if (!['ENOENT', 'ECONNREFUSED'].includes(codeOf(error))) return at(socket, error);
  return new StackError(
    'ECONNREFUSED',
    `no daemon is listening on ${socket}; start "dmstack daemon" or "dmstack up", or name its folder with --dir`,
  );
}

/**
 * Sends requests to a daemon's stream socket. Each request in flight has a connection to itself, so one that waits
 * holds up no other, and an idle connection never keeps the process alive.
 */
export class SocketChannel {
  private readonly idle = new Set<net.Socket>();

  /** `lengthOf` tells from the first `headerBytes` of an answer how many more follow. `signal` ends every request. */
  constructor(
    private readonly path: SocketPath,
    private readonly headerBytes: number,
    private readonly lengthOf: (header: Buffer) => number,
    private readonly signal?: AbortSignal,
  ) {}

  exchange(request: Buffer): Promise<Buffer> {
    const socket = this.idle.values().next().value ?? this.connect();
    this.idle.delete(socket);
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = [];
      let received = 0;
      let expected = Infinity;
      const onData = (chunk: Buffer): void => {
        chunks.push(chunk);
        received += chunk.length;
        try {
          if (expected === Infinity && received >= this.headerBytes)
            expected = this.headerBytes + this.lengthOf(Buffer.concat(chunks));
        } catch (error) {
          socket.destroy(error as Error);
        }
        if (received < expected) return;
        this.idle.add(socket.off('data', onData).off('error', onError).off('close', onClose).unref());
        resolve(Buffer.concat(chunks));
      };
      const onError = (error: Error): void => reject(daemonUnreachable(presentPath(this.path), error));
      const onClose = (): void => reject(new StackError('ECONNRESET', 'the daemon went away before it answered'));
      socket.ref().on('data', onData).on('error', onError).on('close', onClose).write(request);
    });
  }

  close(): void {
    for (const socket of this.idle) socket.destroy();
  }

  private connect(): net.Socket {
    const socket = net.connect({ path: presentPath(this.path), signal: this.signal });
    const forget = (): void => void this.idle.delete(socket);
    return socket.on('error', forget).on('end', forget).on('close', forget);
  }
}
