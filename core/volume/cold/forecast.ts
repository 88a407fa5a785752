import { allFinished } from '../../runtime/async.js';
import { Codec, type Codecs } from '../packing/codecs.js';
import { BLOCK } from '../records/layout.js';
import { type BaseStore, type Candidate, GROUP_BLOCKS, GroupPacker, withNeighbours } from './group-packer.js';
import { SimilarIndex } from './similar-index.js';

/** Only the last 32 GiB of distinct blocks may be bases, which takes up to 65 MiB. */
const REMEMBERED_CHUNKS = 2 ** 23;
/** Bytes that the directories and the chunk table take, as measured on imports. */
const Overhead = { CHUNK: 10.5, FRAME: 50, RAW_CHUNK: 38 };

/** Reads blocks that were given earlier, by the number that the first had then. */
export type Reread = (block: number, into: Buffer) => Promise<void>;

/** Says what packing would make of new chunks, which count up from 1. It reads their bases from the source again. */
export class Forecast implements BaseStore {
  bytes = 0;
  private readonly index = new SimilarIndex(REMEMBERED_CHUNKS);
  private readonly packer: GroupPacker;
  /** Both are rings: by chunk, and by group. */
  private readonly blocks = new Float64Array(REMEMBERED_CHUNKS);
  private readonly codecs = new Uint8Array(REMEMBERED_CHUNKS / GROUP_BLOCKS);
  private readonly group = Buffer.allocUnsafeSlow(GROUP_BLOCKS * BLOCK);
  private packedChunks = 0;
  private waiting = 0;

  constructor(
    codecs: Codecs,
    private readonly reread: Reread,
  ) {
    this.packer = new GroupPacker(codecs, this.index, this);
  }

  async add(block: number, data: Buffer): Promise<void> {
    data.copy(this.group, this.waiting * BLOCK);
    this.blocks[(this.packedChunks + ++this.waiting) % REMEMBERED_CHUNKS] = block;
    if (this.waiting === GROUP_BLOCKS) await this.finish();
  }

  /** Packs the blocks that wait. After a group that is not whole, no more may be added. */
  async finish(): Promise<void> {
    if (this.waiting === 0) return;
    const chunks = Array.from({ length: this.waiting }, (_, slot) => this.packedChunks + 1 + slot);
    const { frame, sketches } = await this.packer.pack(chunks, this.group.subarray(0, chunks.length * BLOCK));
    if (frame) this.bytes += frame.bytes.length + Overhead.FRAME + chunks.length * Overhead.CHUNK;
    else this.bytes += chunks.length * (BLOCK + Overhead.RAW_CHUNK);
    this.codecs[this.groupOf(chunks[0]!)] = frame?.codec ?? Codec.RAW;
    if (frame?.codec !== Codec.DIFFERENCE) chunks.forEach((chunk, slot) => this.index.put(sketches[slot]!, chunk));
    this.packedChunks += chunks.length;
    this.waiting = 0;
  }

  async candidates(similar: readonly number[]): Promise<Candidate[]> {
    const oldest = this.packedChunks + 2 * GROUP_BLOCKS - REMEMBERED_CHUNKS;
    return withNeighbours(similar).flatMap((chunk): Candidate | [] => {
      const codec = this.codecs[this.groupOf(chunk)];
      if (chunk > this.packedChunks || chunk < oldest || codec === Codec.DIFFERENCE) return [];
      const slot = codec === Codec.RAW ? 0 : (chunk - 1) % GROUP_BLOCKS;
      return { chunk, frame: chunk - slot, frameBlocks: codec === Codec.RAW ? 1 : GROUP_BLOCKS, slot };
    });
  }

  async read(bases: readonly number[], into: Buffer): Promise<boolean> {
    const blocks = bases.map((chunk) => this.blocks[chunk % REMEMBERED_CHUNKS]!);
    const reads: Promise<void>[] = [];
    for (let first = 0, end; first < blocks.length; first = end) {
      for (end = first + 1; blocks[end] === blocks[end - 1]! + 1;) end++;
      reads.push(this.reread(blocks[first]!, into.subarray(first * BLOCK, end * BLOCK)));
    }
    await allFinished(reads);
    return true;
  }

  private groupOf(chunk: number): number {
    return Math.floor((chunk - 1) / GROUP_BLOCKS) % this.codecs.length;
  }
}
