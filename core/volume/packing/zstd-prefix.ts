// Reads a zstd frame that was made with a prefix, by a decoder that knows of none. RFC 8878 has the layout.
const MAGIC_BYTES = 4;
const SINGLE_SEGMENT = 0x20;
const FOUR_BYTES_OF_SIZE = 0x80;
const BLOCK_HEADER_BYTES = 3;

function headerBytesOf(frame: Buffer): number {
  const flags = frame[MAGIC_BYTES]!;
  const isSingle = (flags & SINGLE_SEGMENT) !== 0;
  const sizeBytes = [Number(isSingle), 2, 4, 8][flags >> 6]!;
  const dictionaryBytes = [0, 1, 2, 4][flags & 3]!;
  return MAGIC_BYTES + 1 + Number(!isSingle) + dictionaryBytes + sizeBytes;
}

/**
 * A plain frame of `totalBytes`, whose first block is the prefix and whose other blocks are those of `frame`.
 * A raw block changes neither the tables nor the recent offsets, so those blocks decode as they would have.
 */
export function withPrefixInside(frame: Buffer, prefix: Buffer, totalBytes: number): Buffer {
  const head = Buffer.alloc(MAGIC_BYTES + 1 + 4 + BLOCK_HEADER_BYTES);
  let at = frame.copy(head, 0, 0, MAGIC_BYTES);
  at = head.writeUInt8(SINGLE_SEGMENT | FOUR_BYTES_OF_SIZE, at);
  at = head.writeUInt32LE(totalBytes, at);
  head.writeUIntLE(prefix.length << 3, at, BLOCK_HEADER_BYTES);
  return Buffer.concat([head, prefix, frame.subarray(headerBytesOf(frame))]);
}
