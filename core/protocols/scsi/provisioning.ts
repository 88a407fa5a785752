// How a thin disk is told to free space: which commands it takes, and where its pages lie.
import { GiB, MiB } from '../../block/block-device.js';
import type { Pages } from '../../block/pages.js';
import { unlessDisconnected, unlessUnsupported } from '../../runtime/errors.js';
import { Stride } from '../initiator/splitting.js';
import { writeU64 } from '../wire/big-endian.js';
import { type BlockLimits, pageBody } from './commands/inquiry.js';
import { cdb, type LogicalUnit, longCommand, MAX_SHORT_BLOCKS, Op, shortCommand } from './commands/logical-unit.js';

const PROVISIONING_PAGE = 0xb2;
/** In the order in which Linux prefers them, with their bits in that page. */
const METHODS = { unmap: 0x80, 'write same 16': 0x40, 'write same 10': 0x20 } as const;
const UNMAP_BIT = 0x08;
const MAX_ZEROING = 16 * MiB;
const MAX_SHORT_LENGTH = 0xffff;

type Method = keyof typeof METHODS;

/** Frees ranges of whole blocks. Each command lies inside its range, so a page at either end is freed only in part. */
export class Provisioning {
  readonly pages: Pages;
  private readonly strides = new Map<string, Stride>();
  private offered: Method[] | undefined;

  constructor(
    private readonly unit: LogicalUnit,
    private readonly blockSize: number,
    private readonly blocks: number,
    private readonly limits: BlockLimits,
  ) {
    this.pages = { bytes: limits.unmapGranularity * blockSize, offset: limits.unmapAlignment * blockSize };
  }

  /** It is a hint, so a disk that refuses every method keeps its data. */
  async discard(offset: number, length: number): Promise<void> {
    for (const method of await this.methods()) if (await this.free(method, GiB, offset, length)) return;
  }

  /** For a disk whose unmapped blocks read as zeros. Resolves with false if it refuses. UNMAP may do nothing, so it is of no use. */
  async zero(offset: number, length: number): Promise<boolean> {
    const methods = await this.methods();
    const isShort = methods.includes('write same 10') && !methods.includes('write same 16');
    return this.free(isShort ? 'write same 10' : 'write same 16', MAX_ZEROING, offset, length);
  }

  /** Asked at the first use, which spares each login a command. */
  private async methods(): Promise<Method[]> {
    if (this.offered) return this.offered;
    const page = await pageBody(this.unit, PROVISIONING_PAGE, unlessDisconnected);
    const hasUnmap = this.limits.maxUnmap > 0;
    const bits = page[1] ?? METHODS[hasUnmap ? 'unmap' : 'write same 16'];
    const isPossible: Record<Method, boolean> = {
      unmap: hasUnmap,
      'write same 16': true,
      'write same 10': this.blocks <= MAX_SHORT_BLOCKS,
    };
    this.offered = (Object.keys(METHODS) as Method[]).filter((method) => bits & METHODS[method] && isPossible[method]);
    return this.offered;
  }

  private async free(method: Method, usualBytes: number, offset: number, length: number): Promise<boolean> {
    const { blockSize, limits, pages } = this;
    const stated = method === 'unmap' ? limits.maxUnmap : limits.maxWriteSame || Infinity;
    const blocks = Math.min(stated, method === 'write same 10' ? MAX_SHORT_LENGTH : 2 ** 32 - 1);
    const most = Math.min(blocks * blockSize, Math.max(usualBytes, pages.bytes));
    const key = `${method} ${most}`;
    const stride = this.strides.get(key) ?? new Stride(this.unit.options, most, blockSize, pages);
    this.strides.set(key, stride);
    const send = (start: number, part: number): Promise<void> => this.send(method, start / blockSize, part / blockSize);
    return (await stride.over(offset, length, send).then(() => true, unlessUnsupported)) ?? false;
  }

  private async send(method: Method, block: number, count: number): Promise<void> {
    const data = Buffer.alloc(method === 'unmap' ? 24 : this.blockSize);
    let request: Buffer;
    if (method === 'unmap') {
      data.set([0, 22, 0, 16]);
      writeU64(data, block, 8);
      data.writeUInt32BE(count, 16);
      request = cdb(Op.UNMAP, 10, (bytes) => (bytes[8] = data.length));
    } else if (method === 'write same 16') request = longCommand(Op.WRITE_SAME, UNMAP_BIT, block, count);
    else request = shortCommand(Op.WRITE_SAME_10, UNMAP_BIT, block, count);
    await this.unit.run({ cdb: request, data, changes: true, slow: true });
  }
}
