import { KiB, SECTOR } from '../../../block/block-device.js';
import { invalid } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import { type LowerDevice, requireDistinct, type TargetContext } from '../../../target-api/target.js';

const UINT_MAX = 2 ** 32 - 1;
/** In the order in which Linux prints them, each with its default and its greatest value. A flag has neither. */
const OPTIONS = {
  start_sector: [0, Number.MAX_SAFE_INTEGER],
  high_watermark: [50, 100],
  low_watermark: [45, 100],
  writeback_jobs: [65_536, UINT_MAX],
  autocommit_blocks: [65_536, UINT_MAX],
  autocommit_time: [1000, 3_600_000],
  max_age: [Infinity, 86_400_000],
  cleaner: [],
  metadata_only: [],
  pause_writeback: [3000, 60_000],
} as const;
type Option = keyof typeof OPTIONS;

export class WritecacheLine {
  readonly block: number;
  origin!: LowerDevice;
  fast!: LowerDevice;
  private readonly names: [string, string];
  private readonly given = new Map<Option, number>();

  constructor(args: Arguments) {
    if (args.choice('type', ['s', 'p']) === 'p')
      throw invalid('the mode p, for persistent memory, is not implemented; use s');
    this.names = [args.word('origin'), args.word('cache device')];
    this.block = args.powerOfTwo('block size', SECTOR, 4 * KiB);
    for (const words = args.group('options', 18); words.remaining > 0;) {
      if (/^(no)?fua$/i.test(words.peek()!))
        throw invalid(`${words.peek()} is only for persistent memory; leave it out`);
      const name = words.choice('option', Object.keys(OPTIONS) as Option[]);
      const [, max] = OPTIONS[name];
      this.given.set(name, max === undefined ? 1 : words.integer(`value of ${name}`, 0, max));
    }
    args.finish();
    if (this.value('high_watermark') < this.value('low_watermark'))
      throw invalid('high_watermark is below low_watermark');
  }

  get start(): number {
    return this.value('start_sector') * SECTOR;
  }

  /** A flag is 0 or 1. */
  value(name: Option): number {
    return this.given.get(name) ?? OPTIONS[name][0] ?? 0;
  }

  async open(context: TargetContext): Promise<void> {
    if (context.length % this.block !== 0)
      throw invalid(`the length must be a multiple of ${this.block / SECTOR} sectors`);
    this.origin = await context.open(this.names[0], context.length);
    this.fast = await context.open(this.names[1], this.start + SECTOR, 'metadata', this.start);
    requireDistinct([this.origin, this.fast]);
    // A saved table must come back, or its dirty blocks could not be reached.
    if (!context.known && [this.origin, this.fast].some(({ device }) => device.traits.sectorSize > this.block))
      throw invalid('the block size is smaller than the sectors of a device');
  }

  describe(): string {
    const words = (Object.keys(OPTIONS) as Option[]).flatMap((name) =>
      !this.given.has(name) ? [] : OPTIONS[name].length > 0 ? [name, this.value(name)] : [name],
    );
    return ['s', this.origin.number, this.fast.number, this.block, words.length, ...words].join(' ');
  }
}
