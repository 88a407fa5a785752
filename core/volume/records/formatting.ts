import { type BlockDevice, isZero, KiB, MiB, roundDown } from '../../block/block-device.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { StackError } from '../../runtime/errors.js';
import { withoutLease } from '../../formats/ownership/lease-record.js';
import { A_VOLUME, signatureOf } from '../../formats/ownership/signatures.js';
import { BLOCK, type Sizes } from './layout.js';
import { newSuperblock, possiblePlaces, type Superblock, writeSuperblock } from './superblock.js';

const SAMPLE_BYTES = 64 * KiB;
const SPREAD_SAMPLES = 256;
const MAX_ALLOCATED_BYTES_READ = 64 * MiB;
const MAX_EXTENT_QUERIES = 1024;

/** What another tool has put at the start of the device, if we know it. */
export async function foreignSignature(device: BlockDevice): Promise<string | undefined> {
  const found = await signatureOf(device);
  return found === A_VOLUME ? undefined : found;
}

/** Both ends, an even spread, and the first 64 MiB that the device says are allocated. */
async function* placesToInspect(device: BlockDevice): AsyncGenerator<[offset: number, length: number]> {
  for (let offset = 0; offset < Math.min(4 * MiB, device.size); offset += MiB) yield [offset, MiB];
  yield [Math.max(0, device.size - MiB), MiB];
  for (let i = 1; i < SPREAD_SAMPLES; i++)
    yield [roundDown(Math.floor((device.size / SPREAD_SAMPLES) * i), BLOCK), SAMPLE_BYTES];
  let budget = MAX_ALLOCATED_BYTES_READ;
  for (let offset = 0, queries = 0; offset < device.size && budget > 0 && queries < MAX_EXTENT_QUERIES; queries++) {
    for (const { length, hole } of await device.extents(offset, device.size - offset)) {
      for (let done = 0; !hole && done < length && budget > 0; done += MiB) {
        budget -= Math.min(MiB, length - done);
        yield [offset + done, Math.min(MiB, length - done)];
      }
      offset += length;
    }
  }
}

/** Under encryption a blank disk reads as noise. So does a full one with the wrong key, but that has been written. */
async function withoutUnwritten(device: BlockDevice, offset: number, bytes: Buffer): Promise<Buffer> {
  for (let at = 0; at < bytes.length;) {
    for (const { length, unwritten } of await device.extents(offset + at, bytes.length - at)) {
      if (unwritten) bytes.fill(0, at, at + length);
      at += length;
    }
  }
  return bytes;
}

export async function requireBlank(device: BlockDevice): Promise<void> {
  const buffer = takeBuffer(MiB);
  for await (const [offset, length] of placesToInspect(device)) {
    const read = buffer.subarray(0, Math.min(length, device.size - offset));
    await device.read(offset, read);
    const bytes = offset === 0 && read.length >= BLOCK ? withoutLease(read) : read;
    if (isZero(bytes) || isZero(await withoutUnwritten(device, offset, bytes))) continue;
    const found = (await signatureOf(device)) ?? `data at byte ${offset + bytes.findIndex(Boolean)}`;
    const what = found === A_VOLUME ? 'a volume whose superblocks are all damaged' : found;
    throw new StackError(
      'EIO',
      `the device is not blank: it holds ${what}; "dmstack vdo format --force" destroys that`,
    );
  }
  returnBuffer(buffer);
}

/** Only superblocks are written, so a crash leaves the device blank or a volume. The caller has checked what it held. */
export async function writeEmptyVolume(
  device: BlockDevice,
  sizes: Sizes,
  random: () => number,
  replaces = 0,
  features = 0,
): Promise<Superblock> {
  const superblock = { ...newSuperblock(sizes, random), replaces, features };
  await writeSuperblock(device, superblock);
  return superblock;
}

/** Removes what would make us, or another tool, take the device for what it was. */
export async function eraseSignatures(device: BlockDevice): Promise<void> {
  await device.writeZeroes(0, MiB, true);
  await device.writeZeroes(device.size - MiB, MiB, true);
  for (const place of possiblePlaces(device.size)) await device.writeZeroes(place, BLOCK, true);
  await device.flush();
  await device.discard(0, device.size);
}
