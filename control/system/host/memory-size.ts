import { totalmem } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import { MIN_MEMORY_BYTES, type Stack } from '../../../conf/stack-ini.js';
import { DEFAULT_MEMORY_BYTES, PART_OF_BUDGET } from '../../../core/runtime/memory.js';
import { native } from '../../../core/runtime/native.js';
import { MiB } from '../../../core/runtime/units.js';
import { cgroupMemoryLimit } from './cgroup.js';

/** Node, its heap and its garbage. */
const OUTSIDE_BUDGET_BYTES = 160 * MiB;
/** The rest is for what overshoots, and for the page cache, which a container pays for too. */
const SHARE_OF_ROOM = 0.7;
const WINDOW_PER_INDEX_BYTE = 512;
/** A process that is this far above its budget holds more than Node needs. */
const SLACK_BYTES = 80 * MiB;
const TRIM_MS = 250;

/** That of the container or the service, if it has a limit. */
function hostBytes(): number {
  return Math.min(totalmem(), cgroupMemoryLimit());
}

/**
 * Garbage lies outside the budget. On a large host V8 lets the heap grow to four times what is alive, and malloc keeps
 * what is freed. Getting that back costs page faults, so it is done only while the process is large.
 */
export function limitGarbage(budgetBytes: () => number): void {
  setFlagsFromString('--heap-growing-percent=100');
  setInterval(() => {
    if (process.memoryUsage.rss() > budgetBytes() + SLACK_BYTES) void native.onThread.trimHeap();
  }, TRIM_MS).unref();
}

/** The size of the budget. By default it has room for what other settings ask for, as far as the host has. */
export function memorySizeFor({ memoryBytes, volumes, replayBytes }: Stack, available = hostBytes()): number {
  if (memoryBytes !== undefined) return memoryBytes;
  const indexBytes = volumes.reduce((sum, { index_window = 0 }) => sum + index_window / WINDOW_PER_INDEX_BYTE, 0);
  const wanted = Math.max(DEFAULT_MEMORY_BYTES, indexBytes / PART_OF_BUDGET, replayBytes / PART_OF_BUDGET);
  const possible = Math.floor((available - OUTSIDE_BUDGET_BYTES) * SHARE_OF_ROOM);
  return Math.max(MIN_MEMORY_BYTES, Math.min(wanted, possible));
}
