import { isZero } from '../../block/block-device.js';
import { groupNeighbours } from './io/writes.js';
import type { Compression } from './packing/codecs.js';
import type { Packer } from './packing/packing.js';
import { BLOCK } from './records/layout.js';

/** What the journal and the maps take for each mapped block, for each stored one, and for each frame. Measured on imports. */
const Overhead = { MAPPED: 6, UNIQUE: 20, FRAME: 20 };
const FIRST_SLOTS = 2 ** 16;

/** Fingerprints, in a table that is at most three quarters full. Past `most` it starts anew, as an index forgets. */
class Seen {
  private slots = new Float64Array(FIRST_SLOTS);
  private count = 0;

  constructor(private readonly most: number) {}

  /** Returns whether it is new. */
  add(fingerprint: number): boolean {
    if (4 * this.count >= 3 * this.slots.length) this.grow();
    const { slots } = this;
    let at = fingerprint % slots.length;
    for (; slots[at] !== 0; at = (at + 1) % slots.length) if (slots[at] === fingerprint + 1) return false;
    slots[at] = fingerprint + 1;
    this.count++;
    return true;
  }

  private grow(): void {
    const old = this.slots;
    const isFull = this.count >= this.most;
    [this.slots, this.count] = [new Float64Array(isFull ? FIRST_SLOTS : 2 * old.length), 0];
    if (!isFull) for (const slot of old) if (slot !== 0) this.add(slot - 1);
  }
}

/** Says what a volume would store, by packing the data as one does and keeping only the sizes. */
export class Estimate {
  mappedBlocks = 0;
  uniqueBlocks = 0;
  private readonly seen: Seen;
  private readonly frameBytes: number[];

  constructor(
    private readonly packer: Packer,
    private readonly compressions: readonly Compression[],
    indexWindow: number,
  ) {
    this.seen = new Seen(indexWindow);
    this.frameBytes = compressions.map(() => 0);
  }

  /** The bytes in use, for each of the compressions. */
  get usedBytes(): number[] {
    return this.frameBytes.map(
      (bytes) => bytes + this.mappedBlocks * Overhead.MAPPED + this.uniqueBlocks * Overhead.UNIQUE,
    );
  }

  /** Takes the blocks of one write. */
  async add(bytes: Buffer): Promise<void> {
    const blocks = Array.from({ length: bytes.length / BLOCK }, (_, block) => ({
      block,
      data: bytes.subarray(block * BLOCK, (block + 1) * BLOCK),
    })).filter(({ data }) => !isZero(data));
    if (blocks.length === 0) return;
    const fingerprints = await this.packer.fingerprints(blocks.map(({ data }) => data));
    const fresh = blocks.filter((_, index) => this.seen.add(fingerprints[index]!));
    this.mappedBlocks += blocks.length;
    this.uniqueBlocks += fresh.length;
    if (fresh.length === 0) return;
    const measure = async (compression: Compression, index: number): Promise<void> => {
      const spare = Buffer.allocUnsafe(fresh.length * BLOCK);
      const frames = await this.packer.pack(groupNeighbours(fresh, compression), compression, spare);
      for (const frame of frames) this.frameBytes[index]! += frame.bytes.length + Overhead.FRAME;
    };
    await Promise.all(this.compressions.map(measure));
  }
}
