import { type BlockDevice, SECTOR } from '../block/block-device.js';
import { type Piece, type Place, Remapper } from '../block/remapper.js';
import { allFinished } from '../runtime/async.js';
import { invalid } from '../runtime/errors.js';
import { describePlacement, type Placement, readPlacement } from '../target-api/placement.js';
import type { Target, TargetContext, TargetType } from '../target-api/target.js';

const MAX_STRIPES = 4096;
/** A stripe's later errors raise no event, as in Linux. */
const MAX_REPORTED_ERRORS = 14;

/** Chunks go to the stripes in turn. */
class Striped extends Remapper implements Target {
  protected readonly devices: BlockDevice[];
  private readonly errors = new Map<BlockDevice, number>();

  constructor(
    private readonly stripes: Placement[],
    private readonly chunk: number,
    private readonly context: TargetContext,
  ) {
    super();
    this.devices = stripes.map(({ lower }) => lower.device);
  }

  table(): string {
    return [this.stripes.length, this.chunk / SECTOR, ...this.stripes.map(describePlacement)].join(' ');
  }

  status(): string {
    const health = this.devices.map((device) => (this.errors.has(device) ? 'D' : 'A')).join('');
    return [this.stripes.length, ...this.stripes.map(({ lower }) => lower.number), 1, health].join(' ');
  }

  protected locate(offset: number, length: number): Place {
    const { chunk, stripes } = this;
    const [index, within] = [Math.floor(offset / chunk), offset % chunk];
    const { lower, start } = stripes[index % stripes.length]!;
    return {
      device: lower.device,
      offset: start + Math.floor(index / stripes.length) * chunk + within,
      length: Math.min(length, chunk - within),
    };
  }

  /** A stripe's share of any range lies together. */
  protected override splitRange(offset: number, length: number, piece: Piece): Promise<void> {
    return allFinished(
      this.stripes.flatMap(({ lower, start }, stripe) => {
        const [from, to] = [this.shareBefore(offset, stripe), this.shareBefore(offset + length, stripe)];
        return from < to
          ? [this.send({ device: lower.device, offset: start + from, length: to - from }, 0, piece)]
          : [];
      }),
    );
  }

  protected override onFailure(device: BlockDevice): void {
    const errors = (this.errors.get(device) ?? 0) + 1;
    this.errors.set(device, errors);
    if (errors <= MAX_REPORTED_ERRORS) this.context.raiseEvent();
  }

  private shareBefore(offset: number, stripe: number): number {
    const { chunk } = this;
    const row = chunk * this.stripes.length;
    return Math.floor(offset / row) * chunk + Math.min(chunk, Math.max(0, (offset % row) - stripe * chunk));
  }
}

export const striped: TargetType = {
  name: 'striped',
  version: [1, 7, 0],
  usage: 'STRIPES CHUNK_SECTORS DEVICE OFFSET [DEVICE OFFSET]...',
  async create(args, context) {
    const count = args.integer('number of stripes', 1, MAX_STRIPES);
    const chunk = args.integer('chunk size', 1, 2 ** 32 - 1) * SECTOR;
    if (context.length % (count * chunk) !== 0)
      throw invalid(`its length must be a multiple of ${(count * chunk) / SECTOR}, which is a chunk on each stripe`);
    const words = args.take('words for the stripes', 2 * count);
    args.finish();
    const stripes: Placement[] = [];
    while (words.remaining > 0) stripes.push(await readPlacement(words, context, context.length / count));
    return new Striped(stripes, chunk, context);
  },
};
