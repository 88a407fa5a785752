import type { BlockIo } from '../../../block/block-device.js';
import { ExtentProbe } from '../../../block/extents.js';
import { invalid } from '../../../runtime/errors.js';
import * as nbd from '../codec/protocol.js';
import { Chunk, CommandFlag, u32 } from '../codec/protocol.js';
import type { Agreement } from './handshake.js';
import { chunk } from './replies.js';
import { MAX_EXTENTS, type Request } from './request.js';

/** Tells one client where the holes are, and what has changed. */
export class BlockStatus {
  /** By context. */
  private readonly probes = new Map<string, ExtentProbe>();

  constructor(
    private readonly agreement: Agreement,
    private readonly ioFor: (offset: number, length: number) => BlockIo,
  ) {}

  async reply(request: Request): Promise<Buffer> {
    const { contexts } = this.agreement;
    if (contexts.length === 0) throw invalid(`select the ${nbd.ALLOCATION_CONTEXT} context first`);
    if (request.length === 0) throw invalid('block status needs a length');
    const chunks: Buffer[] = [];
    for (const [i, context] of contexts.entries()) {
      const extents = (await this.extentsIn(context, request)).slice(
        0,
        request.flags & CommandFlag.ONE_EXTENT ? 1 : MAX_EXTENTS,
      );
      const reply = chunk(request, Chunk.BLOCK_STATUS, [i + 1, ...extents.flat()].map(u32));
      // Only the last says that the reply is done.
      if (i + 1 < contexts.length) reply.writeUInt16BE(0, 4);
      chunks.push(reply);
    }
    return Buffer.concat(chunks);
  }

  private async extentsIn(context: string, request: Request): Promise<[length: number, flags: number][]> {
    const { offset, length, flags } = request;
    const isAllocation = context === nbd.ALLOCATION_CONTEXT;
    const source = isAllocation ? this.ioFor(offset, length) : this.bitmapOf(context);
    if (!this.probes.has(context)) this.probes.set(context, new ExtentProbe());
    const extents =
      flags & CommandFlag.ONE_EXTENT
        ? [await this.probes.get(context)!.first(source, offset, length)]
        : await source.extents(offset, length);
    const flagsOf = (hole: boolean): number => (isAllocation ? (hole ? nbd.HOLE_OF_ZEROS : 0) : Number(!hole));
    return extents.map((extent) => [extent.length, flagsOf(extent.hole)]);
  }

  /** A dirty bitmap as a device whose holes are what has not changed. */
  private bitmapOf(context: string): Pick<BlockIo, 'extents'> {
    const name = context.slice(nbd.BITMAP_CONTEXT.length);
    return {
      extents: async (offset, length) => {
        const stretches = await this.agreement.opened.bitmaps!.describe(name, offset, length);
        return stretches.map((stretch) => ({ length: stretch.length, hole: !stretch.isChanged }));
      },
    };
  }
}
