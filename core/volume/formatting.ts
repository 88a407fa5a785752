import { type BlockDevice, isZero, KiB, MiB, readBytes, roundDown } from '../block-device.js';
import { StackError } from '../errors.js';
import { BLOCK, type Sizes } from './layout.js';
import { newSuperblock, possiblePlaces, type Superblock, writeSuperblock } from './superblock.js';

const SAMPLE_BYTES = 64 * KiB;
const SPREAD_SAMPLES = 256;
const MAX_ALLOCATED_BYTES_READ = 64 * MiB;
const MAX_EXTENT_QUERIES = 1024;

const SIGNATURES: [offset: number, latin1: string, what: string][] = [
  [0, 'DMSTKVOL', 'a volume whose superblocks are all damaged'],
  [0, 'dmvdo001', "a volume of Linux's dm-vdo, whose format is not ours"],
  [0, 'LUKS\xba\xbe', 'a LUKS header'],
  [0, 'XFSB', 'an XFS file system'],
  [0, 'QFI\xfb', 'a qcow2 image'],
  [3, 'NTFS    ', 'an NTFS file system'],
  [512, 'EFI PART', 'a GPT partition table'],
  [512, 'LABELONE', 'an LVM physical volume'],
  [1080, '\x53\xef', 'an ext2, ext3 or ext4 file system'],
  [4086, 'SWAPSPACE2', 'swap space'],
  [32769, 'CD001', 'an ISO 9660 image'],
  [65600, '_BHRfS_M', 'a Btrfs file system'],
  [510, '\x55\xaa', 'a partition table or a FAT file system'],
];

function readUpTo(device: BlockDevice, offset: number, length: number): Promise<Buffer> {
  return readBytes(device, offset, Math.min(length, device.size - offset));
}

/** What another tool has put at the start of the device, if we know it. */
export async function foreignSignature(device: BlockDevice): Promise<string | undefined> {
  const head = await readUpTo(device, 0, 2 * SAMPLE_BYTES);
  const match = SIGNATURES.find(([offset, text]) => head.toString('latin1', offset, offset + text.length) === text);
  return match === SIGNATURES[0] ? undefined : match?.[2];
}

/** Both ends, an even spread, and the first 64 MiB that the device says are allocated. */
async function* placesToInspect(device: BlockDevice): AsyncGenerator<[offset: number, length: number]> {
  yield [0, 4 * MiB];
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
  for await (const [offset, length] of placesToInspect(device)) {
    const bytes = await readUpTo(device, offset, length);
    if (isZero(bytes) || isZero(await withoutUnwritten(device, offset, bytes))) continue;
    const ours = offset === 0 && bytes.toString('latin1', 0, 8) === SIGNATURES[0]![1] ? SIGNATURES[0]![2] : undefined;
    const what = (await foreignSignature(device)) ?? ours ?? `data at byte ${offset + bytes.findIndex(Boolean)}`;
    throw new StackError(
      'EIO',
      `the device is not blank: it holds ${what}; "dmstack vdo format --force" destroys that`,
    );
  }
}

/** Only superblocks are written, so a crash leaves the device blank or a volume. The caller has checked what it held. */
export async function writeEmptyVolume(device: BlockDevice, sizes: Sizes, random: () => number): Promise<Superblock> {
  const superblock = newSuperblock(sizes, random);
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
