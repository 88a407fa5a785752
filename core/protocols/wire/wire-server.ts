import net from 'node:net';
import { admitClient, type ClientKind, descriptorLimit } from '../../runtime/descriptors.js';
import type { Logger } from '../../runtime/environment.js';
import { at, codeOf, messageOf } from '../../runtime/errors.js';
import { checkRawSockets, descriptorOf } from './raw-socket.js';
import { type Address, FramedSocket } from './framed-socket.js';

export const MAX_CONNECTIONS = 2048;

export function describeAddress(address: Address): string {
  return 'path' in address ? address.path : `${address.host}:${address.port}`;
}

/** Closes the socket, unless the process can spare its descriptor. Call the result when the client has gone. */
export function admit(socket: net.Socket, kind: ClientKind, log: Pick<Logger, 'warn'>): (() => void) | undefined {
  const leave = admitClient(kind, descriptorOf(socket));
  if (leave) return leave;
  socket.destroy();
  log.warn(`refused a client: the rest of the ${descriptorLimit()} descriptors are kept for disks; raise "ulimit -n"`);
  return undefined;
}

/** Accepts connections and gives each to `serve`. Whatever goes wrong in one ends that one only. */
export class FramedServer {
  private readonly listeners: net.Server[] = [];
  private readonly connections = new Map<FramedSocket, Promise<void>>();

  constructor(
    private readonly serve: (wire: FramedSocket) => Promise<void>,
    private readonly log: Logger,
    private readonly kind: ClientKind = 'data',
  ) {}

  /** Resolves with the address, whose port is the system's choice if 0 was asked for. */
  async listen(address: Address): Promise<Address> {
    await checkRawSockets();
    const listener = net.createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) => this.accept(socket));
    return new Promise((resolve, reject) => {
      listener.on('error', (error) => reject(at(`cannot listen on ${describeAddress(address)}`, error)));
      listener.listen(address, () => {
        this.listeners.push(listener);
        resolve('path' in address ? address : { ...address, port: (listener.address() as net.AddressInfo).port });
      });
    });
  }

  stopListening(): void {
    for (const listener of this.listeners.splice(0)) listener.close();
  }

  /** Drops every client, and resolves once their requests have ended. */
  async close(): Promise<void> {
    this.stopListening();
    for (const wire of this.connections.keys()) wire.destroy();
    await Promise.all(this.connections.values());
  }

  private accept(socket: net.Socket): void {
    if (this.connections.size >= MAX_CONNECTIONS) {
      socket.destroy();
      return this.log.warn(`refused a client: ${MAX_CONNECTIONS} connections are open, which is the limit`);
    }
    const leave = admit(socket, this.kind, this.log);
    if (!leave) return;
    const wire = FramedSocket.adopt(socket);
    const served = this.serve(wire)
      .catch((error: unknown) => {
        const level = codeOf(error) === 'EPROTO' ? 'warn' : 'debug';
        this.log[level](`dropped a client: ${messageOf(error)}`);
      })
      .finally(() => {
        this.connections.delete(wire);
        leave();
        wire.end();
        setTimeout(() => wire.destroy(), 1000).unref(); // It may never read our last words.
      });
    this.connections.set(wire, served);
  }
}
