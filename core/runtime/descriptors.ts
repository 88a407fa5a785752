// The budget of descriptors for a whole process. Whatever clients do, some stay free for paths, files and records.
import { readFileSync } from 'node:fs';

/** Commands may go further into the reserve than clients of data, so that a crowded daemon can be asked and stopped. */
export type ClientKind = 'data' | 'control';

const MAX_RESERVE = 1024;
const SHARE_OF_LIMIT: Record<ClientKind, number> = { data: 1 / 2, control: 1 / 4 };
const SHARE_OF_RESERVE: Record<ClientKind, number> = { data: 1, control: 1 / 2 };

const clients: Record<ClientKind, number> = { data: 0, control: 0 };
let lastLimit = Infinity;

/** It may be raised while the process runs. */
export function descriptorLimit(): number {
  try {
    const found = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'));
    lastLimit = Number(found?.[1] ?? Infinity);
  } catch {
    // There is no /proc, or no descriptor to read it with.
  }
  return lastLimit;
}

/**
 * Counts a client in, and returns the function that counts it out, or undefined if it must be turned away.
 * The kernel gives out the lowest free number, so `fd` shows that all below it are in use.
 */
export function admitClient(kind: ClientKind, fd = 0): (() => void) | undefined {
  const limit = descriptorLimit();
  const reserve = Math.min(MAX_RESERVE, limit / 4) * SHARE_OF_RESERVE[kind];
  if (fd >= limit - reserve || clients[kind] >= limit * SHARE_OF_LIMIT[kind]) return undefined;
  clients[kind]++;
  return () => void clients[kind]--;
}
