import { SECTOR } from '../block/block-device.js';
import type { IoKind, Operation } from '../block/forwarder.js';
import { savedLater } from '../runtime/dropped.js';
import { Damage, invalid } from '../runtime/errors.js';
import type { Arguments } from '../target-api/arguments.js';
import { injectedFault } from '../target-api/injected-fault.js';
import { Linear } from '../target-api/linear.js';
import { type Placement, readPlacement } from '../target-api/placement.js';
import type { TargetContext, TargetType, HealthAlert } from '../target-api/target.js';

const MAX_BLOCK_BYTES = 2 ** 30;
const MAX_BAD_BLOCKS = 65_536;
const MESSAGES = [
  ...(['addbadblock', 'removebadblock', 'queryblock', 'countbadblocks', 'clearbadblocks', 'listbadblocks'] as const),
  ...(['enable', 'disable', 'quiet'] as const),
];

/** Blocks that fail reads until they are written, as a disk's bad sectors do. They count from the start of the device below. */
class Dust extends Linear {
  /** For each bad block, how many more writes fail too. */
  private bad = new Map<number, number>();
  private isEnabled = false;
  private isQuiet = false;

  constructor(
    private readonly place: Placement,
    private readonly block: number,
    private readonly context: TargetContext,
  ) {
    super(place);
    if (!context.known?.settings) return;
    const [isEnabled, isQuiet, bad] = context.known.settings as [boolean, boolean, [number, number][]];
    this.isEnabled = isEnabled;
    this.isQuiet = isQuiet;
    this.bad = new Map(bad);
  }

  settings(): unknown {
    return [this.isEnabled, this.isQuiet, [...this.bad]];
  }

  override table(): string {
    return `${super.table()} ${this.block}`;
  }

  override status(): string {
    return `${this.place.lower.number} ${this.isEnabled ? 'fail_read_on_bad_block' : 'bypass'} ${this.isQuiet ? 'quiet' : 'verbose'}`;
  }

  healthAlert(): HealthAlert | undefined {
    if (!this.isEnabled || this.bad.size === 0) return undefined;
    const cure = 'send that target the message "disable"';
    return injectedFault('its dust target fails the reads of its bad blocks', cure);
  }

  async message(words: Arguments): Promise<string | void> {
    const { bad } = this;
    const name = words.choice('message', MESSAGES);
    const block = name.endsWith('block')
      ? words.integer('block', 0, Math.floor(this.place.lower.device.size / this.block))
      : 0;
    const failures =
      name === 'addbadblock' && words.remaining > 0 ? words.integer('number of failed writes', 0, 255) : 0;
    words.finish();
    switch (name) {
      case 'addbadblock':
        if (bad.has(block)) throw invalid(`block ${block} is bad already`);
        if (bad.size >= MAX_BAD_BLOCKS) throw invalid(`there are ${MAX_BAD_BLOCKS} bad blocks, which is the limit`);
        bad.set(block, failures);
        return this.tell(`block ${block} is now bad`);
      case 'removebadblock':
        if (!bad.delete(block)) throw invalid(`block ${block} is not bad`);
        return this.tell(`block ${block} is good again`);
      case 'queryblock':
        return `dust_query_block: block ${block} ${bad.has(block) ? 'found' : 'not found'} in badblocklist`;
      case 'countbadblocks':
        return `countbadblocks: ${bad.size} badblock(s) found`;
      case 'listbadblocks':
        return (
          [...bad.keys()]
            .sort((one, other) => one - other)
            .map((number) => `${number}\n`)
            .join('') || 'No blocks in badblocklist'
        );
      case 'clearbadblocks':
        this.bad = new Map();
        return `dust_clear_badblocks: ${bad.size > 0 ? 'badblocks cleared' : 'no badblocks found'}`;
      case 'quiet':
        return void (this.isQuiet = !this.isQuiet);
      default:
        this.isEnabled = name === 'enable';
    }
  }

  protected override async forward<T>(
    kind: IoKind,
    offset: number,
    length: number,
    operation: Operation<T>,
  ): Promise<T> {
    const hit = this.isEnabled && kind !== 'flush' && kind !== 'extents' ? this.badAmong(offset, length) : [];
    const failing = hit.filter((block) => kind === 'read' || this.bad.get(block)! > 0);
    if (kind !== 'read') for (const block of failing) this.bad.set(block, this.bad.get(block)! - 1);
    if (failing.length > 0) throw new Damage(`block ${failing[0]} is bad`, 'EIO');
    const result = await super.forward(kind, offset, length, operation);
    for (const block of hit) if (this.bad.delete(block)) this.tell(`block ${block} was written, and is good again`);
    if (hit.length > 0) await this.context.save().catch(savedLater);
    return result;
  }

  private badAmong(offset: number, length: number): number[] {
    const [first, last] = [offset, offset + length - 1].map((at) => Math.floor((this.place.start + at) / this.block));
    const count = last! - first! + 1;
    const candidates =
      count < this.bad.size ? Array.from({ length: count }, (_, i) => first! + i) : [...this.bad.keys()];
    return candidates.filter((block) => block >= first! && block <= last! && this.bad.has(block));
  }

  private tell(text: string): void {
    if (!this.isQuiet) this.context.log.info(text);
  }
}

export const dust: TargetType = {
  name: 'dust',
  version: [1, 0, 0],
  usage: 'DEVICE OFFSET BLOCK_BYTES',
  async create(args, context) {
    const place = await readPlacement(args, context);
    const block = args.powerOfTwo('block size', SECTOR, Math.min(context.length, MAX_BLOCK_BYTES));
    args.finish();
    return new Dust(place, block, context);
  },
};
