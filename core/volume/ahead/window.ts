import { deferred } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import type { Wanted } from '../io/wanted.js';
import type { Segments } from '../log/segments.js';
import { spansOf } from '../log/spans.js';
import type { BlockMap } from '../maps/block-map.js';
import { BLOCKS_PER_LEAF, type Maps } from '../maps/maps.js';
import { Hold } from '../maps/page-cache.js';
import { BLOCK } from '../records/layout.js';

/** One leaf of the block map: a MiB. */
export const WINDOW_BLOCKS = BLOCKS_PER_LEAF;
const SCATTERED_READS = 8;
const UNKNOWN = -1;

/**
 * The content of a MiB of the volume, read ahead. It remembers which chunk each block came from, and a chunk's content
 * never changes. So no write needs to know of it: a block is served only if the map still names that chunk.
 */
export class ReadAheadWindow {
  readonly chunks = new Float64Array(WINDOW_BLOCKS).fill(UNKNOWN);
  /** The tags are block numbers. Its fetcher takes them. */
  wanted: Wanted[] = [];
  /** `Segments.taken`, when its chunks were located. */
  locatedAt = 0;
  isScattered = false;
  /** Set if it is scattered, and sharing is not the reason: the blocks that could move. */
  movable: number[] | undefined;
  blocksServed = 0;
  private readonly arrival = deferred();
  private missing = 0;
  private buffer: Buffer | undefined;
  private users = 1;

  constructor(
    readonly map: BlockMap,
    readonly first: number,
    private readonly onFreed: () => void,
  ) {}

  /** Resolves once each block has been fetched or given up. */
  get arrived(): Promise<void> {
    return this.arrival.promise;
  }

  retain(): this {
    this.users++;
    return this;
  }

  release(): void {
    if (--this.users > 0) return;
    if (this.buffer) returnBuffer(this.buffer);
    this.onFreed();
  }

  /** It never rejects. What cannot be located stays unknown, and a client's own read will report why. */
  async locate(maps: Maps, segments: Segments): Promise<void> {
    const hold = new Hold(maps.cache);
    const blocks = Array.from({ length: WINDOW_BLOCKS }, (_, row) => this.first + row);
    try {
      const { map } = this;
      let isShared;
      while ((isShared = this.reach(maps, blocks, hold)) === undefined) await hold.loaded();
      this.locatedAt = segments.taken;
      for (const tag of blocks) {
        const chunk = maps.chunkOf(tag, map);
        const location = chunk === 0 ? undefined : maps.locate(chunk);
        if (location) this.wanted.push({ location, tag });
        if (location || chunk === 0) this.chunks[tag - this.first] = chunk;
      }
      this.missing = this.wanted.length;
      this.isScattered = spansOf(this.wanted, segments).length >= SCATTERED_READS;
      const mayMove = this.isScattered && !isShared;
      const unshared = mayMove ? this.wanted.filter(({ tag }) => maps.isUnshared(maps.chunkOf(tag, map))) : [];
      if (spansOf(unshared, segments).length >= SCATTERED_READS)
        this.movable = unshared.map(({ tag }) => tag).sort((one, other) => one - other);
    } catch {
      this.chunks.fill(UNKNOWN);
    } finally {
      hold.release();
    }
    if (this.missing === 0) this.arrival.resolve();
  }

  /** Before its fetcher has taken `wanted`. */
  giveUp(): void {
    for (const { tag } of this.wanted.splice(0)) this.failed(tag);
  }

  found(block: number, blocks: Buffer, start: number): void {
    this.buffer ??= takeBuffer(WINDOW_BLOCKS * BLOCK);
    blocks.copy(this.buffer, (block - this.first) * BLOCK, start, start + BLOCK);
    if (--this.missing === 0) this.arrival.resolve();
  }

  failed(block: number): void {
    this.chunks[block - this.first] = UNKNOWN;
    if (--this.missing === 0) this.arrival.resolve();
  }

  /** After it has arrived. Undefined for a block of zeros, or one that could not be fetched. */
  contentOf(block: number): Buffer | undefined {
    const row = block - this.first;
    return this.chunks[row]! > 0 ? this.buffer!.subarray(row * BLOCK, (row + 1) * BLOCK) : undefined;
  }

  /** After it has arrived. False if any of the blocks is not what the volume now holds. */
  copy(first: number, into: Buffer): boolean {
    const leaf = this.map.leafOf(first);
    const start = first - this.first;
    const end = first - this.first + into.length / BLOCK;
    if (!leaf || leaf.lost) return false;
    for (let row = start; row < end; row++) if (leaf.cells[row] !== this.chunks[row]) return false;
    this.buffer?.copy(into, 0, start * BLOCK, end * BLOCK);
    for (let row = start; row < end; row++)
      if (this.chunks[row] === 0) into.fill(0, (row - start) * BLOCK, (row - start + 1) * BLOCK);
    return true;
  }

  /** Returns whether another disk has the same leaf, or nothing while pages are being loaded. */
  private reach(maps: Maps, blocks: readonly number[], hold: Hold): boolean | undefined {
    maps.reachCommit(blocks, [], 0, hold, this.map);
    const shared = this.map.sharedLeaves([this.first], hold);
    return hold.isLoading ? undefined : shared.length > 0;
  }
}
