// The `zoned` target: a disk that takes writes anywhere, on one whose zones take them only in order.
//
// - A block counts in a zone only once its write has ended, and that is saved only once the data is durable.
// - A zone is reset or reused only after the commit that freed it.
import type { IoKind, Operation } from '../../block/forwarder.js';
import { BLOCK, findSets, openZonedDisk } from '../../formats/zoned/index.js';
import { invalid } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import { SessionTarget } from '../../target-api/session-target.js';
import type { LowerDevice, Target, TargetContext, TargetType } from '../../target-api/target.js';
import { ZonedSession } from './session.js';

class Zoned extends SessionTarget<ZonedSession> implements Target {
  readonly refusesDiscard = false;
  readonly sectorSize = BLOCK;

  constructor(
    private readonly lower: LowerDevice,
    readonly length: number,
    context: TargetContext,
  ) {
    super(context);
  }

  override get lossCount(): number {
    this.noticeLoss();
    return super.lossCount;
  }

  table(): string {
    return this.lower.number;
  }

  protected statusOf({ zones }: ZonedSession): string {
    const { metadata, free, totals, spare } = zones;
    const sequential = `${spare}/${Math.max(0, totals.sequential - metadata.sizes.reserve)}`;
    return `${metadata.zones.length} zones 0/0 cache ${free.conventional.length}/${totals.conventional} random ${sequential} sequential`;
  }

  async message(words: Arguments): Promise<void> {
    words.choice('message', ['reclaim']);
    words.finish();
    this.whileRunning().reclaim();
  }

  override suspend(): Promise<void> {
    this.noticeLoss();
    return super.suspend();
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.forward('read', offset, into.length, (session) => session.read(offset, into));
  }

  protected override forward<T>(...request: [IoKind, number, number, Operation<T>]): Promise<T> {
    this.noticeLoss();
    return super.forward(...request);
  }

  protected async open(): Promise<ZonedSession> {
    await this.latest?.settled();
    const disk = await openZonedDisk(this.lower.device);
    return ZonedSession.open(disk, this.length, this.context).catch(async (error: unknown) => {
      await disk.close();
      throw error;
    });
  }

  /** The blocks that counted since the last commit may hold anything, so the device goes back to that. */
  private noticeLoss(): void {
    if (!this.live?.hasLoss) return;
    this.live.abandon();
    this.live = undefined;
    this.onLoss();
  }
}

export const zoned: TargetType = {
  name: 'zoned',
  version: [2, 0, 0],
  usage: 'DEVICE',
  async create(args, context) {
    const name = args.word('device');
    if (args.remaining > 0)
      throw invalid('a regular cache device in front of zoned ones is not implemented; give one zoned device');
    const lower = await context.open(name, BLOCK, 'metadata');
    // Its first resume checks the length then.
    if (lower.device.obstacle) return new Zoned(lower, context.length, context);
    const disk = await openZonedDisk(lower.device);
    try {
      const { superblock } = await findSets(disk, await disk.report());
      return new Zoned(lower, superblock.sizes.chunks * disk.zoneBytes, context);
    } finally {
      await disk.close();
    }
  },
};
