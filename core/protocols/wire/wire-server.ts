import net from 'node:net';
import type { Logger } from '../../runtime/environment.js';
import { at, codeOf, messageOf } from '../../runtime/errors.js';
import { checkRawSockets } from './raw-socket.js';
import { type Address, Wire } from './wire.js';

export const MAX_CONNECTIONS = 2048;

export function describeAddress(address: Address): string {
  return 'path' in address ? address.path : `${address.host}:${address.port}`;
}

/** Accepts connections and gives each to `serve`. Whatever goes wrong in one ends that one only. */
export class WireServer {
  private readonly listeners: net.Server[] = [];
  private readonly connections = new Map<Wire, Promise<void>>();

  constructor(
    private readonly serve: (wire: Wire) => Promise<void>,
    private readonly log: Logger,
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
    const wire = Wire.adopt(socket);
    const served = this.serve(wire)
      .catch((error: unknown) => {
        const level = codeOf(error) === 'EPROTO' ? 'warn' : 'debug';
        this.log[level](`dropped a client: ${messageOf(error)}`);
      })
      .finally(() => {
        this.connections.delete(wire);
        wire.end();
        setTimeout(() => wire.destroy(), 1000).unref(); // It may never read our last words.
      });
    this.connections.set(wire, served);
  }
}
