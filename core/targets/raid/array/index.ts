// What `raid` and `mirror` share: members that fail and return, and the work that makes them agree again.
//
// - A member serves a range only if it has every acknowledged write to it.
// - A member is left out only if the others are enough and have flushed. Otherwise its failed writes wait in memory.
// - A flush succeeds only once the metadata says who is behind.
// - Where a crash may have left a row half written, its parity is never used.
export { RedundantArray, type ArrayMetadata } from './array.js';
export { ArrayFacts, type Slot, type Standing } from './array-facts.js';
export { Copies } from './copies.js';
export { type Doing, Member } from './member.js';
export { ParityRows } from './parity-rows.js';
export type { Faults } from './member-set.js';
export type { Settings } from './settings.js';
export { ArrayState, type Found } from './state.js';
