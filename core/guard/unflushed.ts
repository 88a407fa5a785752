import { MiB, type PathDevice } from '../block/block-device.js';
import { clip, overlaps, Overlay, type Patch, type Range } from '../block/overlay.js';
import type { Environment } from '../runtime/environment.js';
import { memoryOf, type Share } from '../runtime/memory.js';
import { type Ring, type RingEntry, State } from './ring/index.js';

/** What a write counts for besides its data, so that zero writes are bounded too. */
const WRITE_BYTES = 256;
const PAST_BYTES = 4 * MiB;
const LEAST_PAST_BYTES = MiB / 4;
const LEAST_WINDOW_BYTES = MiB;

/** Content that the disk may lack. */
export interface Debt extends Patch {
  /** Its writer has gone, so it is looked for and never sent again. */
  readonly isOrphan?: boolean;
  /** An earlier daemon acknowledged it. */
  readonly isInherited?: boolean;
}

/** What we have sent to a range. */
interface Version extends Range {
  readonly entry: RingEntry;
  readonly bytes: number;
}

interface Write extends Version {
  readonly sequence: number;
  /** Unset if it is inherited, and has not been seen through any path. */
  readonly device: PathDevice | undefined;
  isOrphan: boolean;
  /** Its path may have lost it, so it has become a debt. */
  isOwed: boolean;
}

function bytesOf({ data }: Patch): number {
  return WRITE_BYTES + (data?.length ?? 0);
}

/** The writes that were acknowledged and not yet flushed, in the order of their acknowledgement. Their bytes lie in the ring. */
export class UnflushedWrites {
  bytes = 0;
  private writes: Write[] = [];
  private hasOwed = false;
  /** The last that were flushed, or that failed. They show what else of ours the disk may hold. */
  private readonly past: Version[] = [];
  private pastBytes = 0;
  private readonly window: Share;
  private readonly pastShare: Share;

  constructor(
    private readonly ring: Ring,
    host: Pick<Environment, 'memory'>,
  ) {
    const { budget } = memoryOf(host);
    this.window = budget.share({ kind: 'writes', least: LEAST_WINDOW_BYTES, most: 0 });
    this.pastShare = budget.share({
      kind: 'writes',
      least: 2 * LEAST_PAST_BYTES,
      most: 2 * PAST_BYTES,
      shrink: () => this.trimPast(this.pastShare.limit),
    });
  }

  /** How much of a window of that size the budget allows. */
  limitFor(windowBytes: number): number {
    this.window.most = windowBytes;
    return this.window.limit;
  }

  /** What is unflushed stays in the ring. */
  close(): void {
    this.forgetPast();
    this.window.close();
    this.pastShare.close();
  }

  add(entry: RingEntry, sequence: number, device: PathDevice | undefined, patch: Debt): void {
    const { start, end, isOrphan = false } = patch;
    const bytes = bytesOf(patch);
    this.writes.push({ start, end, entry, bytes, sequence, device, isOrphan, isOwed: false });
    this.bytes += bytes;
    this.window.use(this.bytes);
  }

  /** A write that failed may have landed on an unflushed one, and must not pass for another host's. This takes the entry over. */
  addFailed(entry: RingEntry, patch: Patch): void {
    if (!this.writes.some((write) => overlaps(write, patch))) return this.ring.release(entry);
    this.remember([{ start: patch.start, end: patch.end, entry, bytes: bytesOf(patch) }]);
  }

  dropThrough(sequence: number): void {
    const firstKept = this.writes.findIndex((write) => write.sequence > sequence);
    this.retire(this.writes.splice(0, firstKept < 0 ? Infinity : firstKept));
  }

  /** Call once nothing is owed. A disk that refuses every flush would otherwise cost one more copy of them each time. */
  dropRepaid(): void {
    if (!this.hasOwed) return;
    this.hasOwed = false;
    const repaid = this.writes.filter(({ isOwed }) => isOwed);
    this.writes = this.writes.filter(({ isOwed }) => !isOwed);
    this.retire(repaid);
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

  /** The newest content of every range that was written through `device` after `sequence`. It is owed from now on. */
  writtenThrough(device: PathDevice | undefined, sequence: number): Debt[] {
    return this.owe((write) => write.device === device && write.sequence > sequence);
  }

  /** The same for every path, without what has been owed before. */
  writtenThroughAny(): Debt[] {
    return this.owe(({ isOwed }) => !isOwed);
  }

  private owe(isLost: (write: Write) => boolean): Debt[] {
    const newest = new Overlay<Debt>();
    for (const write of this.writes) {
      const isWanted = isLost(write);
      write.isOwed ||= isWanted;
      this.hasOwed ||= isWanted;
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

  private retire(writes: readonly Write[]): void {
    for (const { bytes } of writes) this.bytes -= bytes;
    this.window.use(this.bytes);
    this.remember(writes);
  }

  private remember(versions: readonly Version[]): void {
    // Oldest first, since a kill in between must not leave an older write without the newer ones.
    for (const version of versions) {
      version.entry.mark(State.PAST);
      this.past.push(version);
      this.pastBytes += version.bytes;
    }
    const { limit } = this.pastShare;
    if (this.pastBytes > limit) this.trimPast(limit / 2);
    else this.pastShare.use(this.pastBytes);
  }

  private trimPast(keptBytes: number): void {
    let count = 0;
    for (; this.pastBytes > keptBytes; count++) {
      const { entry, bytes } = this.past[count]!;
      this.ring.release(entry);
      this.pastBytes -= bytes;
    }
    this.past.splice(0, count);
    this.pastShare.use(this.pastBytes);
  }
}
