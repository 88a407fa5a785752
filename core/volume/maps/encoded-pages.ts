import { checksum } from '../records/bytes.js';

const PLACE_BYTES = 8;
const BYTES_PER_SLOT = 64;

/**
 * Recent pages as they are stored, which is a sixth of their size in use or less, in a ring that overwrites the oldest.
 * An entry must pass the same check as a page from the device, so nothing ever needs to be taken out.
 */
export class EncodedPages {
  private readonly ring: Buffer;
  /** By a hash of the place: where its entry starts. */
  private readonly starts: Uint32Array;
  private end = 0;

  constructor(bytes: number) {
    this.ring = Buffer.alloc(Math.max(PLACE_BYTES, bytes));
    this.starts = new Uint32Array(Math.ceil(this.ring.length / BYTES_PER_SLOT));
  }

  put(place: number, page: Buffer): void {
    const length = PLACE_BYTES + page.length;
    if (length > this.ring.length) return;
    if (this.end + length > this.ring.length) this.end = 0;
    this.starts[this.slotOf(place)] = this.end;
    this.ring.set(page, this.ring.writeDoubleLE(place, this.end));
    this.end += length;
  }

  /** Valid until the next `put`. */
  get(place: number, length: number, expected: number): Buffer | undefined {
    const start = this.starts[this.slotOf(place)]!;
    if (this.ring.readDoubleLE(start) !== place) return undefined;
    const page = this.ring.subarray(start + PLACE_BYTES, start + PLACE_BYTES + length);
    return checksum(page) === expected ? page : undefined;
  }

  private slotOf(place: number): number {
    return (Math.imul(place, 0x9e3779b1) >>> 8) % this.starts.length;
  }
}
