import { Signal } from '../../runtime/async.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { bestEffort } from '../../runtime/dropped.js';
import type { Clock } from '../../runtime/environment.js';
import type { Committer } from '../io/committer.js';
import { type Incoming, incoming } from '../io/incoming.js';
import { groupNeighbours } from '../io/writes.js';
import type { DedupeIndex } from '../maps/dedupe-index.js';
import type { Maps } from '../maps/maps.js';
import type { Space } from '../maps/space.js';
import type { Compression } from '../packing/codecs.js';
import type { Packer } from '../packing/packing.js';
import { BLOCK } from '../records/layout.js';
import type { ReadAheadWindow } from './window.js';

/** On a fuller volume, collecting the old copies would cost more than the reads gain. */
const MAX_FILL = 0.95;
/** Data that was stored with a stronger codec than today's stays where it is. */
const MAX_GROWTH = 1.05;
const MAX_AT_ONCE = 2;

export interface RelayoutParts {
  maps: Maps;
  space: Space;
  index: DedupeIndex;
  packer: Packer;
  committer: Committer;
  clock: Clock;
  /** Undefined while the volume may not be written. */
  compression(): Compression | undefined;
}

/**
 * Stores scattered windows again, in logical order, once they have been read. They become new chunks, so that their
 * rows in the chunk table lie together too.
 *
 * - It is a write of the same content, and as safe as any other across a crash.
 * - A block that was written or came to be shared meanwhile calls off its window. Shared blocks never move.
 * - It reads nothing itself, so it writes no more than streams read.
 */
export class Relayout {
  readonly counters = { bytesLaidOut: 0 };
  private readonly waiting: ReadAheadWindow[] = [];
  private running = 0;
  private readonly progress = new Signal();

  constructor(private readonly parts: RelayoutParts) {}

  get isPossible(): boolean {
    const { space } = this.parts;
    return this.parts.compression() !== undefined && space.occupied < space.capacity * MAX_FILL;
  }

  /** The window has arrived. */
  offer(window: ReadAheadWindow): void {
    this.waiting.push(window.retain());
    if (this.running < MAX_AT_ONCE) void this.work();
  }

  async idle(): Promise<void> {
    while (this.running > 0) await this.progress.wait();
  }

  clear(): void {
    for (const window of this.waiting.splice(0)) window.release();
  }

  private async work(): Promise<void> {
    this.running++;
    for (let window; (window = this.waiting.shift()); window.release()) {
      await this.parts.clock.yield();
      if (this.isPossible) await this.layOut(window).catch(bestEffort);
    }
    this.running--;
    this.progress.notify();
  }

  private async layOut(window: ReadAheadWindow): Promise<void> {
    const { maps, index, packer, committer } = this.parts;
    const blocks = window.movable!.flatMap((block): Incoming | [] => {
      const data = window.contentOf(block);
      return data ? incoming(block, data) : [];
    });
    if (blocks.length === 0) return;
    const compression = this.parts.compression()!;
    const spare = takeBuffer(blocks.length * BLOCK);
    const frames = await packer.pack(groupNeighbours(blocks, compression), compression, spare);
    const bytes = frames.reduce((sum, frame) => sum + frame.bytes.length, 0);
    const prepare = (): boolean => {
      let freed = 0;
      for (const moving of blocks) {
        const chunk = maps.chunkOf(moving.block, window.map);
        if (chunk !== window.chunks[moving.block - window.first] || !maps.isUnshared(chunk)) return false;
        moving.fingerprint = chunk < index.firstChunk ? 0 : maps.fingerprintOf(chunk);
        freed += maps.bytesFreedWith(chunk);
      }
      return this.isPossible && bytes <= freed * MAX_GROWTH;
    };
    if (await committer.replace(window.map, blocks, frames, prepare)) {
      for (const { block, chunk } of blocks) window.chunks[block - window.first] = chunk;
      this.counters.bytesLaidOut += bytes;
    }
    returnBuffer(spare);
  }
}
