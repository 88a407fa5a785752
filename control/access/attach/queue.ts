// Takes the kernel's requests for a ublk device, and answers them.
import { type BlockIo, SECTOR } from '../../../core/block/block-device.js';
import { codeOf, ERRNO, StackError } from '../../../core/runtime/errors.js';
import { native, ublkCalls } from '../../../core/runtime/native.js';
import { checked, DEPTH, MAX_REQUEST_BYTES } from './control.js';

/** As _IOWR('u', N, 16 bytes). */
const FETCH = 0xc010_7520;
const ANSWER_AND_FETCH = 0xc010_7521;
const Op = { READ: 0, WRITE: 1, FLUSH: 2, DISCARD: 3, WRITE_ZEROES: 5 };
const Request = { BYTES: 24, SECTORS: 4, START: 8 };
const NO_UNMAP = 1 << 15;

export type Disk = Omit<BlockIo, 'extents'>;

/** Resolves with the bytes that it has moved. */
async function carryOut(disk: Disk, request: Buffer, buffer: Buffer): Promise<number> {
  const op = request[0];
  const flags = request.readUInt32LE(0);
  const offset = SECTOR * Number(request.readBigUInt64LE(Request.START));
  const length = SECTOR * request.readUInt32LE(Request.SECTORS);
  if (op === Op.READ) await disk.read(offset, buffer.subarray(0, length));
  else if (op === Op.WRITE) await disk.write(offset, buffer.subarray(0, length));
  else if (op === Op.FLUSH) await disk.flush();
  else if (op === Op.DISCARD) await disk.discard(offset, length);
  else if (op === Op.WRITE_ZEROES) await disk.writeZeroes(offset, length, !(flags & NO_UNMAP));
  else throw new StackError('ENOTSUP', `ublk asks for operation ${op}`);
  return op === Op.READ || op === Op.WRITE ? length : 0;
}

function errnoOf(error: unknown): number {
  const code = codeOf(error);
  return -ERRNO[code === 'ENOSPC' || code === 'ENOTSUP' || code === 'ENODATA' ? code : 'EIO'][0];
}

/** `fd` is that of /dev/ublkcN. It is ready for the start at once, and resolves when the device has been stopped. */
export function serveQueue(fd: number, disk: Disk): Promise<void> {
  const calls = ublkCalls!.now;
  const buffers = Array.from({ length: DEPTH }, () => Buffer.allocUnsafeSlow(MAX_REQUEST_BYTES));
  const ring = checked('open its queue', calls.ublkOpenQueue(fd, DEPTH));
  buffers.forEach((buffer, tag) => checked('open its queue', calls.ublkSend(FETCH, tag, 0, buffer)));
  const request = Buffer.alloc(Request.BYTES);
  return new Promise((resolve) => {
    let tagsLeft = DEPTH;
    native.watchReadable(ring, () => {
      for (let tag: number; (tag = calls.ublkReceive(request)) !== -ERRNO.EAGAIN[0];) {
        const own = tag;
        const buffer = buffers[tag];
        if (buffer) {
          void carryOut(disk, request, buffer)
            .catch(errnoOf)
            .then((result) => calls.ublkSend(ANSWER_AND_FETCH, own, result, buffer));
        } else if (--tagsLeft === 0) resolve();
      }
    });
  });
}
