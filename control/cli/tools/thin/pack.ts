// The files of thin_metadata_pack: a header, then zlib chunks of blocks, each a number and a program that emits it.
import { deflateSync, inflateSync } from 'node:zlib';
import { type BlockDevice, MiB } from '../../../../core/block/block-device.js';
import {
  BITMAP,
  BLOCK_BYTES,
  type BlockManager,
  INDEX,
  NODE,
  packU64,
  readU64,
} from '../../../../core/formats/persistent-data/index.js';
import { scan, SUPERBLOCK } from '../../../../core/formats/thin/index.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';

export const MAGIC = Buffer.from('77ef0963aaa037a5', 'hex');
const VERSION = 3;
const HEADER_BYTES = 32;
const BLOCKS_PER_CHUNK = 1024;
const MAX_CHUNK_BYTES = 32 * MiB;
const MAX_BLOCKS = 2 ** 32;
const WORD_MASK = 2n ** 64n - 1n;

/** The high half of an instruction's first byte. The low half is its operand, or that operand's width. */
const Op = {
  SET: 0,
  UP: 1,
  UP_WIDE: 2,
  DOWN: 3,
  DOWN_WIDE: 4,
  SAME: 5,
  SAME_12: 6,
  TIMES: 7,
  TIMES_12: 8,
  BYTES: 9,
  BYTES_WIDE: 10,
  SHIFTED: 11,
};
/** zlib packs well enough alone, so each block is one literal. */
const WHOLE_BLOCK = Buffer.from([(Op.BYTES_WIDE << 4) | 2, BLOCK_BYTES & 255, BLOCK_BYTES >> 8]);

type Progress = (done: number, total: number) => void;

/** Yields nothing, not even the header, if no block holds metadata. */
export async function* pack(blocks: BlockManager, onProgress: Progress): AsyncGenerator<Buffer, void> {
  const header = [MAGIC, packU64(VERSION, BLOCK_BYTES, blocks.deviceBlocks)];
  const parts: Buffer[] = [];
  const chunk = (): Buffer => {
    const packed = deflateSync(Buffer.concat(parts.splice(0)));
    return Buffer.concat([...header.splice(0), packU64(packed.length), packed]);
  };
  for await (const { number, bytes } of scan(blocks, [NODE, BITMAP, INDEX, SUPERBLOCK], onProgress))
    if (parts.push(Buffer.concat([packU64(number), WHOLE_BLOCK, bytes])) === BLOCKS_PER_CHUNK) yield chunk();
  if (parts.length > 0) yield chunk();
}

function damaged(): StackError {
  return invalid('the pack is damaged or cut short');
}

class Program {
  private at = 0;

  constructor(private readonly code: Buffer) {}

  get hasEnded(): boolean {
    return this.at === this.code.length;
  }

  take(length: number): Buffer {
    if (this.at + length > this.code.length) throw damaged();
    return this.code.subarray(this.at, (this.at += length));
  }

  /** Runs instructions until they have emitted exactly `length` bytes. */
  emit(length: number, mayNest = true): Buffer {
    const out = Buffer.alloc(length);
    let filled = 0;
    let word = 0n;
    let times = 1;
    const room = (bytes: number): number => {
      if (filled + bytes > length) throw damaged();
      return (filled += bytes) - bytes;
    };
    const repeat = (count: number, step = 0n): void => {
      for (let i = 0; i < count; i++) out.writeBigUInt64LE((word = (word + step) & WORD_MASK), room(8));
    };
    while (filled < length) {
      const first = this.take(1)[0]!;
      const op = first >> 4;
      const small = first & 15;
      const count = times;
      const twelveBits = (): number => (small << 8) | this.take(1)[0]!;
      const literal = (bytes: Buffer): void => out.set(bytes, room(bytes.length));
      times = 1;
      if (op === Op.SET) word = this.wide(small);
      if (op === Op.SET) repeat(count);
      else if (op === Op.UP || op === Op.DOWN) repeat(count, BigInt(op === Op.UP ? small : -small));
      else if (op === Op.UP_WIDE || op === Op.DOWN_WIDE)
        repeat(count, this.wide(small) * (op === Op.UP_WIDE ? 1n : -1n));
      else if (op === Op.SAME || op === Op.SAME_12) repeat(op === Op.SAME ? small : twelveBits());
      else if (op === Op.TIMES || op === Op.TIMES_12) times = op === Op.TIMES ? small : twelveBits();
      else if (op === Op.BYTES || op === Op.BYTES_WIDE)
        literal(this.take(op === Op.BYTES ? small : Number(this.wide(small))));
      else if (op === Op.SHIFTED && mayNest) literal(this.shifted(8 * twelveBits()));
      else throw damaged();
    }
    return out;
  }

  private wide(width: number): bigint {
    if (![1, 2, 4, 8].includes(width)) throw damaged();
    return Buffer.concat([this.take(width)], 8).readBigUInt64LE();
  }

  /** Mappings, whose high 40 bits and low 24 come as two programs. */
  private shifted(length: number): Buffer {
    const high = this.emit(length, false);
    const low = this.emit(length, false);
    for (let at = 0; at < length; at += 8) high.copy(low, at + 3, at, at + 5);
    return low;
  }
}

/** Reads exact lengths from a stream. */
class ByteReader {
  private readonly chunks: AsyncIterator<Buffer, undefined>;
  private rest: Buffer = Buffer.alloc(0);

  constructor(source: AsyncIterable<Buffer>) {
    this.chunks = source[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
  }

  /** Shorter only at the end. */
  async take(length: number): Promise<Buffer> {
    const parts = [this.rest];
    for (
      let have = this.rest.length, next;
      have < length && (next = (await this.chunks.next()).value);
      have += next.length
    )
      parts.push(next);
    const all = Buffer.concat(parts);
    this.rest = all.subarray(length);
    return all.subarray(0, length);
  }
}

/** `create` gets the size of the packed device, and gives a blank one. */
export async function unpack(
  source: AsyncIterable<Buffer>,
  create: (bytes: number) => Promise<BlockDevice>,
): Promise<void> {
  const reader = new ByteReader(source);
  const header = await reader.take(HEADER_BYTES);
  if (header.length < HEADER_BYTES || !header.subarray(0, 8).equals(MAGIC)) throw invalid('it is not packed metadata');
  if (readU64(header, 8) !== VERSION)
    throw invalid(`it is a pack of version ${readU64(header, 8)}; only ${VERSION} is known`);
  const blocks = readU64(header, 24);
  if (readU64(header, 16) !== BLOCK_BYTES || blocks > MAX_BLOCKS) throw damaged();
  const device = await create(blocks * BLOCK_BYTES);
  for (let length; (length = await reader.take(8)).length > 0;) {
    if (length.length < 8) throw damaged();
    if (readU64(length) > MAX_CHUNK_BYTES) throw invalid('the pack is damaged: a chunk is over 32 MiB long');
    const packed = await reader.take(readU64(length));
    let program;
    try {
      program = new Program(inflateSync(packed, { maxOutputLength: MAX_CHUNK_BYTES }));
    } catch {
      throw damaged();
    }
    while (!program.hasEnded) {
      const number = readU64(program.take(8));
      if (number >= blocks) throw damaged();
      await device.write(number * BLOCK_BYTES, program.emit(BLOCK_BYTES));
    }
  }
}
