// Makes up for the writes that a device's last life left in its ring.
import { type BlockIo, readBytes, SECTOR } from '../../block/block-device.js';
import { Overlay, type Piece } from '../../block/overlay.js';
import { isFrom, type Leftover, readableParts, runsOf } from '../../guard/index.js';
import { allFinished } from '../../runtime/async.js';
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

async function forEach<T>(pieces: readonly T[], work: (piece: T) => Promise<unknown>): Promise<void> {
  for (let first = 0; first < pieces.length; first += AT_ONCE)
    await allFinished(pieces.slice(first, first + AT_ONCE).map(work));
}

function carryOut(device: BlockIo, { start, end, content, data }: Piece): Promise<void> {
  if (data) return device.write(start, data);
  if (content !== 'unknown') return device.writeZeroes(start, end - start, content === 'holes');
  return device.discard(start, end - start).catch((error: Error) => {
    if (codeOf(error) !== 'ENOTSUP') throw error;
  });
}

/** A write that is there already would cost a block that a snapshot has come to share. */
async function carryOutMissing(device: BlockIo, piece: Piece): Promise<void> {
  const found = piece.data && (await readBytes(device, piece.start, piece.data.length).catch(unlessPassing));
  if (!found?.equals(piece.data!)) await carryOut(device, piece);
}

function unlessPassing(error: unknown): undefined {
  if (isPassing(error)) throw error;
  return undefined;
}

async function isThere(device: BlockIo, pieces: readonly Piece[]): Promise<boolean> {
  let isWhole = true;
  await forEach(pieces.filter(({ content }) => content !== 'unknown').flatMap(readableParts), async (piece) => {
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
    if (isStillOurs && !table.readOnly) await forEach(pieces, (piece) => carryOutMissing(table, piece));
    else if (!(await isThere(table, pieces))) return false;
    if (!table.readOnly) await table.flush();
  } catch (error) {
    // A full or protected device must still come up, so that it can be read and mended.
    if (isPassing(error) && !['ENOSPC', 'EROFS', 'EPERM'].includes(codeOf(error))) throw error;
    return false;
  }
  return table.lossCount === lossCount;
}
