import { crc32c } from '@node-rs/crc32';
import { isZero, SECTOR } from '../block/block-device.js';
import type { Piece, Range } from '../block/overlay.js';

const MAX_WITNESSES = 8;
const MAX_NEW_PER_FLUSH = 2;

/** A few sectors whose durable content we know. With no path to compare with, they tell our disk from another. */
export class Witnesses {
  private readonly known: { offset: number; checksum: number; sequence: number }[] = [];
  private flushedThrough = 0;

  /** Call before the range is changed. */
  forget({ start, end }: Range): void {
    const { known } = this;
    for (let i = known.length - 1; i >= 0; i--)
      if (known[i]!.offset >= start && known[i]!.offset < end) known.splice(i, 1);
  }

  /** Call once the write is acknowledged. */
  offer(piece: Piece, sequence: number): void {
    this.forget(piece);
    if (!piece.data || (this.known.at(-MAX_NEW_PER_FLUSH)?.sequence ?? 0) > this.flushedThrough) return;
    const sector = piece.data.subarray(0, SECTOR);
    if (isZero(sector)) return;
    this.known.push({ offset: piece.start, checksum: crc32c(sector), sequence });
    if (this.known.length > MAX_WITNESSES) this.known.shift();
  }

  flushed(sequence: number): void {
    this.flushedThrough = sequence;
  }

  /** `SECTOR:CRC32C` for each. */
  describe(): string[] {
    const durable = this.known.filter(({ sequence }) => sequence <= this.flushedThrough);
    return durable.map(({ offset, checksum }) => `${offset / SECTOR}:${checksum}`);
  }
}
