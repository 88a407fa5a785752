import { isZero } from '../block/block-device.js';
import { groupNeighbours } from './io/writes.js';
import { Codec, type Compression } from './packing/codecs.js';
import { Fingerprints } from './packing/fingerprints.js';
import type { Packer } from './packing/packing.js';
import { BLOCK } from './records/layout.js';

/** Bytes that the journal and the maps take, as measured on imports. A jump is a block whose chunk does not follow the last. */
const Overhead = { VOLUME: 34_000, WRITE: 140, MAPPED: 0.3, JUMP: 9.5, UNIQUE: 14, FRAME: 20, RAW_FRAME: 31 };

/** Says what a volume would store, by packing the data as one does and keeping only the sizes. */
export class Estimate {
  mappedBlocks = 0;
  private readonly chunks: Fingerprints;
  private readonly frameBytes: number[];
  private mapBytes = Overhead.VOLUME;

  constructor(
    private readonly packer: Packer,
    private readonly compressions: readonly Compression[],
    indexWindow: number,
  ) {
    this.chunks = new Fingerprints(indexWindow);
    this.frameBytes = compressions.map(() => 0);
  }

  get uniqueBlocks(): number {
    return this.chunks.count;
  }

  /** The bytes in use, for each of the compressions. */
  get usedBytes(): number[] {
    return this.frameBytes.map((bytes) => Math.round(bytes + this.mapBytes));
  }

  /** Takes the blocks of one write. */
  async add(bytes: Buffer): Promise<void> {
    const blocks = Array.from({ length: bytes.length / BLOCK }, (_, block) => ({
      block,
      data: bytes.subarray(block * BLOCK, (block + 1) * BLOCK),
    })).filter(({ data }) => !isZero(data));
    if (blocks.length === 0) return;
    const fingerprints = await this.packer.fingerprints(blocks.map(({ data }) => data));
    let last = this.chunks.count;
    const fresh = blocks.filter((_, index) => {
      const known = this.chunks.count;
      const chunk = this.chunks.numberOf(fingerprints[index]!);
      if (chunk !== last && chunk !== last + 1) this.mapBytes += Overhead.JUMP;
      last = chunk;
      return this.chunks.count > known;
    });
    this.mappedBlocks += blocks.length;
    this.mapBytes += Overhead.WRITE + blocks.length * Overhead.MAPPED + fresh.length * Overhead.UNIQUE;
    if (fresh.length === 0) return;
    const measure = async (compression: Compression, index: number): Promise<void> => {
      const spare = Buffer.allocUnsafe(fresh.length * BLOCK);
      const frames = await this.packer.pack(groupNeighbours(fresh, compression), compression, spare);
      for (const frame of frames)
        this.frameBytes[index]! +=
          frame.bytes.length + (frame.codec === Codec.RAW ? Overhead.RAW_FRAME : Overhead.FRAME);
    };
    await Promise.all(this.compressions.map(measure));
  }
}
