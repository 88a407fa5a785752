import type { Maps } from './maps/maps.js';
import { unpackedBytesOf } from './maps/packed.js';
import { describeCompression } from './packing/codecs.js';
import { BLOCK } from './records/layout.js';
import type { Volume } from './volume.js';

type Counters = Record<string, number>;

/** Counters under dm-vdo's names, where ours mean the same. */
export interface VdoCounters {
  dataBlocksUsed: number;
  overheadBlocksUsed: number;
  logicalBlocksUsed: number;
  physicalBlocks: number;
  logicalBlocks: number;
  blockMapCacheSize: number;
  blockSize: number;
  completeRecoveries: number;
  readOnlyRecoveries: number;
  mode: 'normal' | 'read-only';
  packer: Counters;
  blockMap: Counters;
  hashLock: Counters;
  errors: Counters;
  dedupeAdviceTimeouts: number;
  flushOut: number;
  biosIn: Counters;
  index: Counters;
}

/** What each method saves of the blocks that it has stored last. */
export interface Savings {
  deduplication: number;
  compression: number;
  packing: number;
  /** Less the retired bases that they keep alive. */
  differences: number;
}

/** What `dmstack vdo stats --json` prints. docs/volume.md explains each field. */
export interface VolumeStatistics extends VdoCounters {
  logicalBytes: number;
  logicalBytesUsed: number;
  physicalBytes: number;
  physicalBytesUsed: number;
  availableBytes: number;
  dataBytes: number;
  metadataBytes: number;
  garbageBytes: number;
  uniqueBlocks: number;
  savingPercent: number;
  savedBytes: Savings;
  packing: Counters;
  compression: string;
  indexState: string;
  indexWindow: number;
  readOnlyReason: string | null;
  checksumErrors: number;
  log: Counters;
}

export function vdoCounters(volume: Volume): VdoCounters {
  const { log, maps, space, health, checkpointer } = volume.state;
  const { timeouts, ...index } = volume.index.counters;
  const { noSpaceErrorCount, compressedFragmentsWritten } = volume.committer.counters;
  const dataBlocksUsed = Math.ceil(maps.dataBytes / BLOCK);
  // As in dm-vdo, whatever cannot hold new data counts as used.
  const availableBlocks = Math.max(0, Math.floor((space.capacity - space.occupied) / BLOCK));
  return {
    dataBlocksUsed,
    overheadBlocksUsed: Math.max(0, volume.sizes.physicalBlocks - availableBlocks - dataBlocksUsed),
    logicalBlocksUsed: maps.mappedBlocks,
    physicalBlocks: volume.sizes.physicalBlocks,
    logicalBlocks: volume.sizes.logicalBlocks,
    blockMapCacheSize: maps.cache.size,
    blockSize: BLOCK,
    completeRecoveries: checkpointer.superblock.recoveries,
    readOnlyRecoveries: checkpointer.superblock.repairs,
    mode: health.readOnlyBecause === undefined ? 'normal' : 'read-only',
    packer: { compressedFragmentsWritten },
    blockMap: {
      dirtyPages: maps.cache.dirtyCount,
      cleanPages: maps.cache.count - maps.cache.dirtyCount,
      ...maps.cache.counters,
    },
    hashLock: { ...volume.deduplicator.counters, currDedupeQueries: volume.deduplicator.locksHeld },
    errors: { noSpaceErrorCount, readOnlyErrorCount: health.refusedWrites },
    dedupeAdviceTimeouts: timeouts,
    flushOut: log.counters.flushes,
    biosIn: { ...volume.requests },
    index,
  };
}

function savingsOf(maps: Maps, logicalBytesUsed: number): Savings {
  const { packedChunks, packedBytes, differenceChunks, differenceBytes, retiredChunks, retiredBytes } = maps.packed;
  const saved = (chunks: number, bytes: number): number => Math.max(0, chunks * BLOCK - bytes);
  return {
    deduplication: Math.max(0, logicalBytesUsed - (maps.liveChunks - retiredChunks) * BLOCK),
    compression: saved(maps.unpackedChunks, unpackedBytesOf(maps)),
    packing: saved(packedChunks, packedBytes),
    differences: saved(differenceChunks, differenceBytes + retiredBytes),
  };
}

export function volumeStatistics(volume: Volume): VolumeStatistics {
  const { log, maps, space, health, frames, checkpointer } = volume.state;
  const disks = [...maps.catalog.byName.values()];
  const logicalBytesUsed = disks.reduce((sum, { mappedBlocks }) => sum + mappedBlocks, maps.mappedBlocks) * BLOCK;
  return {
    logicalBytes: volume.sizes.logicalBlocks * BLOCK,
    logicalBytesUsed,
    physicalBytes: volume.sizes.physicalBlocks * BLOCK,
    physicalBytesUsed: log.usedBytes,
    availableBytes: Math.max(0, space.capacity - space.occupied),
    dataBytes: maps.dataBytes,
    metadataBytes: Math.max(0, log.segments.liveBytes - maps.dataBytes),
    garbageBytes: Math.max(0, log.usedBytes - log.segments.liveBytes),
    uniqueBlocks: maps.liveChunks - maps.packed.retiredChunks,
    savingPercent: logicalBytesUsed === 0 ? 0 : Math.max(0, Math.floor(100 * (1 - log.usedBytes / logicalBytesUsed))),
    savedBytes: savingsOf(maps, logicalBytesUsed),
    packing: { unpackedChunks: maps.unpackedChunks, ...maps.packed, ...volume.compactor.counters },
    compression: describeCompression(volume.compression),
    indexState: volume.index.state,
    indexWindow: volume.index.window,
    readOnlyReason: health.readOnlyBecause ?? null,
    checksumErrors: frames.checksumErrors,
    log: {
      ...log.counters,
      ...volume.collector.counters,
      ...volume.readAhead.counters,
      ...volume.relayout.counters,
      checkpoints: checkpointer.count,
      freeSegments: log.segments.freeCount,
    },
    ...vdoCounters(volume),
  };
}
