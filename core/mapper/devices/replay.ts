// Makes up for the writes that a device's last life left in its ring.
import { type BlockIo, readBytes, SECTOR } from '../../block/block-device.js';
import { carryOut, Overlay, type Piece } from '../../block/overlay.js';
import { isFrom, type Leftover, readableParts, runsOf } from '../../guard/index.js';
import { inBatches } from '../../runtime/async.js';
import { codeOf, isPassing } from '../../runtime/errors.js';
import type { Table } from '../tables/table.js';
import { unseal } from './sealing.js';

const AT_ONCE = 32;

/** The newest content of each range. Undefined if that cannot be read, for want of the key. */
function contentOf(leftover: Leftover, key: Buffer | undefined): Piece[] | undefined {
  const newest = new Overlay();
  for (const { start, end, content, data: stored } of leftover.pieces()) {
    const isSealed = stored !== undefined && stored.length % SECTOR !== 0;
    const data = isSealed ? key && unseal(key, stored) : stored;
    if (isSealed && !data) return undefined;
    newest.put({ start, end, content, data });
  }
  return newest.first(Infinity);
}

/** A write that is there already would cost a block that a snapshot has come to share. */
async function carryOutMissing(device: BlockIo, piece: Piece): Promise<void> {
  const found = piece.data && (await readBytes(device, piece.start, piece.data.length).catch(unlessPassing));
  if (found?.equals(piece.data!)) return;
  await carryOut(piece, device).catch((error: unknown) => {
    if (piece.content !== 'unknown' || codeOf(error) !== 'ENOTSUP') throw error;
  });
}

function unlessPassing(error: unknown): undefined {
  if (isPassing(error)) throw error;
  return undefined;
}

async function isThere(device: BlockIo, pieces: readonly Piece[]): Promise<boolean> {
  const parts = pieces.filter(({ content }) => content !== 'unknown').flatMap(readableParts);
  let isWhole = true;
  await inBatches(parts, AT_ONCE, async (piece) => {
    const found = isWhole ? await readBytes(device, piece.start, piece.end - piece.start) : undefined;
    const isRight = (at: number, sector: Buffer): boolean => isFrom(piece, at, sector);
    if (found && runsOf(piece.start, found, isRight).some(({ verdict }) => !verdict)) isWhole = false;
  });
  return isWhole;
}

/**
 * Resolves with whether all of the writes are on the device, durably. They are sent again only if it `isStillOurs`, and
 * are otherwise only looked for. It rejects in an outage, after which it can be tried again.
 */
export async function replay(leftover: Leftover, table: Table, isStillOurs: boolean): Promise<boolean> {
  const pieces = contentOf(leftover, table.traits.sealingKey?.());
  if (!pieces || pieces.some(({ end }) => end > table.size)) return false;
  const { lossCount } = table;
  try {
    if (isStillOurs && !table.readOnly) await inBatches(pieces, AT_ONCE, (piece) => carryOutMissing(table, piece));
    else if (!(await isThere(table, pieces))) return false;
    if (!table.readOnly) await table.flush();
  } catch (error) {
    // A full or protected device must still come up, so that it can be read and mended.
    if (isPassing(error) && !['ENOSPC', 'EROFS', 'EPERM'].includes(codeOf(error))) throw error;
    return false;
  }
  return table.lossCount === lossCount;
}
