import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { native } from './native.js';

/** The field of /proc/PID/stat, counted from the one after the name. */
const START_TIME = 19;

/** Who is at the other end of a connection: a process of this host with the time at which it began, or else an address. */
export type Peer = { id: string; startedAt: number } | { id: string };

/** In ticks since the boot. Undefined if the process has gone, or is hidden from us. */
export function startOf(pid: number | 'self'): number | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    return Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[START_TIME]);
  } catch {
    return undefined;
  }
}

export function peerOf(fd: number | undefined, address: string | undefined): Peer {
  const pid = address === undefined && fd !== undefined ? native.now.peerPid(fd) : 0;
  const startedAt = pid > 0 ? startOf(pid) : undefined;
  return startedAt === undefined ? { id: address ?? 'this host' } : { id: `${pid}@${startedAt}`, startedAt };
}

/** For the id of a process that `peerOf` has found. */
export function hasEnded(id: string): boolean {
  const [pid, startedAt] = id.split('@').map(Number);
  return startOf(pid!) !== startedAt;
}

/** A name for this process that it can give a daemon, and hand on to a process that takes its place. */
export function newPeerId(): string {
  return `${randomBytes(8).toString('hex')}@${startOf('self') ?? 0}`;
}

export function peerWithId(id: string): Peer {
  return { id, startedAt: Number(id.split('@')[1]) || 0 };
}
