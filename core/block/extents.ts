// Block status that costs about what it gives: few round trips for many parts, and little work for one extent.
import { rampingUp, walkAhead } from '../runtime/walk.js';
import { type BlockIo, type Extent, KiB } from './block-device.js';

const PARTS_AT_ONCE = 64;
/** One answer covers no more. */
export const MAX_PARTS = 1024;
export const ENOUGH_EXTENTS = 8192;
const MIN_WINDOW = 32 * KiB;
const WINDOW_GROWTH = 8;

function isAlike(one: Extent, other: Extent): boolean {
  return one.hole === other.hole && one.unwritten === other.unwritten;
}

/** Adds it to the last one, if the two are alike. */
export function appendExtent(extents: Extent[], extent: Extent): void {
  const last = extents.at(-1);
  if (last && isAlike(last, extent)) last.length += extent.length;
  else extents.push({ ...extent });
}

function* firstOf<Item>(items: Iterable<Item>, count: number): Generator<Item> {
  for (const item of items) {
    yield item;
    if (--count === 0) return;
  }
}

/** Joins the extents of neighbouring parts, up to the first part that is not described to its end. */
export async function extentsOfParts<Part extends { readonly length: number }>(
  parts: Iterable<Part>,
  describe: (part: Part) => Promise<Extent[]>,
): Promise<Extent[]> {
  const extents: Extent[] = [];
  const ask = async (part: Part): Promise<{ left: number; found: Extent[] }> => ({
    left: part.length,
    found: await describe(part),
  });
  for await (const answer of walkAhead(firstOf(parts, MAX_PARTS), rampingUp(PARTS_AT_ONCE), ask)) {
    for (const extent of answer.found) {
      appendExtent(extents, extent);
      answer.left -= extent.length;
    }
    if (answer.left > 0 || extents.length >= ENOUGH_EXTENTS) break;
  }
  return extents;
}

/**
 * For a client that asks for one extent at a time, over a range that holds thousands. It asks the device only about a
 * window, which follows the length of the last extents and grows until the extent ends.
 */
export class ExtentProbe {
  private window = MIN_WINDOW;

  async first(device: Pick<BlockIo, 'extents'>, offset: number, length: number): Promise<Extent> {
    let extent: Extent | undefined;
    for (let done = 0, { window } = this; done < length; done += window, window *= WINDOW_GROWTH) {
      const found = (await device.extents(offset + done, Math.min(window, length - done)))[0]!;
      if (extent && !isAlike(extent, found)) break;
      extent = { ...found, length: done + found.length };
      if (found.length < window) break;
    }
    this.window = Math.max(MIN_WINDOW, 2 ** Math.ceil(Math.log2(extent!.length + 1)), this.window / WINDOW_GROWTH);
    return extent!;
  }
}
