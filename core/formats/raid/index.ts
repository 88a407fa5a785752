// What dm-raid and dm-mirror keep on disks: where data and parity lie, superblocks, bitmaps and logs.
export { type Bitmap, BITMAP_AT, bitmapBytes, encodeBitmap, readBitmap } from './bitmap.js';
export { CopyLayout, type Copy } from './copy-layout.js';
export { encodeLag, isLagOf, saysLag } from './mirror-lag.js';
export { encodeLog, LOG_BITS_AT, logBytes, MIRROR_LEASE, type MirrorLog, readLog } from './mirror-log.js';
export { recoverCells, weightedSum } from './parity.js';
export { PARITY_TYPES, ParityLayout, type Row } from './parity-layout.js';
export { decodePlace, encodePlace, holdsSame, type Place, WHOLE_COPY } from './place.js';
export {
  ARRAY_LEASE,
  encodeSuperblock,
  grainOf,
  readSuperblock,
  type Shape,
  type Superblock,
  summaryOf,
} from './superblock.js';
