import { type BlockDevice, KiB, readBytes } from '../../block/block-device.js';

export const A_VOLUME = 'a dmstack volume';
export const THIN_METADATA = "a thin pool's metadata";
export const CACHE_METADATA = "a cache's metadata";
export const ERA_METADATA = "an era device's metadata";
const ZONED = 'a zoned device';
export const QCOW2 = 'a qcow2 image';

const HEAD_BYTES = 128 * KiB;
const SIGNATURES: [offset: number, latin1: string, what: string][] = [
  [0, 'DMSTKVOL', A_VOLUME],
  [32, '\xba\x52\x9c\x01\0\0\0\0', THIN_METADATA],
  [32, '\x03\xc4\x18\0\0\0\0\0', CACHE_METADATA],
  [32, '\x7b\x07\xc1\x7e\0\0\0\0', ERA_METADATA],
  [0, '\x21\x93\x48\x23', 'a writecache'],
  [0, 'DBZD', ZONED],
  [0, 'SnAp', "a snapshot's store"],
  [0, 'DmRd', "an array's metadata"],
  [0, 'rRiM', "a mirror's log"],
  [0, 'integrt\0', 'an integrity device'],
  [0, 'dmvdo001', "a volume of Linux's dm-vdo, whose format is not ours"],
  [0, 'LUKS\xba\xbe', 'a LUKS header'],
  [0, 'XFSB', 'an XFS file system'],
  [0, 'QFI\xfb', QCOW2],
  [3, 'NTFS    ', 'an NTFS file system'],
  [512, 'EFI PART', 'a GPT partition table'],
  [512, 'LABELONE', 'an LVM physical volume'],
  [1080, '\x53\xef', 'an ext2, ext3 or ext4 file system'],
  [4086, 'SWAPSPACE2', 'swap space'],
  [32769, 'CD001', 'an ISO 9660 image'],
  [65600, '_BHRfS_M', 'a Btrfs file system'],
  [510, '\x55\xaa', 'a partition table or a FAT file system'],
];

/** What the start of a device says that it holds, in words, if we know it. */
export async function signatureOf(device: BlockDevice): Promise<string | undefined> {
  return signatureIn(await readBytes(device, 0, Math.min(HEAD_BYTES, device.size)));
}

/** Whether it is a superblock of 4 KiB that our tools work on. */
export function holdsSuperblock(head: Buffer): boolean {
  return [A_VOLUME, THIN_METADATA, CACHE_METADATA, ERA_METADATA, ZONED].includes(signatureIn(head) ?? '');
}

function signatureIn(head: Buffer): string | undefined {
  return SIGNATURES.find(([offset, text]) => head.toString('latin1', offset, offset + text.length) === text)?.[2];
}
