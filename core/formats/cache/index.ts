// The metadata of dm-cache: which block of the origin each slot of the fast device holds.
//
// - Dirty bits and hints are right only after a clean shutdown. After any other, every mapped slot counts as dirty,
//   unless a note of ours says that the origin has all.
export { checkCache, type CheckOptions } from './check.js';
export {
  CacheContents,
  MAX_SLOTS,
  NONE,
  packMapping,
  readContents,
  requireFewSlots,
  writeContents,
} from './contents.js';
export {
  CACHE_FORMAT,
  type CacheField,
  type CacheSuperblock,
  Flag,
  hasCrashedClean,
  isBlockSize,
  MAPPING_BYTES,
  Note,
} from './superblock.js';
export { landmarksIn, landmarksNeeded, landmarksOnFast, notTheFastDevice, putLandmarks } from './fast-landmarks.js';
