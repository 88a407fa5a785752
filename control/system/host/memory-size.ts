import { totalmem } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import { MIN_MEMORY_BYTES, type Stack } from '../../../conf/stack-ini.js';
import { DEFAULT_MEMORY_BYTES, PART_OF_BUDGET } from '../../../core/runtime/memory.js';
import { MiB } from '../../../core/runtime/units.js';

/** Node, its heap and its garbage. */
const OUTSIDE_BUDGET_BYTES = 160 * MiB;
/** The rest is for what overshoots, and for the page cache, which a container pays for too. */
const SHARE_OF_ROOM = 0.7;
const WINDOW_PER_INDEX_BYTE = 512;

/** That of the container or the service, if it has a limit. */
function hostBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

/** On a large host V8 lets the heap grow to four times what is alive, and that garbage lies outside the budget. */
export function limitGarbage(): void {
  setFlagsFromString('--heap-growing-percent=100');
}

/** The size of the budget. By default it has room for what other settings ask for, as far as the host has. */
export function memorySizeFor({ memoryBytes, volumes, replayBytes }: Stack, available = hostBytes()): number {
  if (memoryBytes !== undefined) return memoryBytes;
  const indexBytes = volumes.reduce((sum, { index_window = 0 }) => sum + index_window / WINDOW_PER_INDEX_BYTE, 0);
  const wanted = Math.max(DEFAULT_MEMORY_BYTES, indexBytes / PART_OF_BUDGET, replayBytes / PART_OF_BUDGET);
  const possible = Math.floor((available - OUTSIDE_BUDGET_BYTES) * SHARE_OF_ROOM);
  return Math.max(MIN_MEMORY_BYTES, Math.min(wanted, possible));
}
