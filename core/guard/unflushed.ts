import { MiB, type PathDevice } from '../block/block-device.js';
import { clip, overlaps, Overlay, type Patch, type Range } from '../block/overlay.js';
import { type Ring, type RingEntry, State } from './ring/index.js';

/** What a write counts for besides its data, so that zero writes are bounded too. */
const WRITE_BYTES = 256;
const PAST_BYTES = 4 * MiB;

/** Content that the disk may lack. */
export interface Debt extends Patch {
  /** Its writer has gone, so it is looked for and never sent again. */
  readonly isOrphan?: boolean;
  /** An earlier daemon acknowledged it. */
  readonly isInherited?: boolean;
}

interface Write extends Range {
  readonly entry: RingEntry;
  readonly bytes: number;
  readonly sequence: number;
  /** Unset if it is inherited, and has not been seen through any path. */
  readonly device: PathDevice | undefined;
  isOrphan: boolean;
}

/** The writes that were acknowledged and not yet flushed, in the order of their acknowledgement. Their bytes lie in the ring. */
export class UnflushedWrites {
  bytes = 0;
  private readonly writes: Write[] = [];
  /** The last that were flushed. They show what a lost cache would lay bare. */
  private readonly past: Write[] = [];
  private pastBytes = 0;

  constructor(private readonly ring: Ring) {}

  add(entry: RingEntry, sequence: number, device: PathDevice | undefined, patch: Debt): void {
    const { start, end, data, isOrphan = false } = patch;
    const bytes = WRITE_BYTES + (data?.length ?? 0);
    this.writes.push({ start, end, entry, bytes, sequence, device, isOrphan });
    this.bytes += bytes;
  }

  dropThrough(sequence: number): void {
    const firstKept = this.writes.findIndex((write) => write.sequence > sequence);
    const flushed = this.writes.splice(0, firstKept < 0 ? Infinity : firstKept);
    let bytes = 0;
    for (const write of flushed) bytes += write.bytes;
    this.bytes -= bytes;
    // Oldest first, since a kill in between must not leave an older write without the newer ones.
    for (const { entry } of flushed) entry.mark(State.PAST);
    for (const write of flushed) this.past.push(write);
    this.pastBytes += bytes;
    if (this.pastBytes > 2 * PAST_BYTES) this.trimPast(PAST_BYTES);
  }

  forgetPast(): void {
    this.trimPast(0);
  }

  orphan(range: Range): void {
    for (const write of this.writes) write.isOrphan ||= overlaps(write, range);
  }

  /** All that was lately written to the range. Valid until the caller waits. */
  versionsOf(range: Range): Patch[] {
    return [...this.past, ...this.writes].filter((write) => overlaps(write, range)).map(({ entry }) => entry.patch);
  }

  /** The newest content of every range that was written through `device` after `sequence`. */
  writtenThrough(device: PathDevice | undefined, sequence: number): Debt[] {
    const newest = new Overlay<Debt>();
    for (const write of this.writes) {
      const isWanted = write.device === device && write.sequence > sequence;
      const covered = isWanted ? [write] : newest.within(write);
      for (const range of covered) newest.put(clip({ ...write.entry.patch, isOrphan: write.isOrphan }, range));
    }
    // Out of the ring, which a flush recycles. One allocation, because requests wait for this.
    const bytes = Buffer.allocUnsafeSlow(newest.bytes);
    let used = 0;
    return newest.first(Infinity).map(({ start, end, content, data, isOrphan }) => {
      if (data) bytes.set(data, used);
      return { start, end, content, isOrphan, data: data && bytes.subarray(used, (used += data.length)) };
    });
  }

  private trimPast(keptBytes: number): void {
    let count = 0;
    for (; this.pastBytes > keptBytes; count++) {
      const { entry, bytes } = this.past[count]!;
      this.ring.release(entry);
      this.pastBytes -= bytes;
    }
    this.past.splice(0, count);
  }
}
