import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import type { Share } from '../../runtime/memory.js';
import type { Segments } from './segments.js';
import type { UnflushedRecord } from './stream.js';

/** What a record counts for at least, so that many small ones are bounded too. */
const MIN_RECORD_BYTES = 16 * 1024;
/** What a volume that is being written needs besides: its open records, the batches on their way, and their garbage. */
const OVERHEAD_BYTES = 3 * 1024 * 1024;

function costOf({ buffer }: UnflushedRecord): number {
  return Math.max(MIN_RECORD_BYTES, buffer.length);
}

/** The records that the device may still lose, from when each is opened until a flush has covered it. */
export class UnflushedRecords {
  /** Oldest first. */
  readonly sealed: UnflushedRecord[] = [];
  /** Of the sealed ones. */
  bytes = 0;
  private readonly bySegment = new Map<number, UnflushedRecord[]>();

  constructor(
    private readonly segments: Segments,
    private readonly share: Share,
  ) {}

  /** How much the sealed ones may take. */
  get limit(): number {
    return this.share.limit;
  }

  get isEmpty(): boolean {
    return this.bySegment.size === 0;
  }

  open(record: UnflushedRecord): void {
    const segment = this.segments.indexOf(record.place);
    const neighbours = this.bySegment.get(segment);
    if (neighbours) neighbours.push(record);
    else this.bySegment.set(segment, [record]);
    this.account();
  }

  seal(record: UnflushedRecord): void {
    const { buffer, length } = record;
    if (length <= buffer.length / 2) {
      buffer.copy((record.buffer = takeBuffer(length)), 0, 0, length);
      returnBuffer(buffer);
    }
    this.sealed.push(record);
    this.bytes += costOf(record);
    this.account();
  }

  /** Forgets the oldest sealed records. */
  drop(count: number): void {
    for (const record of this.sealed.splice(0, count)) {
      const segment = this.segments.indexOf(record.place);
      const neighbours = this.bySegment.get(segment)!;
      neighbours.splice(neighbours.indexOf(record), 1);
      if (neighbours.length === 0) this.bySegment.delete(segment);
      this.bytes -= costOf(record);
      returnBuffer(record.buffer);
    }
    this.account();
  }

  find(place: number, length: number): Buffer | undefined {
    if (this.isEmpty) return undefined;
    for (const record of this.bySegment.get(this.segments.indexOf(place)) ?? []) {
      const start = place - record.place;
      if (start >= 0 && start < record.length) return record.buffer.subarray(start, start + length);
    }
    return undefined;
  }

  private account(): void {
    this.share.use(this.isEmpty ? 0 : this.bytes + OVERHEAD_BYTES);
  }
}
