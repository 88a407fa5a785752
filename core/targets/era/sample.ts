import { createHash } from 'node:crypto';
import { type BlockDevice, KiB, readBytes, roundDown } from '../../block/block-device.js';
import { allEnded } from '../../runtime/dropped.js';

const PLACES = 64;
const BYTES_EACH = 4 * KiB;

/** A checksum of places that are spread over the first bytes of an origin. It is never 0. */
export async function sampleOf(origin: BlockDevice, bytes: number): Promise<number> {
  const offsets = new Set(Array.from({ length: PLACES }, (_, i) => roundDown((i * bytes) / PLACES, BYTES_EACH)));
  const reads = [...offsets].map((offset) => readBytes(origin, offset, Math.min(BYTES_EACH, bytes - offset)));
  await allEnded(reads);
  const hash = createHash('sha256');
  for (const read of reads) hash.update(await read);
  return 1 + hash.digest().readUIntBE(0, 6);
}
