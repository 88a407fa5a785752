// Who a peer is, in words for an operator.
import { readFileSync } from 'node:fs';
import { attempt } from './async.js';
import { type Peer, startOf } from './peer.js';

const MAX_NAMED = 8;
/** The id that `peerOf` gives a process. */
const PROCESS_ID = /^(\d{1,10})@(\d+)$/;

/** A server for the kernel goes by an id that it hands on, so its process is the one at the end of its `connection`. */
export type NamedPeer = Peer & {
  connection?: Peer | undefined;
  /** Set for the programs under "dmstack exec", and for our own commands. */
  isTool?: boolean;
};

/** A process of this host, or else an address. */
export type Client = { connections: number } & ({ pid: number; command?: string } | { address: string });

function clientWithId(id: string, connections: number): Client {
  const [, number, startedAt] = PROCESS_ID.exec(id) ?? [];
  if (number === undefined) return { address: id.replace(/^::ffff:(?=[\d.]+$)/, ''), connections };
  const pid = Number(number);
  // A child may have inherited the connection, and another process the number.
  const isAlive = startOf(pid) === Number(startedAt);
  const command = isAlive ? attempt(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trimEnd()) : undefined;
  return command ? { pid, command, connections } : { pid, connections };
}

/** Takes one peer for each connection. */
export function clientsAmong(peers: Iterable<NamedPeer>): Client[] {
  const counts = new Map<string, number>();
  for (const peer of peers) {
    const { id } = peer.connection ?? peer;
    counts.set(id, (counts.get(id) ?? 0) + 1);
  }
  return [...counts].map(([id, connections]) => clientWithId(id, connections));
}

function nameOf(client: Client): string {
  if ('address' in client) return client.address;
  return client.command === undefined ? `pid ${client.pid}` : `${client.command} (pid ${client.pid})`;
}

/** One line. A process chooses its own name, so that may hold anything. */
export function describeClients(clients: readonly Client[]): string {
  const names = [...new Set(clients.map(nameOf))];
  const rest = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '';
  return (names.slice(0, MAX_NAMED).join(', ') + rest).replace(/\p{C}/gu, '?');
}
