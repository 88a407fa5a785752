// Fills a volume or a disk from a source, and reads it back.
import { type BlockIo, isZero, MiB } from '../../../../core/block/block-device.js';
import { BLOCK, type Volume } from '../../../../core/volume/index.js';
import { allFinished } from '../../../../core/runtime/async.js';
import { allEnded, reportedElsewhere } from '../../../../core/runtime/dropped.js';
import { contentOf, readWindow, type Source, windowsOf } from './source.js';

const WRITES_AT_ONCE = 4;
/** A cut costs at most so much work. */
const MARK_BYTES = 256 * MiB;
const MARK_MS = 1000;

/** Where a copy that can be resumed notes how far it has come, at least every so many bytes. */
interface Marks {
  everyBytes: number;
  mark(bytes: number): Promise<void>;
}

/** `target` must read as zeros from `from` on. */
export async function copy(
  source: Source,
  target: Pick<BlockIo, 'write'>,
  from: number,
  onProgress: (bytes: number) => void,
  marks?: Marks,
): Promise<void> {
  const writes: Promise<void>[] = [];
  let unmarked = 0;
  let markedAt = Date.now();
  try {
    for await (const [start, bytes] of contentOf(source, from)) {
      if (!isZero(bytes)) writes.push(target.write(start, bytes));
      writes.at(-1)?.catch(reportedElsewhere);
      if (writes.length >= WRITES_AT_ONCE) await writes.shift();
      onProgress(bytes.length);
      unmarked += bytes.length;
      if (!marks || (unmarked < marks.everyBytes && Date.now() - markedAt < MARK_MS)) continue;
      await allFinished(writes.splice(0));
      await marks.mark(start + bytes.length);
      unmarked = 0;
      markedAt = Date.now();
    }
    await allFinished(writes);
  } finally {
    await allEnded(writes);
  }
}

/** What an earlier run wrote where the source now has a hole, or has ended, is removed. */
export async function copyToVolume(
  source: Source,
  volume: Volume,
  from: number,
  onProgress: (bytes: number) => void,
): Promise<void> {
  await volume.discard(from, volume.sizes.logicalBlocks * BLOCK - from);
  // A small device can be full before the first mark is due.
  const everyBytes = Math.min(MARK_BYTES, (volume.sizes.physicalBlocks * BLOCK) / 4);
  await copy(source, volume, from, onProgress, { everyBytes, mark: (bytes) => volume.markImported(bytes) });
  await volume.markImported(source.size);
}

/** Resolves with the start of the first window that differs, if one does. */
export async function firstDifference(
  source: Source,
  volume: Pick<BlockIo, 'read' | 'extents'>,
  onProgress: (bytes: number) => void,
): Promise<number | undefined> {
  const { size } = source;
  let checked = 0;
  const dataBefore = async (end: number): Promise<number | undefined> => {
    for await (const start of windowsOf(
      { size: end, extents: (offset, length) => volume.extents(offset, length) },
      checked,
    ))
      return start;
    return undefined;
  };
  for await (const [start, bytes] of contentOf(source)) {
    const stray = await dataBefore(start);
    if (stray !== undefined) return stray;
    if (!bytes.equals(await readWindow(volume, size, start))) return start;
    checked = start + bytes.length;
    onProgress(bytes.length);
  }
  return dataBefore(size);
}
