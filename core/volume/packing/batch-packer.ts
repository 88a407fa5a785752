import { native, type NativeCalls } from '../../runtime/native.js';
import { Priority, runHere, runOnThread } from '../../runtime/work-queue.js';
import { checksum } from '../records/bytes.js';
import { BLOCK } from '../records/layout.js';
import { Codec, type Codecs, type Compression } from './codecs.js';
import { type Frame, inlinePacker, isWorthKeeping, type Packer } from './packing.js';

/** Below these, the hop to a thread costs more than it saves. */
const MIN_BLOCKS_TO_HASH_ON_THREAD = 128;
const MIN_BLOCKS_TO_PACK_ON_THREAD = { [Codec.LZ4]: 48, [Codec.ZSTD]: 8 };

/** An array with memory of its own costs more than hashing a block, so these lie in Node's pool. Their content is arbitrary. */
function pooled<View>(
  Type: { new (memory: ArrayBufferLike, start: number, count: number): View; BYTES_PER_ELEMENT: number },
  count: number,
): View {
  const { buffer, byteOffset } = Buffer.allocUnsafe(count * Type.BYTES_PER_ELEMENT);
  return new Type(buffer, byteOffset, count);
}

/** `lengths` has the packed length of each group, or of each block if there are no `groups`. */
function framesOf(
  blocks: readonly Buffer[],
  groups: readonly (readonly Buffer[])[] | undefined,
  lengths: Uint32Array,
  packed: Buffer,
  codec: number,
): Frame[] {
  const frames: Frame[] = [];
  for (let group = 0, first = 0; first < blocks.length; group++) {
    const blockCount = groups?.[group]!.length ?? 1;
    const length = lengths[group]!;
    if (isWorthKeeping(length, blockCount)) {
      frames.push({ codec, bytes: packed.subarray(first * BLOCK, first * BLOCK + length), checksum: 0, blockCount });
    } else {
      for (let block = first; block < first + blockCount; block++)
        frames.push({ codec: Codec.RAW, bytes: blocks[block]!, checksum: 0, blockCount: 1 });
    }
    first += blockCount;
  }
  return frames;
}

function withChecksums(frames: Frame[]): Frame[] {
  const parts: Buffer[] = [];
  for (const { bytes } of frames) parts.push(bytes);
  const sums = pooled(Uint32Array, frames.length);
  const areDone = native.now.crcOfParts(parts, sums) === 0;
  for (let i = 0; i < frames.length; i++) frames[i]!.checksum = areDone ? sums[i]! : checksum(parts[i]!);
  return frames;
}

/** Makes one native call for each batch, on a thread if it is large. What the addon cannot do here, `codecs` do. */
export function batchPacker(codecs: Codecs, runLarge = runOnThread): Packer {
  const inline = inlinePacker(codecs);
  if (!codecs.tuned) return inline;
  const canHash = native.now.canHash() === 1;
  const packable: number[] = [Codec.LZ4, Codec.ZSTD].filter((codec) => native.now.canPack(codec) === 1);

  function fingerprints(blocks: readonly Buffer[]): ArrayLike<number> | Promise<ArrayLike<number>> {
    if (!canHash) return inline.fingerprints(blocks);
    const results = pooled(Float64Array, blocks.length);
    const batch = <Result>(calls: NativeCalls<Result>): Result => calls.fingerprint(blocks, results);
    if (blocks.length >= MIN_BLOCKS_TO_HASH_ON_THREAD) return runLarge(Priority.BEGINNING, batch).then(() => results);
    runHere(batch);
    return results;
  }

  function pack(
    neighbours: readonly (readonly Buffer[])[],
    compression: Compression,
    spare: Buffer,
  ): Frame[] | Promise<Frame[]> {
    const codec = compression.type === 'zstd' ? Codec.ZSTD : Codec.LZ4;
    const level = compression.type === 'zstd' ? compression.level : 0;
    if (compression.type === 'off' || !packable.includes(codec)) return inline.pack(neighbours, compression, spare);
    const blocks: Buffer[] = [];
    for (const group of neighbours) for (const block of group) blocks.push(block);
    const groups = codec === Codec.ZSTD ? neighbours : undefined;
    const lengths = pooled(Uint32Array, (groups ?? blocks).length);
    for (let group = 0; group < lengths.length; group++) lengths[group] = groups?.[group]!.length ?? 1;
    const batch = <Result>(calls: NativeCalls<Result>): Result => calls.pack(blocks, lengths, spare, codec, level);
    const finish = (): Frame[] => withChecksums(framesOf(blocks, groups, lengths, spare, codec));
    if (blocks.length >= MIN_BLOCKS_TO_PACK_ON_THREAD[codec]) return runLarge(Priority.FINISHING, batch).then(finish);
    runHere(batch);
    return finish();
  }

  return { fingerprints, pack };
}
