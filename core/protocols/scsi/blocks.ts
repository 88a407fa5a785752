import { type BlockIo, type Extent, writeZeroBytes } from '../../block/block-device.js';
import type { Pages } from '../../block/pages.js';
import { codeOf, TryAgain, StackError, unlessUnsupported } from '../../runtime/errors.js';
import { inParts, MAX_TRANSFER } from '../initiator/splitting.js';
import { readU64 } from '../wire/big-endian.js';
import type { BlockLimits } from './commands/inquiry.js';
import {
  cdb,
  type LogicalUnit,
  longCommand,
  MAX_SHORT_BLOCKS,
  Op,
  shortCommand,
  UnknownCommand,
} from './commands/logical-unit.js';
import { Provisioning } from './provisioning.js';

const FORCE_UNIT_ACCESS = 0x08;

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
  private maxTransfer!: number;
  private provisioning: Provisioning | undefined;
  private zeroesByUnmapping = false;
  private hasLongCommands: boolean;
  /** A disk without SYNCHRONIZE CACHE should have no cache. In case it has, writes ask to bypass it, if it takes that. */
  private durability: 'flush' | 'force unit access' | 'none' = 'flush';
  private hasWritten = false;

  constructor(
    private readonly unit: LogicalUnit,
    capacity: Capacity,
    limits: BlockLimits,
  ) {
    this.blockSize = capacity.blockSize;
    this.hasLongCommands = capacity.hasLongCommands;
    this.learn(capacity, limits);
  }

  get pages(): Pages | undefined {
    return this.provisioning?.pages;
  }

  /** An array may change these while the disk is in use, as when it moves it to another pool. */
  learn({ blocks, unmaps, unmappedReadsZeros }: Capacity, limits: BlockLimits): void {
    this.zeroesByUnmapping = unmappedReadsZeros;
    this.maxTransfer = Math.min(MAX_TRANSFER, limits.maxTransfer * this.blockSize || Infinity);
    this.provisioning = unmaps ? new Provisioning(this.unit, this.blockSize, blocks, limits) : undefined;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.transfer(false, offset, into);
  }

  write(offset: number, data: Buffer): Promise<void> {
    this.hasWritten = true;
    return this.transfer(true, offset, data);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    if (mayUnmap && this.zeroesByUnmapping && this.durability === 'flush') {
      this.hasWritten = true;
      if ((await this.provisioning?.zero(offset, length)) && this.durability === 'flush') return;
      this.zeroesByUnmapping = false;
    }
    await writeZeroBytes(this, offset, length);
  }

  async discard(offset: number, length: number): Promise<void> {
    await this.provisioning?.discard(offset, length);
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

  private async transfer(writes: boolean, offset: number, buffer: Buffer): Promise<void> {
    const { length } = buffer;
    if (length > this.maxTransfer)
      return inParts(buffer, this.maxTransfer, (from, part) => this.transfer(writes, offset + from, part));
    const flags = writes && this.durability === 'force unit access' ? FORCE_UNIT_ACCESS : 0;
    const block = offset / this.blockSize;
    const count = length / this.blockSize;
    const fitsShort = block + count <= MAX_SHORT_BLOCKS;
    const isLong = this.hasLongCommands || !fitsShort;
    const request = isLong
      ? longCommand(writes ? Op.WRITE : Op.READ, flags, block, count)
      : shortCommand(writes ? Op.WRITE_10 : Op.READ_10, flags, block, count);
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
