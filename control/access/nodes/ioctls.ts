// The ioctls of block and loop devices. FUSE cannot carry them as they are, so `native/exec/nodes.c` wraps each in a `struct call`.
import { codeOf, ERRNO, messageOf, StackError } from '../../../core/runtime/errors.js';
import { SECTOR } from '../../../core/runtime/units.js';
import { whyInUse } from '../../ioctl/codec/in-use.js';
import type { DaemonView } from './daemon-view.js';
import type { DiskFile } from './disk-file.js';
import { fields, textAt, u64At } from './fuse.js';
import type { Ioctl, IoctlHandler } from './ioctl-handler.js';
import { LOOP_IOCTLS } from './loop-ioctls.js';
import { PARTITION_IOCTLS } from './partition-ioctls.js';

const FUSE_HEADER_BYTES = 32;
const DATA_AT = 16;
const DATA_BYTES = 304;
const TEXT_BYTES = 4096;
const CALL_BYTES = DATA_AT + DATA_BYTES + TEXT_BYTES;
const WRAPPED = (0xc0000000 | (CALL_BYTES << 16) | 0xd501) >>> 0;
const CLAIM = 0;

/** Programs blame a mounted file system, so this has words. */
class InTable extends StackError {}

const int = (value: number): Buffer => fields([4, value]);
const size = ({ file }: Ioctl): number => file.disk.info?.size ?? 0;
const sectorSize = ({ file }: Ioctl): Buffer => int(file.disk.info?.sectorSize ?? SECTOR);
const range =
  (how: 'discard' | 'zero'): IoctlHandler =>
  ({ file, data }) =>
    file.change(how, u64At(data, 0), u64At(data, 8));

/** As in Linux, a table that uses the device has claimed it too. */
async function claim({ file, view }: Ioctl): Promise<void> {
  const { number } = file.disk;
  const reason = whyInUse([...view.disks.values()], number);
  if (!reason) return file.claim();
  await view.report(number);
  throw new InTable('EBUSY', reason);
}

/** By type and number, without the size. */
const HANDLERS: Record<number, IoctlHandler> = {
  [CLAIM]: claim,
  0x125d /* BLKROSET */: ({ file, data }) => {
    if (Boolean(data.readInt32LE()) !== (file.disk.info?.readOnly ?? false))
      throw new StackError('ENOTSUP', 'BLKROSET is not supported; load the table with or without --readonly');
  },
  0x125e /* BLKROGET */: ({ file }) => int(Number(file.disk.info?.readOnly ?? false)),
  0x1260 /* BLKGETSIZE */: (call) => fields([8, size(call) / SECTOR]),
  0x1261 /* BLKFLSBUF: there is no cache to drop. */: () => undefined,
  0x1262 /* BLKRASET */: () => undefined,
  0x1263 /* BLKRAGET */: () => fields([8, 0]),
  0x1268 /* BLKSSZGET */: sectorSize,
  0x1270 /* BLKBSZGET */: (call) => (size(call) % 4096 === 0 ? int(4096) : sectorSize(call)),
  0x1271 /* BLKBSZSET */: () => undefined,
  0x1272 /* BLKGETSIZE64 */: (call) => fields([8, size(call)]),
  0x1277 /* BLKDISCARD */: range('discard'),
  0x1278 /* BLKIOMIN */: sectorSize,
  0x1279 /* BLKIOOPT */: () => int(0),
  0x127a /* BLKALIGNOFF */: () => int(0),
  0x127b /* BLKPBSZGET */: sectorSize,
  0x127c /* BLKDISCARDZEROES */: () => int(0),
  0x127d /* BLKSECDISCARD */: () => Promise.reject(new StackError('ENOTSUP', '')),
  0x127e /* BLKROTATIONAL */: () => fields([2, 0]),
  0x127f /* BLKZEROOUT */: range('zero'),
  0x1284 /* BLKGETZONESZ */: () => int(0),
  0x1285 /* BLKGETNRZONES */: () => int(0),
  ...LOOP_IOCTLS,
  ...PARTITION_IOCTLS,
};

/** Failures that programs meet in their normal course need no words of ours. */
const ROUTINE = ['ENXIO', 'EBUSY', 'ENOTTY'];

export async function answerIoctl(file: DiskFile, view: DaemonView, body: Buffer): Promise<Buffer[]> {
  if (body.readUInt32LE(12) !== WRAPPED) throw new StackError('ENOTTY', 'not wrapped');
  const call = body.subarray(FUSE_HEADER_BYTES);
  const answer = Buffer.alloc(CALL_BYTES);
  try {
    const handler = HANDLERS[call.readUInt16LE(0)];
    if (!handler) throw new StackError('ENOTTY', 'unknown');
    await view.refresh();
    const data = call.subarray(DATA_AT, DATA_AT + DATA_BYTES);
    const outcome = await handler({
      file,
      view,
      value: u64At(call, 8),
      data,
      named: textAt(call, DATA_AT + DATA_BYTES),
    });
    if (typeof outcome === 'number') answer.writeInt32LE(outcome, 0);
    else if (outcome) answer.writeUInt32LE(outcome.copy(answer, DATA_AT), 4);
  } catch (error) {
    answer.writeInt32LE(-ERRNO[codeOf(error)][0], 0);
    if (error instanceof InTable || !ROUTINE.includes(codeOf(error)))
      answer.write(messageOf(error), DATA_AT + DATA_BYTES, TEXT_BYTES - 1);
  }
  return [Buffer.alloc(16), answer];
}
