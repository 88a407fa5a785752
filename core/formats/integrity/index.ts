// What dm-integrity keeps on a disk: a superblock, a journal or a bitmap in its place, and a tag for each block.
export { Geometry } from './geometry.js';
export { type Change, Journal } from './journal.js';
export {
  decodeSuperblock,
  encodeSuperblock,
  Flag,
  INTEGRITY_LEASE,
  SUPERBLOCK_BYTES,
  type Superblock,
} from './superblock.js';
export { Hash } from './hash.js';
