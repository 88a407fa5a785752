import { constants } from 'node:fs';
import { invalid, LostWrites, StackError } from '../../../core/runtime/errors.js';
import { SECTOR } from '../../../core/runtime/units.js';
import type { OpenDisk } from './open-disks.js';

const KEEP_SIZE = 1;
const PUNCH_HOLE = 2;
const ZERO_RANGE = 0x10;

/** An open file of a disk, which behaves at its end and on errors as a block device does. */
export class DiskFile {
  private seenLosses: number;
  private hasClaim = false;

  constructor(
    readonly disk: OpenDisk,
    readonly mayWrite: boolean,
  ) {
    this.seenLosses = disk.losses;
  }

  /** Resolves with the part of `into` that it filled. */
  async read(offset: number, into: Buffer): Promise<Buffer> {
    const { disk } = this;
    const inside = into.subarray(0, await disk.lengthInside(offset, into.length));
    if (inside.length > 0) await disk.bytes.read(offset, inside).catch(asIoError);
    return inside;
  }

  /** Resolves with how much it wrote. `flags` are the file's. */
  async write(offset: number, data: Buffer, flags: number): Promise<number> {
    const { disk } = this;
    const inside = data.subarray(0, await disk.lengthInside(offset, data.length));
    if (inside.length === 0) throw new StackError('ENOSPC', 'the device ends here');
    // A flush would use up the report of other writes' loss.
    await disk.bytes.write(offset, inside, flags & constants.O_DSYNC ? 'durable' : undefined).catch(asIoError);
    return inside.length;
  }

  async flush(): Promise<void> {
    const { disk } = this;
    const failure = !disk.info?.size ? undefined : await disk.flush().catch((error: StackError) => error);
    const hasLoss = this.seenLosses !== disk.losses;
    this.seenLosses = disk.losses;
    if (failure) asIoError(failure);
    if (hasLoss) throw new LostWrites();
  }

  async fallocate(mode: number, offset: number, length: number): Promise<void> {
    if ((mode & ~KEEP_SIZE) !== PUNCH_HOLE && (mode & ~KEEP_SIZE) !== ZERO_RANGE)
      throw new StackError('ENOTSUP', 'a device can only be zeroed');
    const inside = mode & KEEP_SIZE ? await this.disk.lengthInside(offset, length) : length;
    await this.change(mode & PUNCH_HOLE ? 'unmap' : 'zero', offset, inside);
  }

  async change(how: 'discard' | 'unmap' | 'zero', offset: number, length: number): Promise<void> {
    const { disk } = this;
    if (!this.mayWrite) throw new StackError('EPERM', 'the file is not open for writing');
    if (offset % SECTOR !== 0 || length % SECTOR !== 0 || (await disk.lengthInside(offset, length)) < length)
      throw invalid('the range must be whole sectors of the device');
    if (how !== 'discard') return disk.bytes.writeZeroes(offset, length, how === 'unmap').catch(asIoError);
    if (!disk.info?.discards) throw new StackError('ENOTSUP', 'the device takes no discards');
    await disk.bytes.discard(offset, length).catch(asIoError);
  }

  /** For O_EXCL. */
  claim(): void {
    if (this.disk.isClaimed) throw new StackError('EBUSY', 'the device is in use');
    this.disk.isClaimed = this.hasClaim = true;
  }

  dropClaim(): void {
    if (this.hasClaim) this.disk.isClaimed = false;
  }
}

/** Programs know only a few errors from a disk. */
function asIoError(error: StackError): never {
  throw ['ENOSPC', 'EPERM', 'ENOTSUP'].includes(error.code) ? error : new StackError('EIO', error.message);
}
