import { type BlockDevice, SECTOR } from '../block/block-device.js';
import { type Place, Remapper } from '../block/remapper.js';
import { invalid } from '../runtime/errors.js';
import { describePlacement, type Placement, readPlacement } from '../target-api/placement.js';
import type { LowerPlace, Target, TargetType } from '../target-api/target.js';

const MAX_U32 = 2 ** 32 - 1;

/** One stripe of a striped device. */
class Unstriped extends Remapper implements Target {
  protected readonly devices: BlockDevice[];

  constructor(
    private readonly stripes: number,
    private readonly chunk: number,
    private readonly stripe: number,
    private readonly placement: Placement,
  ) {
    super();
    this.devices = [placement.lower.device];
  }

  table(): string {
    return `${this.stripes} ${this.chunk / SECTOR} ${this.stripe} ${describePlacement(this.placement)}`;
  }

  status(): string {
    return '';
  }

  placesOf(from: number, to: number): LowerPlace[] {
    const { stripes, chunk, stripe, placement } = this;
    const { lower, start } = placement;
    const lane = { of: [lower.number, start, stripes, chunk].join(), index: stripe % stripes };
    return [{ lower, lane, start: this.locate(from, 1).offset, end: this.locate(to - 1, 1).offset + 1 }];
  }

  protected locate(offset: number, length: number): Place {
    const { chunk, placement } = this;
    const within = offset % chunk;
    return {
      device: placement.lower.device,
      offset: placement.start + (offset - within) * this.stripes + this.stripe * chunk + within,
      length: Math.min(length, chunk - within),
    };
  }
}

export const unstriped: TargetType = {
  name: 'unstriped',
  version: [1, 1, 0],
  usage: 'STRIPES CHUNK_SECTORS STRIPE DEVICE OFFSET',
  async create(args, context) {
    const words = args.take('arguments', 5);
    args.finish();
    const stripes = words.integer('number of stripes', 1, MAX_U32);
    const chunk = words.integer('chunk size', 1, MAX_U32) * SECTOR;
    // Stripes count from 0, yet Linux takes one more, and any at all if there is only one.
    const stripe = words.integer('stripe', 0, stripes > 1 ? stripes : MAX_U32);
    if (context.length % chunk !== 0)
      throw invalid(`its length must be a multiple of the chunk size, ${chunk / SECTOR}`);
    return new Unstriped(stripes, chunk, stripe, await readPlacement(words, context));
  },
};
