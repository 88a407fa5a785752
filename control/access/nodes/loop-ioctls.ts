// The ioctls of <linux/loop.h>.
import { StackError } from '../../../core/runtime/errors.js';
import { SECTOR } from '../../../core/runtime/units.js';
import { IMAGE_MAJOR } from '../../../core/target-api/names.js';
import { numberOfInode } from '../../ioctl/client/node-numbers.js';
import type { LoopSettings } from '../../ioctl/codec/block-layer.js';
import { parseNumber } from '../../ioctl/codec/header.js';
import { fields, u64At } from './fuse.js';
import type { Ioctl, IoctlHandler } from './ioctl-handler.js';

const READ_ONLY = 1;
const AUTOCLEAR = 4;
const PARTSCAN = 8;
const INFO_BYTES = 232;
const NAME_AT = 56;
const NAME_BYTES = 64;
const PLAIN: LoopSettings = { offset: 0, sizeLimit: 0, sectorSize: SECTOR, readOnly: false, autoclear: false };

function minorOf({ file }: Ioctl): number {
  const { major, minor } = parseNumber(file.disk.number);
  if (major !== IMAGE_MAJOR) throw new StackError('ENOTTY', 'not a loop device');
  return minor;
}

/** As in Linux, a loop device that scans for partitions never stops. */
function settingsOf(flags: number): Partial<LoopSettings> {
  return { autoclear: (flags & AUTOCLEAR) !== 0, ...(flags & PARTSCAN && { partscan: true }) };
}

/** From `struct loop_info64`. */
function settingsIn(info: Buffer): Partial<LoopSettings> {
  return { offset: u64At(info, 24), sizeLimit: u64At(info, 32), ...settingsOf(info.readUInt32LE(52)) };
}

async function attach(call: Ioctl, given: Partial<LoopSettings>): Promise<void> {
  const { file, view, named } = call;
  const [, mode, inode = '', descriptor = '', name = ''] = /^(.) (\S+) (\S+) (.*)$/s.exec(named) ?? [];
  const isNode = name.startsWith('/dev/') && !name.startsWith('/dev/shm/');
  const readOnly = Boolean(given.readOnly) || mode === 'r' || !file.mayWrite;
  const settings = { ...PLAIN, ...given, readOnly, autoclear: false };
  const backing = isNode
    ? ({ ask: 'attach-over', number: numberOfInode(Number(inode.split(':')[1])) ?? '' } as const)
    : ({ ask: 'attach', file: { name, inode, descriptor } } as const);
  await view.change({ ...backing, minor: minorOf(call), settings });
  await file.disk.connect();
  // Only now does it have a user.
  if (given.autoclear) await change(call, { autoclear: true });
}

function change(call: Ioctl, settings: Partial<LoopSettings>): Promise<void> {
  return call.view.change({ ask: 'change', minor: minorOf(call), settings });
}

async function detach(call: Ioctl): Promise<void> {
  const { file, view } = call;
  if (file.disk.users > 1 || !file.disk.isConnected) return change(call, { autoclear: true });
  await view.change({ ask: 'detach', minor: minorOf(call) });
  if (!view.disks.get(file.disk.number)?.loop) await file.disk.unbind();
}

function status(call: Ioctl): Buffer {
  const minor = minorOf(call);
  const loop = call.file.disk.info?.loop;
  if (!loop) throw new StackError('ENXIO', 'not attached');
  const [dev = 0n, ino = 0n] = loop.inode?.split(':').map(BigInt) ?? [];
  const flags = (loop.readOnly ? READ_ONLY : 0) | (loop.autoclear ? AUTOCLEAR : 0) | (loop.partscan ? PARTSCAN : 0);
  const numbers = fields(
    [8, dev],
    [8, ino],
    [8, 0],
    [8, loop.offset],
    [8, loop.sizeLimit],
    [4, minor],
    [8, 0],
    [4, flags],
  );
  const info = Buffer.concat([numbers], INFO_BYTES);
  info.write(loop.file, NAME_AT, NAME_BYTES - 1);
  return info;
}

/** `struct loop_info`, as on 64-bit machines. */
function oldStatus(call: Ioctl): Buffer {
  const info = status(call);
  const numbers = fields(
    [8, info.readUInt32LE(40)],
    [8, info.readBigUInt64LE(0)],
    [8, info.readBigUInt64LE(8)],
    [8, 0],
  );
  const more = fields([4, info.readUInt32LE(24)], [8, 0], [4, info.readUInt32LE(52)]);
  return Buffer.concat([numbers, more, info.subarray(NAME_AT, NAME_AT + NAME_BYTES)], 168);
}

export const LOOP_IOCTLS: Record<number, IoctlHandler> = {
  0x4c00 /* LOOP_SET_FD */: (call) => attach(call, {}),
  0x4c01 /* LOOP_CLR_FD */: detach,
  0x4c02 /* LOOP_SET_STATUS */: (call) =>
    change(call, { offset: call.data.readUInt32LE(32), ...settingsOf(call.data.readUInt32LE(44)) }),
  0x4c03 /* LOOP_GET_STATUS */: oldStatus,
  0x4c04 /* LOOP_SET_STATUS64 */: (call) => change(call, settingsIn(call.data)),
  0x4c05 /* LOOP_GET_STATUS64 */: status,
  0x4c07 /* LOOP_SET_CAPACITY */: (call) => change(call, {}),
  0x4c08 /* LOOP_SET_DIRECT_IO: nothing is cached above the file either way. */: (call) => void status(call),
  0x4c09 /* LOOP_SET_BLOCK_SIZE */: (call) => change(call, { sectorSize: call.value }),
  0x4c0a /* LOOP_CONFIGURE */: (call) => {
    const info = call.data.subarray(8);
    const readOnly = (info.readUInt32LE(52) & READ_ONLY) !== 0;
    return attach(call, { ...settingsIn(info), readOnly, sectorSize: call.data.readUInt32LE(4) || SECTOR });
  },
  0x4c80 /* LOOP_CTL_ADD: every free number has a node. */: ({ value }) => value,
  0x4c81 /* LOOP_CTL_REMOVE */: ({ view, value }) => {
    if (view.disks.has(`${IMAGE_MAJOR}:${value}`)) throw new StackError('EBUSY', 'it is attached');
  },
  0x4c82 /* LOOP_CTL_GET_FREE */: ({ view }) => {
    let minor = 0;
    while (view.disks.has(`${IMAGE_MAJOR}:${minor}`)) minor++;
    return minor;
  },
};
