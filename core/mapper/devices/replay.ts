// Makes up for the writes that a device's last life left in its ring.
import { type BlockIo, readBytes, SECTOR } from '../../block/block-device.js';
import { carryOut, Overlay, type Patch } from '../../block/overlay.js';
import { isFrom, type Leftover, readableParts, runsOf } from '../../guard/index.js';
import { codeOf, isBug, isTransient } from '../../runtime/errors.js';
import { walk } from '../../runtime/walk.js';
import type { Table } from '../tables/table.js';
import { unseal } from './sealing.js';

const AT_ONCE = 32;

/** The newest content of each range. Undefined if that cannot be read, for want of the key. */
function contentOf(leftover: Leftover, key: Buffer | undefined): Patch[] | undefined {
  const newest = new Overlay();
  for (const { start, end, content, data: stored } of leftover.patches()) {
    const isSealed = stored !== undefined && stored.length % SECTOR !== 0;
    const data = isSealed ? key && unseal(key, stored) : stored;
    if (isSealed && !data) return undefined;
    newest.put({ start, end, content, data });
  }
  return newest.first(Infinity);
}

/** A write that is there already would cost a block that a snapshot has come to share. */
async function carryOutMissing(device: BlockIo, patch: Patch): Promise<void> {
  const found = patch.data && (await readBytes(device, patch.start, patch.data.length).catch(unlessTransient));
  if (found?.equals(patch.data!)) return;
  await carryOut(patch, device).catch((error: unknown) => {
    // It had room when it was acknowledged. What the recovery has used since is made up for from the reserve.
    if (patch.data && codeOf(error) === 'ENOSPC') return carryOut(patch, device, 'metadata');
    if (patch.content !== 'unknown' || codeOf(error) !== 'ENOTSUP') throw error;
    return undefined;
  });
}

function unlessTransient(error: unknown): undefined {
  if (isTransient(error) || isBug(error)) throw error;
  return undefined;
}

async function isThere(device: BlockIo, patches: readonly Patch[]): Promise<boolean> {
  const parts = patches.filter(({ content }) => content !== 'unknown').flatMap(readableParts);
  let isWhole = true;
  await walk(parts, AT_ONCE, async (patch) => {
    const found = isWhole ? await readBytes(device, patch.start, patch.end - patch.start) : undefined;
    const isRight = (at: number, sector: Buffer): boolean => isFrom(patch, at, sector);
    if (found && runsOf(patch.start, found, isRight).some(({ verdict }) => !verdict)) isWhole = false;
  });
  return isWhole;
}

/**
 * Resolves with whether all of the writes are on the device, durably. They are sent again only if it `isStillOurs`, and
 * are otherwise only looked for. It rejects in an outage, after which it can be tried again.
 */
export async function replay(leftover: Leftover, table: Table, isStillOurs: boolean): Promise<boolean> {
  const patches = contentOf(leftover, table.traits.sealingKey?.());
  if (!patches || patches.some(({ end }) => end > table.size)) return false;
  const { lossCount } = table;
  try {
    if (isStillOurs && !table.readOnly) await walk(patches, AT_ONCE, (patch) => carryOutMissing(table, patch));
    else if (!(await isThere(table, patches))) return false;
    if (!table.readOnly) await table.flush();
  } catch (error) {
    if (isBug(error)) throw error;
    // A full or protected device must still come up, so that it can be read and mended.
    if (isTransient(error) && !['ENOSPC', 'EROFS', 'EPERM'].includes(codeOf(error))) throw error;
    return false;
  }
  return table.lossCount === lossCount;
}
