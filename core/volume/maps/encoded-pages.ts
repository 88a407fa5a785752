import { checksum } from '../records/bytes.js';

const PLACE_BYTES = 8;
const BYTES_PER_SLOT = 64;
const FIRST_BYTES = 64 * 1024;
const GROWTH = 4;
/** A smaller change of size is not worth the copy. */
const SLACK = 1.25;

/**
 * Recent pages as they are stored, which is a sixth of their size in use or less, in a ring that overwrites the oldest.
 * An entry must pass the same check as a page from the device, so nothing ever needs to be taken out.
 */
export class EncodedPages {
  private ring = Buffer.alloc(PLACE_BYTES);
  /** By a hash of the place: where its entry starts. */
  private starts = new Uint32Array(1);
  private end = 0;

  /** It grows as it fills, up to `limit`. */
  constructor(private readonly limit: () => number) {}

  get bytes(): number {
    return this.ring.length + this.starts.byteLength;
  }

  put(place: number, page: Buffer): void {
    const length = PLACE_BYTES + page.length;
    if (this.end + length > this.ring.length) this.makeRoom();
    if (this.end + length > this.ring.length) return;
    this.starts[this.slotOf(place)] = this.end;
    this.ring.set(page, this.ring.writeDoubleLE(place, this.end));
    this.end += length;
  }

  /** Call when the limit may have fallen. */
  trim(): void {
    if (this.ring.length > Math.max(PLACE_BYTES, SLACK * this.limit())) this.resize(this.limit());
  }

  /** Valid until the next `put` or `trim`. */
  get(place: number, length: number, expected: number): Buffer | undefined {
    const start = this.starts[this.slotOf(place)]!;
    if (this.ring.readDoubleLE(start) !== place) return undefined;
    const page = this.ring.subarray(start + PLACE_BYTES, start + PLACE_BYTES + length);
    return checksum(page) === expected ? page : undefined;
  }

  private makeRoom(): void {
    const bytes = Math.min(this.limit(), Math.max(FIRST_BYTES, GROWTH * this.ring.length));
    if (bytes > SLACK * this.ring.length) this.resize(bytes);
    else this.end = 0;
  }

  private resize(bytes: number): void {
    const { ring, starts } = this;
    this.ring = Buffer.alloc(Math.max(PLACE_BYTES, bytes));
    this.starts = new Uint32Array(Math.ceil(this.ring.length / BYTES_PER_SLOT));
    const kept = ring.copy(this.ring);
    for (const start of starts)
      if (start + PLACE_BYTES <= kept) this.starts[this.slotOf(ring.readDoubleLE(start))] = start;
    if (this.end > kept) this.end = 0;
  }

  private slotOf(place: number): number {
    return (Math.imul(place, 0x9e3779b1) >>> 8) % this.starts.length;
  }
}
