// Fills a volume from a source, and reads it back.
import { isZero, MiB } from '../../../../core/block/block-device.js';
import { BLOCK, type Volume } from '../../../../core/volume/index.js';
import { allFinished } from '../../../../core/runtime/async.js';
import { allEnded, reportedElsewhere } from '../../../../core/runtime/dropped.js';
import { contentOf, readWindow, type Source, windowsOf } from './source.js';

const WRITES_AT_ONCE = 4;
/** A cut costs at most so much work. */
const MARK_BYTES = 256 * MiB;
const MARK_MS = 1000;

/** What an earlier run wrote where the source now has a hole, or has ended, is removed. */
export async function copy(
  source: Source,
  volume: Volume,
  from: number,
  onProgress: (bytes: number) => void,
): Promise<void> {
  await volume.discard(from, volume.sizes.logicalBlocks * BLOCK - from);
  const writes: Promise<void>[] = [];
  // A small device can be full before the first mark is due.
  const markBytes = Math.min(MARK_BYTES, (volume.sizes.physicalBlocks * BLOCK) / 4);
  let unmarked = 0;
  let markedAt = Date.now();
  try {
    for await (const [start, bytes] of contentOf(source, from)) {
      if (!isZero(bytes)) writes.push(volume.write(start, bytes));
      writes.at(-1)?.catch(reportedElsewhere);
      if (writes.length >= WRITES_AT_ONCE) await writes.shift();
      onProgress(bytes.length);
      unmarked += bytes.length;
      if (unmarked < markBytes && Date.now() - markedAt < MARK_MS) continue;
      await allFinished(writes.splice(0));
      await volume.markImported(start + bytes.length);
      unmarked = 0;
      markedAt = Date.now();
    }
    await allFinished(writes);
  } finally {
    await allEnded(writes);
  }
  await volume.markImported(source.size);
}

/** Resolves with the start of the first window that differs, if one does. */
export async function firstDifference(
  source: Source,
  volume: Volume,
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
