import { type BlockIo, type Extent, roundDown, roundUp, type WriteKind } from './block-device.js';
import { RangeLock } from './range-lock.js';

/** Takes requests of any 512 bytes for a device with larger sectors, by reading and rewriting the sectors at their ends. */
export class Realigned implements BlockIo {
  /** All that write to one device must share `changes`. */
  constructor(
    private readonly lower: BlockIo,
    private readonly unit: number,
    private readonly changes = new RangeLock(),
  ) {}

  async read(offset: number, into: Buffer): Promise<void> {
    const [start, end] = this.outer(offset, into.length);
    if (end - start === into.length) return this.lower.read(offset, into);
    const whole = Buffer.allocUnsafe(end - start);
    await this.lower.read(start, whole);
    whole.copy(into, 0, offset - start);
  }

  write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    return this.locked(offset, data.length, () => this.merge(offset, data, writeKind));
  }

  writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    const [start, end] = this.inner(offset, length);
    return this.locked(offset, length, async () => {
      if (offset < start) await this.merge(offset, Buffer.alloc(start - offset));
      if (start < end) await this.lower.writeZeroes(start, end - start, mayUnmap);
      if (end < offset + length) await this.merge(end, Buffer.alloc(offset + length - end));
    });
  }

  async discard(offset: number, length: number): Promise<void> {
    const [start, end] = this.inner(offset, length);
    if (start < end) await this.locked(start, end - start, () => this.lower.discard(start, end - start));
  }

  flush(): Promise<void> {
    return this.lower.flush();
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const [start, end] = this.outer(offset, length);
    const extents: Extent[] = [];
    let reached = start;
    for (const extent of await this.lower.extents(start, end - start)) {
      const inside = Math.min(offset + length, reached + extent.length) - Math.max(offset, reached);
      if (inside > 0) extents.push({ ...extent, length: inside });
      reached += extent.length;
    }
    return extents.length > 0 ? extents : [{ length, hole: false }];
  }

  private outer(offset: number, length: number): [number, number] {
    return [roundDown(offset, this.unit), roundUp(offset + length, this.unit)];
  }

  private inner(offset: number, length: number): [number, number] {
    const start = Math.min(roundUp(offset, this.unit), offset + length);
    return [start, Math.max(start, roundDown(offset + length, this.unit))];
  }

  private async merge(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const [start, end] = this.outer(offset, data.length);
    if (end - start === data.length) return this.lower.write(offset, data, writeKind);
    const whole = Buffer.allocUnsafe(end - start);
    await this.lower.read(start, whole.subarray(0, this.unit));
    if (whole.length > this.unit) await this.lower.read(end - this.unit, whole.subarray(-this.unit));
    data.copy(whole, offset - start);
    await this.lower.write(start, whole, writeKind);
  }

  private locked(offset: number, length: number, change: () => Promise<void>): Promise<void> {
    return this.changes.hold(...this.outer(offset, length), change);
  }
}
