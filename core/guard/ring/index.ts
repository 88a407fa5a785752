// The crash rings: what the next daemon must know if this one is killed.
//
// - A write is in its ring before it is acknowledged, and stays until a flush has covered it.
// - What a daemon leaves is removed only after the next has made up for it, or has noted the loss.
export type { CrashLosses } from './crash-losses.js';
export type { Label, Ring, RingEntry } from './ring.js';
export { type Leftover, Rings } from './rings.js';
export { type SavedPatch, State } from './slab.js';
export { MAX_RECORD_BYTES } from './slab-pool.js';
export { MemoryStore, type RingStore, type Segment } from './store.js';
