import { type BlockDevice, SECTOR } from '../../block/block-device.js';
import { type Place, Remapper } from '../../block/remapper.js';
import { Mutex } from '../../runtime/async.js';
import { invalid } from '../../runtime/errors.js';
import { memoryOf, type Share, WHOLE_TABLE } from '../../runtime/memory.js';
import type { Arguments } from '../../target-api/arguments.js';
import { describePlacement, type Placement, readPlacement } from '../../target-api/placement.js';
import type { Target, TargetContext, TargetType } from '../../target-api/target.js';
import { RegionTable } from './region-table.js';

const MAX_PATHS = 4096;
/** Linux has no optional argument. This one carries the mappings across a restart, which would otherwise move data. */
const SAVED_REGIONS = 'saved_regions=';

/** Sends each region to the path that a table names. */
class Switch extends Remapper implements Target {
  protected readonly devices: BlockDevice[];
  /** Mappings that take effect once they are saved. */
  private upcoming: RegionTable | undefined;
  private readonly messages = new Mutex();
  private readonly share: Share;

  constructor(
    private readonly paths: Placement[],
    private readonly regionBytes: number,
    private regions: RegionTable,
    private readonly context: TargetContext,
  ) {
    super();
    this.devices = paths.map(({ lower }) => lower.device);
    this.share = memoryOf(context).budget.share(WHOLE_TABLE);
    this.share.use(regions.memoryBytes);
  }

  close(): void {
    this.share.close();
  }

  table(): string {
    return this.line([]);
  }

  saved(): string {
    const packed = (this.upcoming ?? this.regions).pack();
    return this.line(packed ? [SAVED_REGIONS + packed] : []);
  }

  status(): string {
    return '';
  }

  async message(words: Arguments): Promise<void> {
    words.choice('message', ['set_region_mappings']);
    await this.messages.run(async () => {
      const upcoming = (this.upcoming = this.regions.copy());
      try {
        upcoming.apply(words.rest());
      } finally {
        await this.context.save().finally(() => (this.upcoming = undefined));
        this.regions = upcoming;
        this.share.use(upcoming.memoryBytes);
      }
    });
  }

  protected locate(offset: number, length: number): Place {
    const { regionBytes } = this;
    const { lower, start } = this.paths[this.regions.pathOf(Math.floor(offset / regionBytes))]!;
    return {
      device: lower.device,
      offset: start + offset,
      length: Math.min(length, regionBytes - (offset % regionBytes)),
    };
  }

  private line(options: string[]): string {
    const { paths } = this;
    return [paths.length, this.regionBytes / SECTOR, options.length, ...options, ...paths.map(describePlacement)].join(
      ' ',
    );
  }
}

export const regionSwitch: TargetType = {
  name: 'switch',
  version: [1, 1, 0],
  usage: 'PATHS REGION_SECTORS 0 DEVICE OFFSET [DEVICE OFFSET]...',
  async create(args, context) {
    const count = args.integer('number of paths', 1, MAX_PATHS);
    const regionBytes = args.integer('region size', 1, 2 ** 32 - 1) * SECTOR;
    const regions = new RegionTable(Math.ceil(context.length / regionBytes), count);
    for (const option of args.group('optional arguments', 1).rest()) {
      if (!option.startsWith(SAVED_REGIONS)) throw invalid('it has no optional arguments; their number must be 0');
      regions.unpack(option.slice(SAVED_REGIONS.length));
    }
    const words = args.take('words for the paths', 2 * count);
    args.finish();
    const paths: Placement[] = [];
    while (words.remaining > 0) paths.push(await readPlacement(words, context));
    return new Switch(paths, regionBytes, regions, context);
  },
};
