const ONES = Uint8Array.from({ length: 256 }, (_, byte) => byte.toString(2).replaceAll('0', '').length);

/** A set of the equal regions of a device, in the bit order of Linux's bitmaps. Positions are bytes. */
export class RegionSet {
  readonly regions: number;
  /** Its length is a multiple of 8. */
  readonly bytes: Buffer;
  private readonly words: Uint32Array;

  constructor(
    readonly size: number,
    readonly unit: number,
    from?: Buffer,
  ) {
    this.regions = Math.ceil(size / unit);
    this.words = new Uint32Array(2 * Math.ceil(this.regions / 64));
    this.bytes = Buffer.from(this.words.buffer);
    from?.copy(this.bytes);
    this.fill(this.regions, 8 * this.bytes.length, false);
  }

  get count(): number {
    return this.bytes.reduce((sum, byte) => sum + ONES[byte]!, 0);
  }

  get isEmpty(): boolean {
    return this.next(0) === this.size;
  }

  copy(): RegionSet {
    return new RegionSet(this.size, this.unit, this.bytes);
  }

  /** Adds each region that the range touches. */
  add(start: number, end: number): this {
    if (start < Math.min(end, this.size))
      this.fill(Math.floor(start / this.unit), Math.min(this.regions, Math.ceil(end / this.unit)), true);
    return this;
  }

  /** Removes each region that lies wholly in the range. */
  remove(start: number, end: number): this {
    this.fill(Math.ceil(start / this.unit), end >= this.size ? this.regions : Math.floor(end / this.unit), false);
    return this;
  }

  /** The other may have any size and unit. */
  addAll(other: RegionSet): this {
    if (other.unit !== this.unit || other.size !== this.size) for (const run of other.runs()) this.add(...run);
    else for (let i = 0; i < this.words.length; i++) this.words[i]! |= other.words[i]!;
    return this;
  }

  /** The other must have the same size and unit. */
  removeAll(other: RegionSet): this {
    for (let i = 0; i < this.words.length; i++) this.words[i]! &= ~other.words[i]!;
    return this;
  }

  inverse(): RegionSet {
    return new RegionSet(this.size, this.unit).add(0, this.size).removeAll(this);
  }

  overlaps(start: number, end: number): boolean {
    return this.next(start, end) < Math.min(end, this.size);
  }

  covers(start: number, end: number): boolean {
    return this.next(start, end, false) >= Math.min(end, this.size);
  }

  /** The first position from `start` on that is in the set, or with `isIn` false that is not. Failing that, the end. */
  next(start: number, end = this.size, isIn = true): number {
    const { bytes, words, unit } = this;
    const last = Math.min(this.regions, Math.ceil(end / unit));
    const nothing = isIn ? 0 : 0xffffffff;
    for (let region = Math.floor(start / unit); region < last;) {
      if (words[region >>> 5] === nothing) region = (region | 31) + 1;
      else if (Boolean(bytes[region >>> 3]! & (1 << (region & 7))) === isIn) return Math.max(start, region * unit);
      else region++;
    }
    return Math.min(end, this.size);
  }

  *runs(): Generator<[start: number, end: number]> {
    for (let start = this.next(0), end; start < this.size; start = this.next(end))
      yield [start, (end = this.next(start, this.size, false))];
  }

  private fill(first: number, last: number, isIn: boolean): void {
    const { bytes } = this;
    for (let region = first; region < last;) {
      const whole = region & 7 ? 0 : (last - region) >>> 3;
      if (whole > 0) bytes.fill(isIn ? 0xff : 0, region >>> 3, (region >>> 3) + whole);
      else if (isIn) bytes[region >>> 3]! |= 1 << (region & 7);
      else bytes[region >>> 3]! &= ~(1 << (region & 7));
      region += 8 * whole || 1;
    }
  }
}
