import { Damage, StackError } from '../../../runtime/errors.js';
import { invariant } from '../../../runtime/invariant.js';
import type { Share } from '../../../runtime/memory.js';
import { BITMAP_ENTRIES, bitmapsFor, MANY } from './bitmap.js';

class MetadataFull extends StackError {
  constructor() {
    super('ENOSPC', 'the metadata device is full; make it larger');
  }
}

/**
 * How many references each metadata block has. Held whole in memory, at five bytes a block, so that allocating a
 * block never needs another one. Only a commit brings the bitmaps up to date.
 */
export class ReferenceCounts {
  allocated = 0;
  /** Blocks that are free, and were at the last commit too. */
  available = 0;
  readonly changedBitmaps = new Set<number>();
  /** Blocks whose entry in the overflow tree is out of date. */
  readonly changedOverflow = new Set<number>();
  private counts = new Uint32Array();
  private committed = new Uint8Array();
  /** No block before it is available. */
  private searchFrom = 0;

  constructor(private readonly share: Share) {}

  get size(): number {
    return this.counts.length;
  }

  grow(size: number): void {
    const counts = new Uint32Array(size);
    const committed = new Uint8Array(size);
    counts.set(this.counts);
    committed.set(this.committed);
    for (let i = Math.floor(this.size / BITMAP_ENTRIES); i < bitmapsFor(size); i++) this.changedBitmaps.add(i);
    this.available += size - this.size;
    this.counts = counts;
    this.committed = committed;
    this.share.use(counts.byteLength + committed.byteLength);
  }

  get(block: number): number {
    return this.counts[block] ?? 0;
  }

  set(block: number, count: number): void {
    const before = this.counts[block]!;
    const taken = Math.sign(count) - Math.sign(before);
    this.counts[block] = count;
    this.allocated += taken;
    if (this.isFresh(block)) this.available -= taken;
    if (this.isFresh(block) && count === 0) this.searchFrom = Math.min(this.searchFrom, block);
    this.changedBitmaps.add(Math.floor(block / BITMAP_ENTRIES));
    if (Math.max(before, count) >= MANY) this.changedOverflow.add(block);
  }

  /** For a block that is in use. */
  add(block: number, change: 1 | -1): void {
    if (this.get(block) === 0) throw new Damage(`metadata block ${block} is in use, but the space map has it as free`);
    this.set(block, this.get(block) + change);
  }

  /** Whether the last commit does not need the block, so that it may be written. */
  isFresh(block: number): boolean {
    return this.committed[block] === 0;
  }

  allocate(): number {
    if (this.available === 0) throw new MetadataFull();
    while (this.searchFrom < this.size && (this.counts[this.searchFrom] !== 0 || !this.isFresh(this.searchFrom)))
      this.searchFrom++;
    invariant(this.searchFrom < this.size, 'a block that the last commit needs was counted as available');
    this.set(this.searchFrom, 1);
    return this.searchFrom;
  }

  /** The present counts are now the durable ones. */
  settle(): void {
    for (const bitmap of this.changedBitmaps) {
      const end = Math.min(this.size, (bitmap + 1) * BITMAP_ENTRIES);
      for (let block = bitmap * BITMAP_ENTRIES; block < end; block++) {
        this.committed[block] = Math.sign(this.counts[block]!);
        if (block < this.searchFrom && this.counts[block] === 0) this.searchFrom = block;
      }
    }
    this.available = this.size - this.allocated;
    this.changedBitmaps.clear();
    this.changedOverflow.clear();
  }
}
