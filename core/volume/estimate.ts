import { isZero } from '../block/block-device.js';
import { Forecast, type Reread } from './cold/forecast.js';
import { groupNeighbours } from './io/writes.js';
import { batchPacker } from './packing/batch-packer.js';
import { Codec, type Codecs, type Compression, packsLater } from './packing/codecs.js';
import { Fingerprints } from './packing/fingerprints.js';
import type { Packer } from './packing/packing.js';
import { BLOCK } from './records/layout.js';

/** Bytes that the journal and the maps take, as measured on imports. A jump is a block whose chunk does not follow the last. */
const Overhead = { VOLUME: 34_000, WRITE: 140, MAPPED: 0.3, JUMP: 9.5, UNIQUE: 14, FRAME: 20, RAW_FRAME: 31 };

/** Packing leaves no journal, and less of the chunk table. */
const PackedOverhead = { VOLUME: 60_000, LEAF: 60, JUMP: 3.5 };

/** Says what a volume would store, by packing the data as one does and keeping only the sizes. */
export class Estimate {
  mappedBlocks = 0;
  private readonly chunks: Fingerprints;
  private readonly frameBytes: number[];
  private readonly packer: Packer;
  /** Set if a compression packs later, and this host can. */
  private readonly forecast: Forecast | undefined;
  private writes = 0;
  private jumps = 0;

  constructor(
    codecs: Codecs,
    private readonly compressions: readonly Compression[],
    indexWindow: number,
    reread: Reread,
  ) {
    this.packer = batchPacker(codecs);
    if (codecs.packZstd && compressions.some(packsLater)) this.forecast = new Forecast(codecs, reread);
    this.chunks = new Fingerprints(indexWindow);
    this.frameBytes = compressions.map(() => 0);
  }

  get uniqueBlocks(): number {
    return this.chunks.count;
  }

  /** Resolves with the bytes in use, for each of the compressions. */
  async finish(): Promise<number[]> {
    const { forecast, writes, jumps, mappedBlocks, uniqueBlocks } = this;
    await forecast?.finish();
    const rows = mappedBlocks * Overhead.MAPPED + uniqueBlocks * Overhead.UNIQUE;
    const asWritten = Overhead.VOLUME + writes * Overhead.WRITE + jumps * Overhead.JUMP + rows;
    const packed = PackedOverhead.VOLUME + writes * PackedOverhead.LEAF + jumps * PackedOverhead.JUMP;
    return this.compressions.map((compression, index) =>
      Math.round(forecast && packsLater(compression) ? forecast.bytes + packed : this.frameBytes[index]! + asWritten),
    );
  }

  /** Takes the blocks of one write. `first` is the number by which the first of them can be read again. */
  async add(first: number, bytes: Buffer): Promise<void> {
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
      if (chunk !== last && chunk !== last + 1) this.jumps++;
      last = chunk;
      return this.chunks.count > known;
    });
    this.mappedBlocks += blocks.length;
    this.writes++;
    if (fresh.length === 0) return;
    const measure = async (compression: Compression, index: number): Promise<void> => {
      if (this.forecast && packsLater(compression)) return;
      const spare = Buffer.allocUnsafe(fresh.length * BLOCK);
      const frames = await this.packer.pack(groupNeighbours(fresh, compression), compression, spare);
      for (const frame of frames)
        this.frameBytes[index]! +=
          frame.bytes.length + (frame.codec === Codec.RAW ? Overhead.RAW_FRAME : Overhead.FRAME);
    };
    await Promise.all(this.compressions.map(measure));
    for (const { block, data } of fresh) await this.forecast?.add(first + block, data);
  }
}
