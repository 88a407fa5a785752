import { type BlockIo, type Extent, isZero } from './block-device.js';
import { Forwarder, type IoKind, type Operation } from './forwarder.js';
import { overlaps, type Range } from './overlay.js';

const MAX_RANGES = 64;

/**
 * Describes a range as unwritten if it has just read as zeros. A layer that garbles zeros stands on this, so that a
 * blank disk that reports no holes can be told from one that is read with the wrong key.
 */
export class BlankReads extends Forwarder {
  private blank: Range[] = [];
  private writes = 0;

  constructor(private readonly lower: BlockIo) {
    super();
  }

  override async read(offset: number, into: Buffer): Promise<void> {
    const { writes } = this;
    await this.lower.read(offset, into);
    const isBlank = into[0] === 0 && writes === this.writes && isZero(into);
    if (!isBlank && this.blank.length === 0) return;
    const read = { start: offset, end: offset + into.length };
    this.blank = this.blank.filter((range) => !overlaps(range, read));
    if (isBlank && this.blank.push(read) > MAX_RANGES) this.blank.shift();
  }

  override async extents(offset: number, length: number): Promise<Extent[]> {
    const below = await this.lower.extents(offset, length);
    const range = this.blank.find(({ start, end }) => start <= offset && offset < end);
    if (!range || below[0]?.hole) return below;
    return [{ length: Math.min(below[0]?.length ?? length, range.end - offset), hole: false, unwritten: true }];
  }

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind !== 'flush') {
      this.writes++;
      this.blank.length = 0;
    }
    return operation(this.lower, offset);
  }
}
