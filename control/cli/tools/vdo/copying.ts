// Fills a volume or a disk from a source, and reads it back.
import { type BlockIo, isZero, MiB } from '../../../../core/block/block-device.js';
import { BLOCK, type Volume } from '../../../../core/volume/index.js';
import { walkAhead } from '../../../../core/runtime/walk.js';
import { contentOf, readWindow, type Source, WINDOWS_AT_ONCE, windowsOf } from './source.js';

const WRITES_AT_ONCE = 8;
/** A cut costs at most so much work. */
const MARK_BYTES = 256 * MiB;
const MARK_MS = 1000;

interface Window {
  start: number;
  length: number;
}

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
  let unmarked = 0;
  let markedAt = Date.now();
  const write = async ([start, bytes]: [number, Buffer]): Promise<Window> => {
    if (!isZero(bytes)) await target.write(start, bytes);
    return { start, length: bytes.length };
  };
  for await (const { start, length } of walkAhead(contentOf(source, from), WRITES_AT_ONCE, write)) {
    onProgress(length);
    unmarked += length;
    if (!marks || (unmarked < marks.everyBytes && Date.now() - markedAt < MARK_MS)) continue;
    await marks.mark(start + length);
    unmarked = 0;
    markedAt = Date.now();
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
  const compare = async ([start, bytes]: [number, Buffer]): Promise<Window & { isSame: boolean }> => ({
    start,
    length: bytes.length,
    isSame: bytes.equals(await readWindow(volume, size, start)),
  });
  for await (const { start, length, isSame } of walkAhead(contentOf(source), WINDOWS_AT_ONCE, compare)) {
    const stray = await dataBefore(start);
    if (stray !== undefined) return stray;
    if (!isSame) return start;
    checked = start + length;
    onProgress(length);
  }
  return dataBefore(size);
}
