import { type BlockIo, type Extent, roundDown, roundUp, SECTOR, writeZeroBytes } from '../../block/block-device.js';
import { Realigned } from '../../block/realigned.js';
import { EBUSY, EINVAL, ENOTSUP } from '../../runtime/disk-calls.js';
import { native } from '../../runtime/native.js';
import type { Descriptor } from './descriptor.js';
import { failure, type FileFacts } from './facts.js';
import type { OpenedFile } from './opening.js';
import { CachedTransfers, CopiedTransfers, type Transfers } from './transfers.js';

const PUNCH_HOLE = 0x3;
const ZERO_RANGE = 0x11;
/** A block device is busy while another reader, such as udev, has its pages. */
const CANNOT: readonly number[] = [-ENOTSUP, -EINVAL, -EBUSY];
const MAX_EXTENTS = 1024;

/** Is told the length that the file had just after a hole was found in it. */
type AfterHole = (fileBytes: number) => Promise<unknown> | undefined;

/** Requests as system calls on one descriptor. `flush` is its owner's. */
export function fileIo({ file, facts, unit }: OpenedFile, flush: () => Promise<void>, afterHole: AfterHole): BlockIo {
  const transfers = unit ? new CopiedTransfers(file) : new CachedTransfers(file, facts.kind);
  const io = new WholeUnits(file, facts, transfers, flush, afterHole);
  return unit && unit > SECTOR ? new Realigned(io, unit) : io;
}

class WholeUnits implements BlockIo {
  constructor(
    private readonly file: Descriptor,
    private readonly facts: FileFacts,
    private readonly transfers: Transfers,
    readonly flush: () => Promise<void>,
    private readonly afterHole: AfterHole,
  ) {}

  read(offset: number, into: Buffer): Promise<void> {
    return this.transfers.read(offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.transfers.write(offset, data);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    if (mayUnmap && (await this.fallocate(PUNCH_HOLE, offset, length))) return;
    if (!(await this.fallocate(ZERO_RANGE, offset, length))) await writeZeroBytes(this, offset, length);
  }

  async discard(offset: number, length: number): Promise<void> {
    if (this.facts.kind !== 'block') return void (await this.fallocate(PUNCH_HOLE, offset, length));
    const unit = this.facts.directUnit || SECTOR;
    const start = roundUp(offset, unit);
    const end = roundDown(offset + length, unit);
    if (end <= start) return;
    const result = await this.file.call('range', (fd) => native.onOwnThread.discard(fd, start, end - start));
    if (result < 0 && !CANNOT.includes(result)) throw failure(`${this.file.path}: cannot discard at ${start}`, result);
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const end = offset + length;
    const edges = new Float64Array(MAX_EXTENTS + 1);
    const hasHoles = this.facts.kind === 'local' || this.facts.kind === 'memory';
    const count = hasHoles
      ? await this.file.call('read', (fd) => native.onOwnThread.findData(fd, offset, end, edges))
      : 0;
    const extents: Extent[] = [];
    for (let i = 0, position = offset; i < count; i++) {
      const hole = i % 2 === 0;
      const stop = Math.min(end, (hole ? roundDown : roundUp)(edges[i]!, SECTOR));
      if (stop > position) extents.push({ length: stop - position, hole });
      position = Math.max(position, stop);
    }
    if (extents.some(({ hole }) => hole)) await this.afterHole(edges[MAX_EXTENTS]!);
    return extents.length > 0 ? extents : [{ length, hole: false }];
  }

  /** False if the file system or device cannot do it. */
  private async fallocate(mode: number, offset: number, length: number): Promise<boolean> {
    const result = await this.file.call('range', (fd) => native.onOwnThread.fallocate(fd, mode, offset, length));
    if (CANNOT.includes(result)) return false;
    if (result < 0) throw failure(`${this.file.path}: cannot zero bytes at ${offset}`, result);
    return true;
  }
}
