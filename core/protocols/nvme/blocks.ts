import { type BlockIo, type Extent, GiB, MiB, writeZeroBytes } from '../../block/block-device.js';
import type { Pages } from '../../block/pages.js';
import { TryAgain, unlessUnsupported } from '../../runtime/errors.js';
import { inParts, Stride } from '../initiator/splitting.js';
import type { Controller } from './controller.js';
import type { NamespaceFacts } from './identify.js';
import type { Command } from './queue.js';

const Op = { FLUSH: 0x00, WRITE: 0x01, READ: 0x02, WRITE_ZEROES: 0x08, DATASET_MANAGEMENT: 0x09 };
const FORCE_UNIT_ACCESS = 1 << 30;
const MAY_DEALLOCATE = 1 << 25;
const DEALLOCATE = 0x04;
const MAX_ZEROES = 16 * MiB;
/** In the controller's data for the NVM command set. */
const Limit = { ZEROES_SHIFT: 1, RANGE_BLOCKS: 4, DEALLOCATED_BLOCKS: 8 };

/** The block commands, in whole blocks of the namespace. It stops using each optional one that is refused. */
export class Blocks implements BlockIo {
  readonly pages: Pages;
  private readonly blockSize: number;
  private readonly discarding: Stride | undefined;
  private zeroing: Stride | undefined;
  private zeroesDeallocate: boolean;
  /** If a controller refuses Flush, each write asks to bypass its cache. */
  private forcesUnitAccess = false;
  private hasWritten = false;

  constructor(
    private readonly controller: Controller,
    private readonly nsid: number,
    { blockSize, mayDiscard, pageBytes, zeroesDeallocate }: NamespaceFacts,
    limits: Buffer,
  ) {
    const { facts, options, maxTransfer } = controller;
    this.blockSize = blockSize;
    this.zeroesDeallocate = zeroesDeallocate;
    const stated = [limits.readUInt32LE(Limit.RANGE_BLOCKS), Number(limits.readBigUInt64LE(Limit.DEALLOCATED_BLOCKS))];
    const maxDiscard = Math.min(GiB, ...stated.map((blocks) => blocks * blockSize || Infinity));
    const pages = (this.pages = { bytes: pageBytes, offset: 0 });
    // A controller that enforces its limits may state them in place of the command's bit.
    const deallocates = facts.deallocates || stated.some((blocks) => blocks > 0);
    if (mayDiscard && deallocates) this.discarding = new Stride(options, maxDiscard, blockSize, pages);
    const zeroesShift = limits[Limit.ZEROES_SHIFT]!;
    const maxZeroes = zeroesShift === 0 ? maxTransfer : controller.limitOf(zeroesShift, MAX_ZEROES);
    if (facts.writesZeroes) this.zeroing = new Stride(options, maxZeroes, blockSize, pages);
  }

  async read(offset: number, into: Buffer): Promise<void> {
    const { maxTransfer } = this.controller;
    if (into.length > maxTransfer) return inParts(into, maxTransfer, (from, part) => this.read(offset + from, part));
    if (into.length > 0)
      await this.run({ name: 'Read', opcode: Op.READ, words: this.range(offset, into.length), into });
  }

  async write(offset: number, data: Buffer): Promise<void> {
    const { maxTransfer } = this.controller;
    if (data.length > maxTransfer) return inParts(data, maxTransfer, (from, part) => this.write(offset + from, part));
    if (data.length > 0) await this.change({ name: 'Write', opcode: Op.WRITE, data }, offset, data.length, 0);
  }

  async writeZeroes(offset: number, length: number, mayUnmap: boolean): Promise<void> {
    const command = { name: 'Write Zeroes', opcode: Op.WRITE_ZEROES, slow: true };
    const deallocates = mayUnmap && this.zeroesDeallocate;
    const zero = (start: number, part: number): Promise<void> =>
      this.change(command, start, part, deallocates ? MAY_DEALLOCATE : 0);
    if (await this.zeroing?.over(offset, length, zero).then(() => true, unlessUnsupported)) return;
    if (deallocates) {
      this.zeroesDeallocate = false;
      return this.writeZeroes(offset, length, false);
    }
    this.zeroing = undefined;
    await writeZeroBytes(this, offset, length);
  }

  async discard(offset: number, length: number): Promise<void> {
    const deallocate = async (start: number, part: number): Promise<void> => {
      const data = Buffer.alloc(16);
      data.writeUInt32LE(part / this.blockSize, 4);
      data.writeBigUInt64LE(BigInt(start / this.blockSize), 8);
      const words = [0, DEALLOCATE];
      await this.run({ name: 'Deallocate', opcode: Op.DATASET_MANAGEMENT, words, data, changes: true, slow: true });
    };
    await this.discarding?.over(offset, length, deallocate).catch(unlessUnsupported);
  }

  async flush(): Promise<void> {
    if (this.forcesUnitAccess) return;
    if (await this.run({ name: 'Flush', opcode: Op.FLUSH, slow: true }).catch(unlessUnsupported)) return;
    this.forcesUnitAccess = true;
    // This makes a map send its unflushed writes again.
    if (this.hasWritten) throw new TryAgain('the controller has no Flush', 1000);
  }

  async extents(_offset: number, length: number): Promise<Extent[]> {
    return [{ length, hole: false }];
  }

  private range(offset: number, length: number, flags = 0): number[] {
    const block = offset / this.blockSize;
    return [block % 2 ** 32, Math.floor(block / 2 ** 32), (length / this.blockSize - 1) | flags];
  }

  private async change(command: Command, offset: number, length: number, flags: number): Promise<void> {
    const wasForced = this.forcesUnitAccess;
    this.hasWritten = true;
    await this.run({
      ...command,
      words: this.range(offset, length, flags | (wasForced ? FORCE_UNIT_ACCESS : 0)),
      changes: true,
    });
    if (this.forcesUnitAccess && !wasForced) await this.change(command, offset, length, flags);
  }

  private run(command: Command): Promise<object> {
    command.nsid = this.nsid;
    return this.controller.run(command, 'io');
  }
}
