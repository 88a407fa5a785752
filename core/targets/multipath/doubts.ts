import { MiB } from '../../block/block-device.js';
import type { RangeLock } from '../../block/range-lock.js';
import type { Clock, Timer } from '../../runtime/environment.js';
import { clip, overlaps, Overlay, type Piece, type Range, withOwnBytes } from './overlay.js';

const MAX_SHIELDED_BYTES = 256 * MiB;
const FIRST_REPAIR_MS = 1000;
const LONGEST_REPAIR_MS = 3_600_000;

/**
 * The ranges on which a write that was given up on may still land, and the newest content of each.
 * That content is handed to `repair` once the late write is over. Because that may never be known, it is also handed over
 * at growing intervals before.
 */
export class Doubts {
  readonly ranges = new Set<Range>();
  readonly shielded = new Overlay();
  private timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly order: RangeLock,
    private readonly repair: (pieces: readonly Piece[]) => void,
  ) {}

  hasRoomFor(range: Range): boolean {
    if (this.shielded.bytes <= MAX_SHIELDED_BYTES || this.shielded.within(range).length > 0) return true;
    return ![...this.ranges].some((doubt) => overlaps(doubt, range));
  }

  /** Call once a write is acknowledged. */
  shield(piece: Piece): void {
    for (const doubt of this.ranges) if (overlaps(doubt, piece)) this.shielded.put(withOwnBytes(clip(piece, doubt)));
  }

  add({ start, end }: Range, settled: Promise<void>): void {
    const doubt = { start, end };
    this.ranges.add(doubt);
    this.repairAfter(FIRST_REPAIR_MS);
    void settled.then(async () => {
      // A write in flight may have landed before the late one. Let it finish, so that it is shielded too.
      await this.order.whenFree(start, end);
      const newest = this.shielded.within(doubt);
      this.ranges.delete(doubt);
      this.shielded.erase(doubt);
      for (const piece of newest) this.shield(piece);
      if (this.ranges.size === 0) this.stop();
      this.repair(newest);
    });
  }

  repairNow(): void {
    this.repair(this.shielded.first(Infinity));
  }

  stop(): void {
    this.timer?.cancel();
  }

  private repairAfter(milliseconds: number): void {
    this.stop();
    this.timer = this.clock.after(milliseconds, () => {
      this.repairAfter(Math.min(LONGEST_REPAIR_MS, 2 * milliseconds));
      this.repairNow();
    });
  }
}
