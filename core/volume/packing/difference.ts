// The stored form of a difference: two lists of chunks, and a zstd frame that may copy from the second list's blocks.
import { KiB } from '../../block/block-device.js';
import { ByteReader, ByteWriter, unzigzag, zigzag } from '../records/bytes.js';

/** So their bytes fit one block of a zstd frame, which the portable reader needs. */
export const MAX_BASES = 32;

export interface Difference {
  /** By slot. */
  readonly chunks: readonly number[];
  /** Their blocks, joined in this order, are the frame's prefix. */
  readonly bases: readonly number[];
  readonly frame: Buffer;
}

const header = new ByteWriter(KiB);

export function encodeDifference({ chunks, bases, frame }: Difference): Buffer {
  header.length = 0;
  for (const list of [chunks, bases]) {
    header.varint(list.length);
    list.forEach((chunk, i) => header.varint(zigzag(chunk - (list[i - 1] ?? 0))));
  }
  return Buffer.concat([header.view(), frame]);
}

/** Its `frame` is a view of `bytes`, whose checksum was found good. */
export function decodeDifference(bytes: Buffer): Difference {
  const input = new ByteReader(bytes);
  const readList = (): number[] => {
    const list: number[] = [];
    for (let left = input.varint(), chunk = 0; left > 0; left--) list.push((chunk += unzigzag(input.varint())));
    return list;
  };
  return { chunks: readList(), bases: readList(), frame: input.rest() };
}
