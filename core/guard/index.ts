// The write guard, of which each disk that is reached through paths has one, and the crash rings.
//
// - A flush covers every write that was acknowledged before it, on any path. What the disk may have lost is written again
//   first, or else counted as a loss.
// - A write that was given up on never stays on top of newer data, and no reader sees it there.
// - A remembered write is sent again only while its range is still ours. After a gap, the disk is looked at first.
// - Nothing is sent again for a client that has gone, and nothing for an owner whose lease another writer has touched.
// - All of that outlives the daemon, in the ring.
export { guardedIo } from './guarded-io.js';
export { Guards, type GuardShare } from './guards.js';
export { diskOfMap, diskOfWwid } from './names.js';
export {
  type Label,
  type Leftover,
  MAX_RECORD_BYTES,
  MemoryStore,
  type Ring,
  type RingEntry,
  Rings,
  type RingStore,
  type Segment,
  State,
} from './ring/index.js';
export type { Route } from './route.js';
export { isFrom, readableParts, runsOf } from './sectors.js';
export type { WriteGuard } from './write-guard.js';
