// The UUID and the label of what a device holds, spelled as blkid spells them.
import { type BlockDevice, KiB, readBytes } from '../../block/block-device.js';

const HEAD_BYTES = 68 * KiB;
const NO_FAT_LABEL = 'NO NAME';

export interface Labels {
  uuid?: string | undefined;
  label?: string | undefined;
  /** Of an LVM physical volume. */
  physicalVolume?: string | undefined;
}

function inGroups(text: string, ...lengths: number[]): string {
  let at = 0;
  return lengths.map((length) => text.slice(at, (at += length))).join('-');
}

/** Nothing for one of zeros. */
export function uuidAt(bytes: Buffer, at: number): string | undefined {
  const uuid = bytes.subarray(at, at + 16);
  return uuid.some(Boolean) ? inGroups(uuid.toString('hex'), 8, 4, 4, 4, 12) : undefined;
}

export function textAt(bytes: Buffer, at: number, length: number, encoding?: BufferEncoding): string | undefined {
  const [text] = bytes.toString(encoding, at, at + length).split('\0');
  return text!.trimEnd() || undefined;
}

function serialAt(bytes: Buffer, at: number, length: number): string {
  return Buffer.from(bytes.subarray(at, at + length))
    .reverse()
    .toString('hex')
    .toUpperCase();
}

function fat(head: Buffer, at: number): Labels {
  const label = textAt(head, at + 4, 11);
  return { uuid: inGroups(serialAt(head, at, 4), 4, 4), label: label === NO_FAT_LABEL ? undefined : label };
}

/** Containers come first, since what they replaced may have left its magic further on. */
const FORMATS: [offset: number, latin1: string, read: (head: Buffer) => Labels][] = [
  [0, 'LUKS\xba\xbe\0\x01', (head) => ({ uuid: textAt(head, 168, 40) })],
  [0, 'LUKS\xba\xbe\0\x02', (head) => ({ uuid: textAt(head, 168, 40), label: textAt(head, 24, 48) })],
  [0, 'verity\0\0', (head) => ({ uuid: uuidAt(head, 16) })],
  [512, 'LABELONE', (head) => ({ physicalVolume: inGroups(head.toString('latin1', 544, 576), 6, 4, 4, 4, 4, 4, 6) })],
  [0, 'XFSB', (head) => ({ uuid: uuidAt(head, 32), label: textAt(head, 108, 12) })],
  [3, 'NTFS    ', (head) => ({ uuid: serialAt(head, 72, 8) })],
  [3, 'EXFAT   ', (head) => ({ uuid: inGroups(serialAt(head, 100, 4), 4, 4) })],
  [54, 'FAT1', (head) => fat(head, 39)],
  [82, 'FAT32   ', (head) => fat(head, 67)],
  [4086, 'SWAPSPACE2', (head) => ({ uuid: uuidAt(head, 1036), label: textAt(head, 1052, 16) })],
  // EROFS, F2FS, and ext2 to ext4.
  [1024, '\xe2\xe1\xf5\xe0', (head) => ({ uuid: uuidAt(head, 1072), label: textAt(head, 1088, 16) })],
  [1024, '\x10\x20\xf5\xf2', (head) => ({ uuid: uuidAt(head, 1132), label: textAt(head, 1148, 1024, 'utf16le') })],
  [1080, '\x53\xef', (head) => ({ uuid: uuidAt(head, 1128), label: textAt(head, 1144, 16) })],
  [32_769, 'CD001', (head) => ({ label: textAt(head, 32_808, 32) })],
  [65_600, '_BHRfS_M', (head) => ({ uuid: uuidAt(head, 65_568), label: textAt(head, 65_835, 256) })],
];

export async function readLabels(device: BlockDevice): Promise<Labels> {
  const head = await readBytes(device, 0, Math.min(HEAD_BYTES, device.size));
  const format = FORMATS.find(([offset, magic]) => head.toString('latin1', offset, offset + magic.length) === magic);
  return format?.[2](head) ?? {};
}
