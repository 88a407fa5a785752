// The metadata of a thin pool, in Linux's format. It needs no mapper, so the offline tools use it too.
//
// - A data block's reference count is the number of leaves that map it.
// - A mapping that is older than its device's last snapshot may be shared, so it is never written in place.
// - Checking and salvaging only read.
export { ThinCheck } from './check.js';
export { type DeviceEntry, type MappingRun, PoolContents, type PoolHeader, type PoolSink } from './contents.js';
export {
  dataBlockAt,
  encodeSuperblock,
  findSuperblock,
  isBlockSize,
  MAX_BLOCK_SECTORS,
  MAX_DEVICE_ID,
  MAX_TIME,
  MIN_BLOCK_SECTORS,
  NEEDS_CHECK,
  POOL_LEASE,
  SUPERBLOCK,
  type Superblock,
  timeAt,
  VERSION,
} from './format.js';
export { Refusal, ThinMetadata } from './metadata.js';
export { type Overrides, salvage, scan } from './salvage.js';
export { type Difference, differences, exclusiveBlocks } from './sharing.js';
export { MetadataWriter } from './writer.js';
