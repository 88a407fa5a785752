import { roundUp, writeZeroBytes, type ZonedDisk } from '../../block/block-device.js';
import { invalid } from '../../runtime/errors.js';
import { bitmapBlocksPerZone, BLOCK, MAP_ENTRY_BYTES, Superblock } from './superblock.js';

export const DEFAULT_RESERVE = 16;

export interface FormatOptions {
  label: string;
  /** Sequential zones that are kept free for reclaim. There are always fewer than conventional zones. */
  reserve: number;
  /** 32 random bytes. */
  ids: Buffer;
  onProgress?: (done: number, total: number) => void;
}

/** Resolves with the bytes that the device will have. It writes nothing unless the disk is fit. */
export async function formatZoned(
  disk: ZonedDisk,
  { label, ids, onProgress, ...wanted }: FormatOptions,
): Promise<number> {
  const zones = await disk.report();
  const { zoneBytes } = disk;
  const count = (wantedKind: string): number => zones.filter(({ kind }) => kind === wantedKind).length;
  const reserve = Math.min(wanted.reserve, count('conventional') - 1, count('sequential') - 1);
  const bitmapBlocks = zones.length * bitmapBlocksPerZone(zoneBytes);
  const mapBlocks = Math.ceil((zones.length * MAP_ENTRY_BYTES) / BLOCK);
  const metaBlocks = 1 + mapBlocks + bitmapBlocks;
  const setBytes = roundUp(metaBlocks * BLOCK, zoneBytes);
  const first = zones.findIndex(({ kind }) => kind === 'conventional');
  const metaZones = (2 * setBytes) / zoneBytes;
  if (
    count('conventional') <= metaZones ||
    zones.slice(first, first + metaZones).some(({ kind }) => kind !== 'conventional')
  )
    throw invalid(`it needs ${metaZones} conventional zones in a row and one more, and has ${count('conventional')}`);
  if (reserve < 1) throw invalid('it needs two sequential zones or more');
  const chunks = zones.length - count('unusable') - metaZones - reserve;
  const superblock = Superblock.create({ metaBlocks, reserve, chunks, mapBlocks, bitmapBlocks }, label, ids);
  const offsets = [first * zoneBytes, first * zoneBytes + setBytes];
  for (const offset of offsets) await writeZeroBytes(disk, offset, BLOCK);
  await disk.flush();
  for (const [zone, { written }] of zones.entries()) {
    if (written > 0) await disk.reset(zone);
    onProgress?.(zone, zones.length);
  }
  for (const offset of offsets) {
    await disk.write(offset + BLOCK, Buffer.alloc(mapBlocks * BLOCK, 0xff));
    await writeZeroBytes(disk, offset + (1 + mapBlocks) * BLOCK, bitmapBlocks * BLOCK);
  }
  await disk.flush();
  for (const offset of offsets) await disk.write(offset, superblock.sealed(offset, 1, true));
  await disk.flush();
  return chunks * zoneBytes;
}
