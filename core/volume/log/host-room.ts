import { MiB } from '../../block/block-device.js';
import { coalesced } from '../../runtime/async.js';
import type { Log } from './log.js';

/** What new data leaves free: room to record discards, to move what is live in a few segments, and to checkpoint. */
const RESERVE_BYTES = 6 * MiB;
const LOOK_EVERY_BYTES = 32 * MiB;
/** Discards have garbage collected when less than this share of the reserve is left, once for each step of writing. */
const DISCARD_SHARE = 0.75;
const DISCARD_STEP_BYTES = MiB / 4;

/**
 * Keeps a volume in a sparse file from filling its host to the last byte. It gives space back only after a checkpoint,
 * which takes some.
 */
export class HostRoom {
  /** Set from a refusal until a look finds room again. */
  isShort = false;
  private free: number;
  private writtenAtLook = 0;
  private writtenAtRelief = 0;

  constructor(
    private readonly log: Log,
    private readonly checkpointBytes: () => number,
  ) {
    this.free = log.roomLeft ? 0 : Infinity;
  }

  /** Whether the last look leaves room for so many bytes, and for that share of the reserve. */
  allows(bytes: number, share: number): boolean {
    const written = this.log.counters.bytesWritten - this.writtenAtLook;
    if (written > LOOK_EVERY_BYTES) void this.look();
    if (this.free === Infinity) return true;
    const needed = bytes + this.log.unwrittenBytes + 2 * this.checkpointBytes() + share * RESERVE_BYTES;
    return this.free - written >= needed;
  }

  async allowsNow(bytes: number, share: number): Promise<boolean> {
    await this.log.drain();
    await this.look();
    return this.allows(bytes, share);
  }

  /** What a discard should wait for. It is never refused, but the records of many small ones would use up the reserve. */
  relieve(collect: () => Promise<unknown>): Promise<void> | undefined {
    const { counters } = this.log;
    if (counters.bytesWritten - this.writtenAtRelief < DISCARD_STEP_BYTES || this.allows(0, DISCARD_SHARE))
      return undefined;
    return this.allowsNow(0, DISCARD_SHARE).then(async (hasRoom) => {
      if (!hasRoom) await collect();
      this.writtenAtRelief = counters.bytesWritten;
    });
  }

  /** It never rejects. */
  readonly look = coalesced(async () => {
    const { bytesWritten } = this.log.counters;
    this.free = (await this.log.roomLeft?.()) ?? Infinity;
    this.writtenAtLook = bytesWritten;
    this.isShort &&= !this.allows(2 * MiB, 1);
  });
}
