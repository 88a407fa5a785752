// The sizes that docs/format.md fixes.
import { GiB, KiB, MiB } from '../../block/block-device.js';
import { Damage, invalid } from '../../runtime/errors.js';

export const BLOCK = 4096;
export const MAX_GROUP_BLOCKS = 16;
export const MAX_LOGICAL_BLOCKS = 2 ** 40;
const MIN_PHYSICAL_BYTES = 64 * MiB;
export const MAX_PHYSICAL_BYTES = 2 ** 46;
export const MAX_SEGMENTS = 2 ** 20;
export const MAX_RECORD_BYTES = MiB;
/** The most blocks that change in one atomic step. */
export const MAX_COMMIT_BLOCKS = 256;
/** What a change to the nodes or the catalog of named disks counts for, where the journal is measured in blocks. */
export const BLOCKS_PER_DISK_ENTRY = 32;

export interface Sizes {
  logicalBlocks: number;
  physicalBlocks: number;
}

/** Small devices get small segments, since a few are always held in reserve. */
export function segmentBytesFor(physicalBytes: number): number {
  if (physicalBytes < GiB / 2) return 256 * KiB;
  return Math.min(64 * MiB, Math.max(MiB, 2 ** Math.ceil(Math.log2(physicalBytes / 65_536))));
}

export function requireValidSizes({ logicalBlocks, physicalBlocks }: Sizes, segmentBytes?: number): void {
  const physicalBytes = physicalBlocks * BLOCK;
  const limit = Math.min(MAX_PHYSICAL_BYTES, (segmentBytes ?? Infinity) * MAX_SEGMENTS);
  if (logicalBlocks > MAX_LOGICAL_BLOCKS) throw invalid('the logical size is over 4 PiB, which is the limit');
  if (physicalBytes < MIN_PHYSICAL_BYTES) {
    throw invalid(`a volume needs 64 MiB (16384 blocks) of storage, and this has ${physicalBlocks} blocks`);
  }
  if (physicalBytes > limit) throw invalid(`this volume can use at most ${limit / GiB} GiB of storage`);
}

export function damaged(what: string): Damage {
  return new Damage(`${what} is damaged; "dmstack vdo check --repair" lists what was lost`, 'EIO');
}
