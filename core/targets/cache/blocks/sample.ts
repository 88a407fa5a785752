import { KiB, readBytes, SECTOR } from '../../../block/block-device.js';
import { readAgreed } from '../../../block/verified-read.js';
import type { CacheContents } from '../../../formats/cache/index.js';
import { isTransient } from '../../../runtime/errors.js';
import { eachRun } from '../tiers/index.js';
import type { CacheLine } from './table-line.js';

const MAX_BLOCKS = 128;
const MAX_BYTES_EACH = 64 * KiB;

/** Compares some clean blocks with the origin, spread over the cache. One that cannot be read shows nothing. */
export async function differsFromOrigin(contents: CacheContents, line: CacheLine): Promise<boolean> {
  const { blocks, dirty } = contents;
  const fast = line.fast.device;
  const origin = line.origin.device;
  const blockBytes = line.blockSectors * SECTOR;
  const length = Math.min(blockBytes, MAX_BYTES_EACH);
  const stride = Math.ceil((await contents.count('clean')) / MAX_BLOCKS);
  const chosen: number[] = [];
  let seen = 0;
  await contents.forEachMapped((slot) => {
    if (!dirty[slot] && seen++ % stride === 0) chosen.push(slot);
  });

  let differs = false;
  await eachRun(chosen, async (slot) => {
    const onFast = slot * blockBytes;
    const onOrigin = blocks[slot]! * blockBytes;
    if (differs || onFast + length > fast.size || onOrigin + length > origin.size) return;
    const isEqual = async (read: typeof readAgreed): Promise<boolean> => {
      const [cached, original] = await Promise.all([read(fast, onFast, length), read(origin, onOrigin, length)]);
      return cached.equals(original);
    };
    try {
      if (!(await isEqual(readBytes)) && !(await isEqual(readAgreed))) differs = true;
    } catch (error) {
      if (isTransient(error)) throw error;
    }
  });
  return differs;
}
