// What packing has made of chunks: one cell of each row of the chunk table, and the totals in the superblock.

/** A cell is 0 until its chunk has been packed. Then it has these bits, and above them the sketch of a chunk that may be a base. */
export const Packed = { DONE: 1, BASE: 2, SKETCH_SHIFT: 2 } as const;

/** No chunk counts twice. Those that count nowhere are still as they were written. */
export const TOTALS_BY_KIND = {
  packed: ['packedChunks', 'packedBytes'],
  difference: ['differenceChunks', 'differenceBytes'],
  retired: ['retiredChunks', 'retiredBytes'],
} as const;
export const PACKED_TOTALS = Object.values(TOTALS_BY_KIND).flat();

export type PackedTotals = Record<(typeof PACKED_TOTALS)[number], number>;

export function packedTotals(from?: PackedTotals): PackedTotals {
  return Object.fromEntries(PACKED_TOTALS.map((name) => [name, from?.[name] ?? 0])) as PackedTotals;
}

export function packedCell(sketch: number): number {
  return ((sketch << Packed.SKETCH_SHIFT) | Packed.DONE) >>> 0;
}

export function sketchIn(cell: number): number {
  return cell >>> Packed.SKETCH_SHIFT;
}

/** Of the chunks that are still as they were written. */
export function unpackedBytesOf({ dataBytes, packed }: { dataBytes: number; packed: PackedTotals }): number {
  return dataBytes - packed.packedBytes - packed.differenceBytes - packed.retiredBytes;
}
