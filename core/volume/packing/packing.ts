import { KiB } from '../../block/block-device.js';
import { checksum } from '../records/bytes.js';
import { BLOCK, MAX_GROUP_BLOCKS } from '../records/layout.js';
import { Codec, type Codecs, type Compression } from './codecs.js';

export const MAX_GROUP_BYTES = MAX_GROUP_BLOCKS * BLOCK;
/** Saving less than 1/64 is not worth unpacking on every read. */
const WORTHWHILE = 63 / 64;

/** The stored form of the next `blockCount` blocks. A raw frame's bytes are the block that was passed in. */
export interface Frame {
  codec: number;
  bytes: Buffer;
  checksum: number;
  blockCount: number;
}

/** Does the CPU work of writes, a batch at a time. The blocks are lent until it resolves. */
export interface Packer {
  fingerprints(blocks: readonly Buffer[]): ArrayLike<number> | Promise<ArrayLike<number>>;
  /** The frames cover the groups' blocks in order. They may be views of `spare`, which is as long as the blocks. */
  pack(groups: readonly (readonly Buffer[])[], compression: Compression, spare: Buffer): Frame[] | Promise<Frame[]>;
}

const joined = Buffer.allocUnsafeSlow(MAX_GROUP_BYTES);
const packed = Buffer.allocUnsafeSlow(MAX_GROUP_BYTES + KiB);

export function frameOf(codec: number, bytes: Buffer, blockCount: number): Frame {
  return { codec, bytes, checksum: checksum(bytes), blockCount };
}

export function isWorthKeeping(packedBytes: number, blockCount: number): boolean {
  return packedBytes > 0 && packedBytes <= blockCount * BLOCK * WORTHWHILE;
}

function keepIfSmaller(codec: number, length: number, blockCount: number): Frame | undefined {
  if (!isWorthKeeping(length, blockCount)) return undefined;
  return frameOf(codec, Buffer.from(packed.subarray(0, length)), blockCount);
}

/** zstd makes one frame of the group. LZ4 and incompressible data make one for each block. */
export function packGroup(blocks: readonly Buffer[], compression: Compression, codecs: Codecs): Frame[] {
  if (compression.type === 'zstd' && codecs.packZstd) {
    if (blocks.length > 1) blocks.forEach((block, slot) => joined.set(block, slot * BLOCK));
    const source = blocks.length > 1 ? joined.subarray(0, blocks.length * BLOCK) : blocks[0]!;
    const frame = keepIfSmaller(Codec.ZSTD, codecs.packZstd(source, packed, compression.level), blocks.length);
    if (frame) return [frame];
  } else if (compression.type !== 'off') {
    return blocks.map(
      (block) => keepIfSmaller(Codec.LZ4, codecs.packLz4(block, packed), 1) ?? frameOf(Codec.RAW, block, 1),
    );
  }
  return blocks.map((block) => frameOf(Codec.RAW, block, 1));
}

/** The blocks of a frame that is no difference, and whose checksum was found good: `frame` itself if it is raw, or else a view of `into`. */
export function unpackFrame(codec: number, frame: Buffer, into: Buffer, codecs: Codecs): Buffer {
  if (codec === Codec.RAW) return frame;
  return into.subarray(
    0,
    Math.max(0, codec === Codec.LZ4 ? codecs.unpackLz4(frame, into) : codecs.unpackZstd(frame, into)),
  );
}

export function inlinePacker(codecs: Codecs): Packer {
  return {
    fingerprints: (blocks) => blocks.map((block) => codecs.fingerprint(block)),
    pack: (groups, compression) => groups.flatMap((group) => packGroup(group, compression, codecs)),
  };
}
