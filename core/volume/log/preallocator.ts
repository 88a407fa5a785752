import { type BlockDevice, KiB, MiB } from '../../block/block-device.js';
import { allFinished, ignore } from '../../runtime/async.js';
import type { Journal } from './stream.js';

const SMALL_FLUSH_BYTES = 64 * KiB;
const SMALL_FLUSHES_IN_A_ROW = 4;
const STEP_BYTES = MiB;
/** A large write would get one large page in the cache, which each flush then has to search. */
const ZEROS = Buffer.alloc(16 * KiB);

/**
 * Writes zeros ahead of the journal while its flushes are small. A flush of blocks that the file already has need not
 * wait for the file system's own journal.
 */
export class Preallocator {
  /** No record may be written until it has resolved. It never rejects. */
  underWay: Promise<void> | undefined;
  private smallFlushes = 0;
  private sealedAtLastFlush = 0;
  private filled = { segmentsTaken: 0, end: 0 };

  constructor(
    private readonly device: BlockDevice,
    private readonly journal: Journal,
    private readonly counters: { bytesWritten: number },
  ) {}

  /** Call when the journal has just been sealed, and the device may be written. */
  beforeFlush(): void {
    const { end, room, bytesSealed, segmentsTaken } = this.journal;
    const bytes = bytesSealed - this.sealedAtLastFlush;
    this.sealedAtLastFlush = bytesSealed;
    if (!this.device.traits.allocatesOnWrite || bytes === 0) return;
    this.smallFlushes = bytes <= SMALL_FLUSH_BYTES ? this.smallFlushes + 1 : 0;
    if (this.smallFlushes < SMALL_FLUSHES_IN_A_ROW || this.underWay) return;
    const start = this.filled.segmentsTaken === segmentsTaken ? Math.max(end, this.filled.end) : end;
    const length = Math.min(STEP_BYTES, end + room - start);
    if (start - end > SMALL_FLUSH_BYTES || length <= 0) return;
    this.filled = { segmentsTaken, end: start + length };
    this.counters.bytesWritten += length;
    const writes: Promise<void>[] = [];
    for (let done = 0; done < length; done += ZEROS.length)
      writes.push(this.device.write(start + done, ZEROS.subarray(0, length - done)));
    // A failure, as on a full host, costs only speed.
    this.underWay = allFinished(writes)
      .catch(ignore)
      .then(() => (this.underWay = undefined));
  }
}
