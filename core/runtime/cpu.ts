import { readFileSync } from 'node:fs';

/** The scheduler seldom moves a thread more often, and asking costs as much as a request. */
const FRESH_MS = 10;
/** Counted from the field after the program's name. */
const PROCESSOR_FIELD = 36;

let cpu = 0;
let askedAt = -Infinity;

/** The CPU on which the event loop runs; 0 where Linux does not tell. */
export function currentCpu(): number {
  if (performance.now() - askedAt < FRESH_MS) return cpu;
  askedAt = performance.now();
  try {
    const stat = readFileSync('/proc/thread-self/stat', 'latin1');
    cpu = Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[PROCESSOR_FIELD]) || 0;
  } catch {
    cpu = 0;
  }
  return cpu;
}
