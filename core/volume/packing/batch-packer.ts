import { native, type NativeCalls } from '../../runtime/native.js';
import { Priority, runHere, runOnThread } from '../../runtime/work-queue.js';
import { BLOCK } from '../records/layout.js';
import { Codec, type Codecs, type Compression } from './codecs.js';
import { type Frame, frameOf, inlinePacker, isWorthKeeping, type Packer } from './packing.js';

/** Below these, the hop to a thread costs more than it saves. */
const MIN_BLOCKS_TO_HASH_ON_THREAD = 128;
const MIN_BLOCKS_TO_PACK_ON_THREAD = { [Codec.LZ4]: 96, [Codec.ZSTD]: 8 };

function framesOf(
  groups: readonly (readonly Buffer[])[],
  lengths: Uint32Array,
  packed: Buffer,
  codec: number,
): Frame[] {
  const frames: Frame[] = [];
  let start = 0;
  groups.forEach((blocks, group) => {
    const length = lengths[group]!;
    if (isWorthKeeping(length, blocks.length))
      frames.push(frameOf(codec, packed.subarray(start, start + length), blocks.length));
    else for (const block of blocks) frames.push(frameOf(Codec.RAW, block, 1));
    start += blocks.length * BLOCK;
  });
  return frames;
}

/** Makes one native call for each batch, on a thread if it is large. What the addon cannot do here, `codecs` do. */
export function batchPacker(codecs: Codecs, runLarge = runOnThread): Packer {
  const inline = inlinePacker(codecs);
  if (!codecs.tuned) return inline;
  const canHash = native.now.canHash() === 1;

  function fingerprints(blocks: readonly Buffer[]): ArrayLike<number> | Promise<ArrayLike<number>> {
    if (!canHash) return inline.fingerprints(blocks);
    const results = new Float64Array(blocks.length);
    const batch = <Result>(calls: NativeCalls<Result>): Result => calls.fingerprint(blocks, results);
    if (blocks.length >= MIN_BLOCKS_TO_HASH_ON_THREAD) return runLarge(Priority.BEGINNING, batch).then(() => results);
    runHere(batch);
    return results;
  }

  async function pack(
    neighbours: readonly (readonly Buffer[])[],
    compression: Compression,
    spare: Buffer,
  ): Promise<Frame[]> {
    const [codec, level] = compression.type === 'zstd' ? [Codec.ZSTD, compression.level] : [Codec.LZ4, 0];
    if (compression.type === 'off' || native.now.canPack(codec) !== 1)
      return inline.pack(neighbours, compression, spare);
    const blocks = ([] as Buffer[]).concat(...neighbours);
    const groups = codec === Codec.ZSTD ? neighbours : blocks.map((block) => [block]);
    const lengths = new Uint32Array(groups.map(({ length }) => length));
    const batch = <Result>(calls: NativeCalls<Result>): Result => calls.pack(blocks, lengths, spare, codec, level);
    if (blocks.length >= MIN_BLOCKS_TO_PACK_ON_THREAD[codec]) await runLarge(Priority.FINISHING, batch);
    else runHere(batch);
    return framesOf(groups, lengths, spare, codec);
  }

  return { fingerprints, pack };
}
