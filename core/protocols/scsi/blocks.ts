import { type BlockIo, type Extent, GiB, MiB, writeZeroBytes } from '../../block/block-device.js';
import { codeOf, TryAgain, StackError, unlessUnsupported } from '../../runtime/errors.js';
import type { ConnectOptions } from '../initiator/connection.js';
import { inParts, MAX_TRANSFER, Stride } from '../initiator/splitting.js';
import { readU64, writeU64 } from '../wire/big-endian.js';
import type { Inquiry } from './commands/inquiry.js';
import { cdb, type LogicalUnit, Op, type Opcode, UnknownCommand } from './commands/logical-unit.js';

const FORCE_UNIT_ACCESS = 0x08;
const UNMAP_BIT = 0x08;
const MAX_WRITE_SAME = 16 * MiB;
const MAX_SHORT_BLOCKS = 2 ** 32;

export interface Capacity {
  blocks: number;
  blockSize: number;
  hasLongCommands: boolean;
  unmaps: boolean;
  unmappedReadsZeros: boolean;
}

export async function readCapacity(unit: LogicalUnit): Promise<Capacity> {
  const request = cdb(Op.READ_CAPACITY_16, 16, (bytes) => {
    bytes[1] = 0x10;
    return (bytes[13] = 32);
  });
  const long = await unit.query(request, 32).catch(unlessUnsupported);
  const short = long ?? (await unit.query(cdb(Op.READ_CAPACITY_10, 10), 8));
  const provisioning = long?.[14] ?? 0;
  const blocks = (long ? readU64(long, 0) : short.readUInt32BE()) + 1;
  const blockSize = short.readUInt32BE(long ? 8 : 4);
  if (![512, 1024, 2048, 4096].includes(blockSize))
    throw new StackError('ENOTSUP', `its sectors have ${blockSize} bytes; 512 to 4096 are supported`);
  if (!Number.isSafeInteger(blocks * blockSize))
    throw new StackError('ENOTSUP', 'it is larger than 8 PiB, which is the limit');
  return {
    blocks,
    blockSize,
    hasLongCommands: long !== undefined,
    unmaps: provisioning >= 0x80,
    unmappedReadsZeros: provisioning >= 0xc0,
  };
}

/** The block commands, in whole blocks of the disk. It stops using each optional one that the disk refuses. */
export class Blocks implements BlockIo {
  private readonly blockSize: number;
  private readonly maxTransfer: number;
  private readonly maxWriteSame: number;
  private unmapping: Stride | undefined;
  private zeroesByUnmapping: boolean;
  private hasLongCommands: boolean;
  /** A disk without SYNCHRONIZE CACHE should have no cache. In case it has, writes ask to bypass it, if it takes that. */
  private durability: 'flush' | 'force unit access' | 'none' = 'flush';
  private hasWritten = false;

  constructor(
    private readonly unit: LogicalUnit,
    { blockSize, unmaps, unmappedReadsZeros, hasLongCommands }: Capacity,
    { maxTransfer, maxUnmap, maxWriteSame }: Inquiry,
    options: ConnectOptions,
  ) {
    this.blockSize = blockSize;
    this.zeroesByUnmapping = unmappedReadsZeros;
    this.hasLongCommands = hasLongCommands;
    this.maxTransfer = Math.min(MAX_TRANSFER, maxTransfer * blockSize || Infinity);
    this.maxWriteSame = Math.min(MAX_WRITE_SAME, maxWriteSame * blockSize || Infinity);
    if (unmaps && maxUnmap > 0) this.unmapping = new Stride(options, Math.min(GiB, maxUnmap * blockSize), blockSize);
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.transfer(false, offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    this.hasWritten = true;
    return this.transfer(true, offset, data);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    const data = Buffer.alloc(this.blockSize);
    for (let done = 0; done < length; done += this.maxWriteSame) {
      const part = Math.min(this.maxWriteSame, length - done);
      if (mayUnmap && this.zeroesByUnmapping && this.durability === 'flush') {
        const request = this.longCommand(Op.WRITE_SAME, UNMAP_BIT, offset + done, part);
        this.hasWritten = true;
        const sent = await this.unit.run({ cdb: request, data, changes: true, slow: true }).catch(unlessUnsupported);
        if (sent !== undefined && this.durability === 'flush') continue;
        this.zeroesByUnmapping = false;
      }
      await writeZeroBytes(this, offset + done, part);
    }
  }

  async discard(offset: number, length: number): Promise<void> {
    const unmap = async (start: number, part: number): Promise<void> => {
      const data = Buffer.alloc(24);
      data.set([0, 22, 0, 16]);
      writeU64(data, start / this.blockSize, 8);
      data.writeUInt32BE(part / this.blockSize, 16);
      await this.unit.run({
        cdb: cdb(Op.UNMAP, 10, (bytes) => (bytes[8] = data.length)),
        data,
        changes: true,
        slow: true,
      });
    };
    await this.unmapping?.over(offset, length, unmap).catch(unlessUnsupported);
  }

  async flush(): Promise<void> {
    if (this.durability !== 'flush') return;
    const sent = await this.unit.run({ cdb: cdb(Op.SYNCHRONIZE_CACHE, 10), slow: true }).catch(unlessUnsupported);
    if (sent !== undefined) return;
    this.durability = 'force unit access';
    // This makes a map send its unflushed writes again.
    if (this.hasWritten) throw new TryAgain('the disk has no SYNCHRONIZE CACHE', 1000);
  }

  async extents(_offset: number, length: number): Promise<Extent[]> {
    return [{ length, hole: false }];
  }

  private longCommand(opcode: Opcode, flags: number, offset: number, length: number): Buffer {
    const bytes = cdb(opcode, 16);
    bytes[1] = flags;
    writeU64(bytes, offset / this.blockSize, 2);
    bytes.writeUInt32BE(length / this.blockSize, 10);
    return bytes;
  }

  private shortCommand(opcode: Opcode, flags: number, offset: number, length: number): Buffer {
    const bytes = cdb(opcode, 10);
    bytes[1] = flags;
    bytes.writeUInt32BE(offset / this.blockSize, 2);
    bytes.writeUInt16BE(length / this.blockSize, 7);
    return bytes;
  }

  private async transfer(writes: boolean, offset: number, buffer: Buffer): Promise<void> {
    const { length } = buffer;
    if (length > this.maxTransfer)
      return inParts(buffer, this.maxTransfer, (from, part) => this.transfer(writes, offset + from, part));
    const flags = writes && this.durability === 'force unit access' ? FORCE_UNIT_ACCESS : 0;
    const fitsShort = (offset + length) / this.blockSize <= MAX_SHORT_BLOCKS;
    const isLong = this.hasLongCommands || !fitsShort;
    const request = isLong
      ? this.longCommand(writes ? Op.WRITE : Op.READ, flags, offset, length)
      : this.shortCommand(writes ? Op.WRITE_10 : Op.READ_10, flags, offset, length);
    let transferred;
    try {
      transferred = await this.unit.run(
        writes ? { cdb: request, data: buffer, changes: true } : { cdb: request, into: buffer },
      );
    } catch (error) {
      if (error instanceof UnknownCommand && isLong && fitsShort) this.hasLongCommands = false;
      else if (codeOf(error) === 'EINVAL' && flags !== 0) this.durability = 'none';
      else throw error;
      return this.transfer(writes, offset, buffer);
    }
    if (transferred !== length) throw new StackError('EIO', `the disk moved ${transferred} of ${length} bytes`);
    // A flush has been refused meanwhile, so no later one will cover this write.
    if (writes && flags === 0 && this.durability === 'force unit access') await this.transfer(writes, offset, buffer);
  }
}
