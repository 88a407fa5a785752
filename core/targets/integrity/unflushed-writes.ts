const MAX_WRITES = 65_536;
const MAX_TAG_BYTES = 8 * 2 ** 20;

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

/** The writes that no flush has covered, so that after a failure or a loss only their blocks need a look. */
export class UnflushedWrites {
  private readonly writes = new Set<TaggedWrite>();
  private readonly doubts = new Set<TaggedWrite>();
  private tagBytes = 0;

  /** The next write should wait for a flush. */
  get isFull(): boolean {
    return this.writes.size >= MAX_WRITES || this.tagBytes >= MAX_TAG_BYTES;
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
    this.tagBytes += after.length;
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
    for (const write of flushed) if (this.writes.delete(write)) this.tagBytes -= write.after.length;
  }
}
