import type { MemoryAccount, Share, Wish } from '../../runtime/memory.js';
import { MiB } from '../../runtime/units.js';

const WISH: Wish = { kind: 'writes', least: MiB, most: 24 * MiB };
/** What a write takes besides its tags. */
const OBJECT_BYTES = 384;

/** A write, and the two tags that each of its blocks may rightly have. */
export interface TaggedWrite {
  readonly offset: number;
  readonly length: number;
  readonly before: Buffer;
  readonly after: Buffer;
  /** While it is `doubtful`, its data and its tags may not be of the same age. */
  state: 'running' | 'done' | 'doubtful';
  /** The device has lost writes since it began, perhaps some sectors of a block and not the others. */
  mayBeTorn: boolean;
}

function bytesOf({ before, after }: TaggedWrite): number {
  return OBJECT_BYTES + before.length + after.length;
}

/** The writes that no flush has covered, so that after a failure or a loss only their blocks need a look. */
export class UnflushedWrites {
  private readonly writes = new Set<TaggedWrite>();
  private readonly doubts = new Set<TaggedWrite>();
  private readonly share: Share;

  constructor(memory: MemoryAccount) {
    this.share = memory.share(WISH);
  }

  /** The next write should wait for a flush. */
  get isFull(): boolean {
    return this.share.used >= this.share.limit;
  }

  get doubtful(): TaggedWrite[] {
    return [...this.doubts];
  }

  /** What a flush that begins now covers. */
  get done(): TaggedWrite[] {
    return [...this.writes].filter(({ state }) => state === 'done');
  }

  begin(offset: number, length: number, before: Buffer, after: Buffer): TaggedWrite {
    const write: TaggedWrite = { offset, length, before, after, state: 'running', mayBeTorn: false };
    this.writes.add(write);
    this.share.use(this.share.used + bytesOf(write));
    return write;
  }

  /** Its blocks are being looked at. */
  resume(write: TaggedWrite): void {
    write.state = 'running';
  }

  /** A loss in the meantime leaves it doubtful. */
  end(write: TaggedWrite): void {
    if (write.state !== 'running') return;
    write.state = 'done';
    this.doubts.delete(write);
  }

  doubt(write: TaggedWrite): void {
    write.state = 'doubtful';
    this.doubts.add(write);
  }

  doubtAll(): void {
    for (const write of this.writes) {
      write.mayBeTorn = true;
      this.doubt(write);
    }
  }

  forget(flushed: TaggedWrite[]): void {
    for (const write of flushed) if (this.writes.delete(write)) this.share.use(this.share.used - bytesOf(write));
  }
}
