import { allFinished } from '../../async.js';
import { type BlockIo, type Extent, GiB, MiB, SECTOR, writeZeroBytes } from '../../block-device.js';
import { codeOf, StackError } from '../../errors.js';
import { Forwarder, type IoKind, type Operation } from '../../forwarder.js';
import { readU64, writeU64 } from '../../nbd/protocol.js';
import { Realigned } from '../../realigned.js';
import type { Connection, Identity, PortAccess } from '../connection.js';
import { portAccessOf } from './alua.js';
import { inquire, type Inquiry, stillHasWwid } from './inquiry.js';
import { cdb, type LogicalUnit, Op, type Opcode, Standby } from './scsi.js';

const FORCE_UNIT_ACCESS = 0x08;
const UNMAP_BIT = 0x08;
const MAX_TRANSFER = MiB;
const MAX_WRITE_SAME = 16 * MiB;

interface Capacity {
  blocks: number;
  blockSize: number;
  unmaps: boolean;
  unmappedReadsZeros: boolean;
}

function unlessRefused(error: unknown): undefined {
  if (codeOf(error) !== 'EINVAL') throw error;
  return undefined;
}

async function readCapacity(unit: LogicalUnit): Promise<Capacity> {
  const long = await unit
    .query(
      cdb(Op.READ_CAPACITY_16, 16, (bytes) => ((bytes[1] = 0x10), (bytes[13] = 32))),
      32,
    )
    .catch(unlessRefused);
  if (long)
    return {
      blocks: readU64(long, 0) + 1,
      blockSize: long.readUInt32BE(8),
      unmaps: long[14]! >= 0x80,
      unmappedReadsZeros: (long[14]! & 0xc0) === 0xc0,
    };
  const short = await unit.query(cdb(Op.READ_CAPACITY_10, 10), 8);
  return {
    blocks: short.readUInt32BE() + 1,
    blockSize: short.readUInt32BE(4),
    unmaps: false,
    unmappedReadsZeros: false,
  };
}

async function isWriteProtected(unit: LogicalUnit): Promise<boolean> {
  const mode = await unit
    .query(
      cdb(Op.MODE_SENSE, 6, (bytes) => bytes.set([0x08, 0x3f, 0, 4], 1)),
      4,
    )
    .catch(unlessRefused);
  return (mode?.[2] ?? 0) >= 0x80;
}

/** The block commands. Requests are in whole blocks of the disk. */
class Blocks implements BlockIo {
  private readonly maxTransfer: number;
  /** Set once the disk has refused SYNCHRONIZE CACHE. */
  private writesThrough = false;

  constructor(
    private readonly unit: LogicalUnit,
    private readonly capacity: Capacity,
    private readonly inquiry: Inquiry,
  ) {
    this.maxTransfer = Math.min(MAX_TRANSFER, inquiry.maxTransfer * capacity.blockSize || Infinity);
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.transfer(Op.READ, offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.transfer(Op.WRITE, offset, data);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    const data = Buffer.alloc(this.capacity.blockSize);
    for (let done = 0; done < length; done += MAX_WRITE_SAME) {
      const part = Math.min(MAX_WRITE_SAME, length - done);
      const command = { cdb: this.rangeCommand(Op.WRITE_SAME, UNMAP_BIT, offset + done, part), data, changes: true };
      const unmapped =
        mayUnmap && this.capacity.unmappedReadsZeros && (await this.unit.run(command).catch(unlessRefused));
      if (!unmapped) await writeZeroBytes(this, offset + done, part);
    }
  }

  async discard(offset: number, length: number): Promise<void> {
    const { blockSize, unmaps } = this.capacity;
    const step = Math.min(GiB, this.inquiry.maxUnmap * blockSize);
    for (let done = 0; unmaps && step > 0 && done < length; done += step) {
      const data = Buffer.alloc(24);
      data.set([0, 22, 0, 16]);
      writeU64(data, (offset + done) / blockSize, 8);
      data.writeUInt32BE(Math.min(step, length - done) / blockSize, 16);
      await this.unit.run({ cdb: cdb(Op.UNMAP, 10, (bytes) => (bytes[8] = data.length)), data, changes: true });
    }
  }

  /** A disk without the command should have no cache. In case it has, later writes ask to bypass it. */
  async flush(): Promise<void> {
    this.writesThrough ||=
      (await this.unit.run({ cdb: cdb(Op.SYNCHRONIZE_CACHE, 10), slow: true }).catch(unlessRefused)) === undefined;
  }

  async extents(_offset: number, length: number): Promise<Extent[]> {
    return [{ length, hole: false }];
  }

  private rangeCommand(opcode: Opcode, flags: number, offset: number, length: number): Buffer {
    const bytes = cdb(opcode, 16);
    bytes[1] = flags;
    writeU64(bytes, offset / this.capacity.blockSize, 2);
    bytes.writeUInt32BE(length / this.capacity.blockSize, 10);
    return bytes;
  }

  private async transfer(opcode: Opcode, offset: number, buffer: Buffer): Promise<void> {
    const { maxTransfer } = this;
    if (buffer.length > maxTransfer) {
      const starts = Array.from({ length: Math.ceil(buffer.length / maxTransfer) }, (_, i) => i * maxTransfer);
      return allFinished(
        starts.map((start) => this.transfer(opcode, offset + start, buffer.subarray(start, start + maxTransfer))),
      );
    }
    const writes = opcode === Op.WRITE;
    const command = this.rangeCommand(
      opcode,
      writes && this.writesThrough ? FORCE_UNIT_ACCESS : 0,
      offset,
      buffer.length,
    );
    const transferred = await this.unit.run(
      writes ? { cdb: command, data: buffer, changes: true } : { cdb: command, into: buffer },
    );
    if (transferred !== buffer.length)
      throw new StackError('EIO', `the disk moved ${transferred} of ${buffer.length} bytes`);
  }
}

export class ScsiDisk extends Forwarder implements Connection {
  readonly size: number;
  readonly sectorSize: number;
  readonly portAccess: PortAccess | undefined;
  private readonly io: BlockIo;

  private constructor(
    private readonly unit: LogicalUnit,
    readonly identity: Identity,
    public readOnly: boolean,
    capacity: Capacity,
    inquiry: Inquiry,
  ) {
    super();
    this.sectorSize = capacity.blockSize;
    this.size = capacity.blocks * capacity.blockSize;
    this.portAccess = inquiry.accessModes === 0 ? undefined : portAccessOf(unit, inquiry);
    const blocks = new Blocks(unit, capacity, inquiry);
    this.io = this.sectorSize === SECTOR ? blocks : new Realigned(blocks, this.sectorSize);
  }

  static async open(unit: LogicalUnit, nodeName: string): Promise<ScsiDisk> {
    const inquiry = await inquire(unit);
    const capacity = await readCapacity(unit);
    if (![512, 1024, 2048, 4096].includes(capacity.blockSize))
      throw new StackError('ENOTSUP', `its sectors have ${capacity.blockSize} bytes; 512 to 4096 are supported`);
    if (!Number.isSafeInteger(capacity.blocks * capacity.blockSize))
      throw new StackError('ENOTSUP', 'it is larger than 8 PiB, which is the limit');
    const readOnly = await isWriteProtected(unit);
    unit.isIdentified = true;
    return new ScsiDisk(unit, { ...inquiry.identity, nodeName }, readOnly, capacity, inquiry);
  }

  get waitingSince(): number | undefined {
    return this.unit.session.waitingSince;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    return operation(this.io, offset);
  }

  async ping(): Promise<'ready' | 'standby'> {
    if (!(await stillHasWwid(this.unit, this.identity))) this.abandon('the WWID of the LUN has changed');
    try {
      await this.unit.run({ cdb: cdb(Op.TEST_UNIT_READY, 6) });
      // An array protects a LUN, and frees it, without ending the session.
      this.readOnly = await isWriteProtected(this.unit);
      return 'ready';
    } catch (error) {
      if (error instanceof Standby) return 'standby';
      throw error;
    }
  }

  abandon(reason: string): void {
    this.unit.session.abandon(reason);
  }

  close(): Promise<void> {
    return this.unit.session.close();
  }
}
