import { ARRAY_KINDS, liveAsArray } from './arrays.js';
import { CACHING_KINDS, liveWithCaching } from './caching.js';
import { INTEGRITY_MODES, liveWithIntegrity } from './integrity.js';

const each = (kinds, nameOf, live) =>
  kinds.map((kind) => [nameOf(kind), (seed, lives, counts) => live(seed, kind, lives, counts)]);

/** Each takes a seed, a number of crashes, and an object in which it counts what happened. */
export const TARGET_LIVES = Object.fromEntries([
  ...each(ARRAY_KINDS, String, liveAsArray),
  ...each(INTEGRITY_MODES, (mode) => `integrity ${mode}`, liveWithIntegrity),
  ...each(CACHING_KINDS, String, liveWithCaching),
]);
