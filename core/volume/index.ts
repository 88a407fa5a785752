// A deduplicating, compressing, log-structured volume. docs/format.md has its layout.
//
// - After any crash, each block holds its last flushed content or a later write, whole. Recovery may itself crash.
// - Every read is checked against a checksum held by what points at it. Damage gives an error, never wrong bytes.
// - A segment is reused only after the checkpoint that freed it is durable. A deduplication hit pins its chunk.
// - Leftovers of an older volume, of an older lap or of a user's data are never replayed. A torn tail is told apart from damage.
// - A failed flush is never followed by a successful one that hides it.
// - A full volume keeps reading, and takes discards and the overwrites that need no more space than they free.
// - Packing frees a frame only after its successor has been unpacked and compared. A base is never a difference.
// - Names, sizes and snapshots of its disks lie in the volume, and each change to them is atomic.
export type { CompactStatus } from './cold/compactor.js';
export { type Changes, changesOf, type Run } from './disks/changes.js';
export { type DiskListing, listDisks } from './disks/listing.js';
export { blocksFor, type Plan } from './disks/plans.js';
export { applyStream, type SnapshotSource, streamOf } from './disks/sending.js';
export { type StreamHeader, StreamReader } from './disks/stream.js';
export type { Disk } from './maps/disk.js';
export { Estimate } from './estimate.js';
export { DEFAULT_WINDOW } from './maps/dedupe-index.js';
export { batchPacker } from './packing/batch-packer.js';
export {
  Codec,
  type Compression,
  defaultCodecs,
  describeCompression,
  packsLater,
  parseCompressionType,
} from './packing/codecs.js';
export { eraseSignatures, requireBlank, writeEmptyVolume } from './records/formatting.js';
export {
  BLOCK,
  MAX_PHYSICAL_BYTES,
  MAX_SEGMENTS,
  requireValidSizes,
  segmentBytesFor,
  type Sizes,
} from './records/layout.js';
export { findAgain } from './records/opening.js';
export { volumeIdentity } from './records/progress.js';
export { FEATURE_IMPORTING, findSuperblock, lastServedId } from './records/superblock.js';
export { checkVolume } from './repair/check.js';
export type { Losses, Report } from './repair/findings.js';
export { Scrub, type ScrubStatus } from './repair/scrub.js';
export { vdoCounters, type VolumeStatistics, volumeStatistics } from './statistics.js';
export { MAX_CACHE_BYTES, Volume, type VolumeOptions } from './volume.js';
export { RunBuilder } from './io/reads.js';
