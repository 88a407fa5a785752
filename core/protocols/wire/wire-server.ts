import { rmSync } from 'node:fs';
import net from 'node:net';
import { attempt } from '../../runtime/async.js';
import { admitClient, type ClientKind, descriptorLimit } from '../../runtime/descriptors.js';
import type { Logger } from '../../runtime/environment.js';
import { at, codeOf, messageOf } from '../../runtime/errors.js';
import { type CarriedClient, Conversation } from './conversation.js';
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

/** What a server hands on at a restart. */
export interface CarriedServer<State = unknown> {
  /** The socket that listens. */
  fd: number | undefined;
  clients: CarriedClient<State>[];
}

/** Accepts connections and gives each to `serve`. Whatever goes wrong in one ends that one only. */
export class FramedServer<State = unknown> {
  private readonly listeners: net.Server[] = [];
  private readonly connections = new Map<Conversation<State>, Promise<void>>();
  /** Node deletes only the files that it has made. */
  private inheritedFile: string | undefined;
  private isHeld = false;

  constructor(
    private readonly serve: (conversation: Conversation<State>) => Promise<void>,
    private readonly log: Logger,
    private readonly kind: ClientKind = 'data',
  ) {}

  /** Resolves with the address, whose port is the system's choice if 0 was asked for. `fd` listens there already. */
  async listen(address: Address, fd?: number): Promise<Address> {
    await checkRawSockets();
    const listener = net.createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) => this.accept(socket));
    return new Promise((resolve, reject) => {
      listener.on('error', (error) => reject(at(`cannot listen on ${describeAddress(address)}`, error)));
      listener.listen(fd === undefined ? address : { fd }, () => {
        this.listeners.push(listener);
        if (fd !== undefined && 'path' in address) this.inheritedFile = address.path;
        resolve('path' in address ? address : { ...address, port: (listener.address() as net.AddressInfo).port });
      });
    });
  }

  stopListening(): void {
    for (const listener of this.listeners.splice(0)) listener.close();
    const { inheritedFile } = this;
    this.inheritedFile = undefined;
    if (inheritedFile !== undefined) attempt(() => rmSync(inheritedFile));
  }

  get isBusy(): boolean {
    return [...this.connections.keys()].some((conversation) => conversation.progress().isBusy);
  }

  /** Why some clients cannot cross a restart. */
  obstacles(): string[] {
    return [...this.connections.keys()].flatMap((conversation) => conversation.progress().obstacle ?? []);
  }

  /** No client begins anything until `release`. New ones are still accepted. */
  hold(): void {
    this.isHeld = true;
    for (const { wire } of this.connections.keys()) wire.hold();
  }

  release(): void {
    this.isHeld = false;
    for (const { wire } of this.connections.keys()) wire.release();
  }

  /** Call while it is held, and as the last thing that the process does. */
  carry(): CarriedServer<State> {
    const [listener] = this.listeners;
    const clients = [...this.connections.keys()].flatMap((conversation) => conversation.carry() ?? []);
    return { fd: listener && descriptorOf(listener), clients };
  }

  /** It empties the list, so that their bytes are freed once they have been read. */
  async resume(clients: CarriedClient<State>[]): Promise<void> {
    await checkRawSockets();
    for (const client of clients.splice(0))
      this.converse(new Conversation(FramedSocket.resume(client), client.state), admitClient(this.kind));
  }

  /** Drops every client, and resolves once their requests have ended. */
  async close(): Promise<void> {
    this.stopListening();
    for (const { wire } of this.connections.keys()) wire.destroy();
    await Promise.all(this.connections.values());
  }

  private accept(socket: net.Socket): void {
    if (this.connections.size >= MAX_CONNECTIONS) {
      socket.destroy();
      return this.log.warn(`refused a client: ${MAX_CONNECTIONS} connections are open, which is the limit`);
    }
    const leave = admit(socket, this.kind, this.log);
    if (leave) this.converse(new Conversation<State>(FramedSocket.adopt(socket)), leave);
  }

  private converse(conversation: Conversation<State>, leave: (() => void) | undefined): void {
    const { wire } = conversation;
    if (this.isHeld) wire.hold();
    const served = this.serve(conversation)
      .catch((error: unknown) => {
        const level = codeOf(error) === 'EPROTO' ? 'warn' : 'debug';
        this.log[level](`dropped a client: ${messageOf(error)}`);
      })
      .finally(() => {
        this.connections.delete(conversation);
        leave?.();
        wire.end();
        setTimeout(() => wire.destroy(), 1000).unref(); // It may never read our last words.
      });
    this.connections.set(conversation, served);
  }
}
