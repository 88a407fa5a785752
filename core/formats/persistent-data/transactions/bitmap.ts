import { Damage } from '../../../runtime/errors.js';
import { type Block, BLOCK_BYTES, type BlockKind, packU64, readU64 } from '../blocks/block.js';

const HEADER_BYTES = 16;
export const BITMAP_ENTRIES = (BLOCK_BYTES - HEADER_BYTES) * 4;
/** A bitmap holds this for any count above 2. The count itself is then in the overflow tree. */
export const MANY = 3;
export const INDEX_ENTRY_BYTES = 16;

export const BITMAP: BlockKind = { name: 'bitmap', salt: 240779 };

/** The two bits of an entry are stored high bit first. */
const SWAPPED = [0, 2, 1, 3] as const;

export function bitmapEntry({ bytes }: Block, entry: number): number {
  return SWAPPED[(bytes[HEADER_BYTES + (entry >> 2)]! >> ((entry & 3) * 2)) & 3]!;
}

export function setBitmapEntry({ bytes }: Block, entry: number, count: number): void {
  const at = HEADER_BYTES + (entry >> 2);
  const shift = (entry & 3) * 2;
  bytes[at] = (bytes[at]! & ~(3 << shift)) | (SWAPPED[Math.min(count, MANY)]! << shift);
}

export function bitmapsFor(blocks: number): number {
  return Math.ceil(blocks / BITMAP_ENTRIES);
}

/** Where a bitmap is, how many of its entries are free, and the first that is. */
export function indexEntryOf(bitmap: Block): Buffer {
  let free = 0;
  let firstFree = BITMAP_ENTRIES;
  for (let entry = BITMAP_ENTRIES - 1; entry >= 0; entry--) {
    // Most of a bitmap is empty, and a word holds 16 entries.
    if (entry % 16 === 15 && bitmap.u32(HEADER_BYTES + (entry >> 4) * 4) === 0) {
      free = free + 15;
      entry = entry - 15;
    } else if (bitmapEntry(bitmap, entry) > 0) continue;
    free++;
    firstFree = entry;
  }
  return packU64(bitmap.number, firstFree * 2 ** 32 + free);
}

export function packCount(count: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(count);
  return bytes;
}

export function missingOverflow(what: string, block: number): Damage {
  return new Damage(`the space map says that ${what} block ${block} has many references, but not how many`);
}

/** What a superblock holds of a space map. */
export interface SpaceMapRoot {
  blocks: number;
  allocated: number;
  index: number;
  overflow: number;
}

export function decodeRoot(bytes: Buffer): SpaceMapRoot {
  const [blocks, allocated, index, overflow] = [0, 8, 16, 24].map((at) => readU64(bytes, at));
  return { blocks, allocated, index, overflow } as SpaceMapRoot;
}

export function encodeRoot({ blocks, allocated, index, overflow }: SpaceMapRoot): Buffer {
  return packU64(blocks, allocated, index, overflow);
}
