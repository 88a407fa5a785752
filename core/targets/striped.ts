import { type BlockDevice, SECTOR } from '../block/block-device.js';
import { invalid } from '../runtime/errors.js';
import { describePlacement, type Placement, readPlacement } from '../target-api/placement.js';
import { Striping } from '../target-api/striping.js';
import type { Target, TargetContext, TargetType } from '../target-api/target.js';

const MAX_STRIPES = 4096;
/** A stripe's later errors raise no event, as in Linux. */
const MAX_REPORTED_ERRORS = 14;

class Striped extends Striping implements Target {
  readonly flushBypassesMap = true;
  private readonly errors = new Map<BlockDevice, number>();

  constructor(
    stripes: Placement[],
    chunk: number,
    private readonly context: TargetContext,
  ) {
    super(stripes, chunk);
  }

  table(): string {
    return [this.stripes.length, this.chunk / SECTOR, ...this.stripes.map(describePlacement)].join(' ');
  }

  status(): string {
    const health = this.devices.map((device) => (this.errors.has(device) ? 'D' : 'A')).join('');
    return [this.stripes.length, ...this.stripes.map(({ lower }) => lower.number), 1, health].join(' ');
  }

  protected override onFailure(device: BlockDevice): void {
    const errors = (this.errors.get(device) ?? 0) + 1;
    this.errors.set(device, errors);
    if (errors <= MAX_REPORTED_ERRORS) this.context.raiseEvent();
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
