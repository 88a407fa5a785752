import { MiB } from '../../block/block-device.js';
import { HostRoom } from '../log/host-room.js';
import type { Log } from '../log/log.js';
import type { Maps } from './maps.js';
import type { Page } from './page-cache.js';
import { USAGE_BYTES_PER_SEGMENT } from './usage.js';

/** Live bytes may fill this much of the segments outside the reserve. The rest is the garbage that pays for collection. */
const MAX_FILL = 0.94;
/** With this much to spare, no step can get near a reserve, and its cost need not be worked out. */
const PLENTY_BYTES = 64 * MiB;
/** The most debt that a commit adds for each block, by rows and by pages that did not exist. */
const NEW_DEBT_PER_BLOCK = 1300;

export type Claimant = 'write' | 'overwrite' | 'collection' | 'discard';

/**
 * How far each kind of write may go past `capacity`, in reserves. Each can go on when the kinds before it no longer can,
 * so that a file system or a pool on a full volume can still record a deletion.
 */
const RESERVE_SHARES = { new: 0, 'over shared': 0.25, 'over unshared': 0.75, metadata: 1 } as const;
export type WriteKind = keyof typeof RESERVE_SHARES;

/**
 * Rations free segments so that a full volume cannot wedge. Room for the next checkpoint is always kept. Above that,
 * discards may use everything, the collector leaves a reserve for discards, and writes leave one for the collector too.
 */
export class Space {
  readonly host: HostRoom;

  constructor(
    private readonly log: Log,
    private readonly maps: Maps,
  ) {
    this.host = new HostRoom(log, () => maps.cache.debt);
  }

  /** Free segments that the next checkpoint will not need. */
  spare(extraDebt = 0): number {
    const { segments } = this.log;
    const debt = this.maps.cache.debt + extraDebt + segments.usedCount * USAGE_BYTES_PER_SEGMENT;
    return segments.freeCount - this.segmentsFor(debt * 1.125) - 2;
  }

  floorFor(claimant: Claimant): number {
    if (claimant === 'discard') return 0;
    const forDiscards = this.segmentsFor(MiB) + 1;
    if (claimant === 'collection') return forDiscards;
    return forDiscards + (claimant === 'write' ? this.collectorReserve : Math.floor(this.collectorReserve / 2));
  }

  get collectorReserve(): number {
    const { count } = this.log.segments;
    return Math.max(4, this.segmentsFor(3 * MiB), Math.min(Math.floor(count / 128), this.segmentsFor(256 * MiB)));
  }

  /** Whether `bytes` may be appended, and `pages` and `blocks` new rows changed. */
  allows(claimant: Claimant, bytes: number, pages: readonly Page[], blocks: number): boolean {
    const needed = this.floorFor(claimant) + this.segmentsFor(bytes * 2) + 1;
    if (this.spare(PLENTY_BYTES) >= needed) return true;
    return this.spare(this.maps.cache.debtOf(pages) + blocks * NEW_DEBT_PER_BLOCK) >= needed;
  }

  /** The most live bytes that new data may bring the volume to. */
  get capacity(): number {
    return this.comfortableBytes - this.reserveBytes / 2;
  }

  limitFor(kind: WriteKind): number {
    return this.capacity + RESERVE_SHARES[kind] * this.reserveBytes;
  }

  private get reserveBytes(): number {
    const { count, segmentBytes } = this.log.segments;
    return Math.min(512 * MiB, Math.max(2 * MiB, (count * segmentBytes) / 128));
  }

  private get comfortableBytes(): number {
    const { count, segmentBytes } = this.log.segments;
    const superblocksAndOpenSegments = 4 + 5;
    const oneCommitAndItsCheckpoint = this.segmentsFor(2 * MiB) + 4;
    return Math.floor(
      (count - superblocksAndOpenSegments - oneCommitAndItsCheckpoint - this.floorFor('write')) *
        segmentBytes *
        MAX_FILL,
    );
  }

  /** Metadata counts twice: it is rewritten whenever data moves. */
  get occupied(): number {
    return 2 * this.log.segments.liveBytes - this.maps.dataBytes;
  }

  get garbageSegments(): number {
    const { usedCount, liveBytes, segmentBytes } = this.log.segments;
    return usedCount - liveBytes / segmentBytes;
  }

  segmentsFor(bytes: number): number {
    return Math.ceil(bytes / this.log.segments.segmentBytes);
  }
}
