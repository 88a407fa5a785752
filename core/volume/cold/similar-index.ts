import { MiB } from '../../block/block-device.js';

export const MAX_SIMILAR_BYTES = 16 * MiB;
const WAYS = 4;
const ENTRY_BYTES = 8;
const MIN_BUCKETS = 256;

/**
 * Advice on which chunk has a sketch. A full bucket keeps its lowest sketches. That choice depends on content alone, so
 * with more chunks than fit it holds an even sample of all ages, and their neighbours lead to the rest.
 */
export class SimilarIndex {
  /** Pairs of a sketch and a chunk's lower 32 bits. */
  private readonly table: Uint32Array;
  private readonly mask: number;
  private newest = 0;

  constructor(entries: number, mostBytes = MAX_SIMILAR_BYTES) {
    const wanted = 2 ** Math.ceil(Math.log2(Math.max(1, (2 * entries) / WAYS)));
    const allowed = 2 ** Math.floor(Math.log2(Math.max(1, mostBytes / (WAYS * ENTRY_BYTES))));
    const buckets = Math.max(MIN_BUCKETS, Math.min(wanted, allowed));
    this.table = new Uint32Array(buckets * WAYS * 2);
    this.mask = buckets - 1;
  }

  get bytes(): number {
    return this.table.byteLength;
  }

  put(sketch: number, chunk: number): void {
    if (sketch === 0) return;
    const { table } = this;
    const slot = this.slotFor(sketch);
    if (table[slot] !== 0 && table[slot]! < sketch) return;
    table[slot] = sketch;
    table[slot + 1] = chunk;
    this.newest = Math.max(this.newest, chunk);
  }

  /** 0 if there is no advice. */
  lookUp(feature: number): number {
    const slot = this.slotFor(feature);
    return this.table[slot] === feature ? this.newest - ((this.newest - this.table[slot + 1]!) >>> 0) : 0;
  }

  /** The sketch's own slot, or else an empty one, or else that of the highest. */
  private slotFor(sketch: number): number {
    const { table } = this;
    const start = (sketch & this.mask) * WAYS * 2;
    let highest = start;
    for (let slot = start; slot < start + WAYS * 2; slot += 2) {
      if (table[slot] === sketch || table[slot] === 0) return slot;
      if (table[slot]! > table[highest]!) highest = slot;
    }
    return highest;
  }
}
