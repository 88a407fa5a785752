// The `era` target: it remembers when each block was last written, and never leaves one out.
import { SECTOR } from '../../block/block-device.js';
import { factsOf, settleLeftovers } from '../../block/handle.js';
import { ERA_FORMAT, type EraSuperblock, MAX_BLOCKS } from '../../formats/era/index.js';
import { BLOCK_BYTES, BlockManager, LiveStore } from '../../formats/persistent-data/index.js';
import { ignore } from '../../runtime/async.js';
import { invalid, StackError } from '../../runtime/errors.js';
import type { Arguments } from '../../target-api/arguments.js';
import { OriginFacts, originIdOf } from '../../target-api/origin-facts.js';
import { SessionTarget } from '../../target-api/session-target.js';
import {
  canBeRead,
  type History,
  type LowerDevice,
  requireDistinct,
  type Target,
  type TargetContext,
  type TargetType,
} from '../../target-api/target.js';
import { EraSession } from './session.js';

const MIN_BLOCK_SECTORS = 8;

function requireSameBlocks(found: EraSuperblock | undefined, blockSectors: number): void {
  if (found && found.blockSectors !== blockSectors)
    throw invalid(`the metadata was made for blocks of ${found.blockSectors} sectors; give that size`);
}

class Era extends SessionTarget<EraSession> implements Target {
  constructor(
    private readonly metadata: LowerDevice,
    private readonly origin: LowerDevice,
    private readonly blockSectors: number,
    context: TargetContext,
  ) {
    super(context);
    // After a failure the session keeps its gap, and the fact that the origin is blank stays.
    factsOf(origin.device).onBlank = async () => this.latest?.markAll().catch(ignore);
  }

  override get lossCount(): number {
    return super.lossCount + this.origin.device.lossCount;
  }

  get history(): History | undefined {
    return this.known;
  }

  passesWritesOn(): boolean {
    return true;
  }

  table(): string {
    return `${this.metadata.number} ${this.origin.number} ${this.blockSectors}`;
  }

  /** A commit that failed may have reached the device, so the era is not known until another succeeds. */
  protected statusOf({ store, era, failure }: EraSession): string {
    return failure ? this.unknownStatus() : `${store.usage} ${era} ${store.committed!.heldRoot || '-'}`;
  }

  async message(words: Arguments): Promise<void> {
    const name = words.choice('message', ['checkpoint', 'take_metadata_snap', 'drop_metadata_snap']);
    words.finish();
    const session = this.whileRunning();
    await (name === 'drop_metadata_snap' ? session.dropSnapshot() : session.checkpoint(name !== 'checkpoint'));
  }

  protected async open(): Promise<EraSession> {
    const { context, origin, blockSectors } = this;
    await settleLeftovers(origin.device);
    const facts = new OriginFacts(origin, this.metadata);
    const store = await new LiveStore(ERA_FORMAT, this.metadata.device, context).open();
    requireSameBlocks(store.committed, blockSectors);
    if (!store.committed && context.readOnly)
      throw new StackError('EROFS', 'the metadata is blank, and a read-only table cannot format it');
    const { id } = facts.facts.known;
    if (!store.committed && id && factsOf(this.metadata.device).known.id === originIdOf(id))
      throw invalid('the devices are not in the order that this era device was made with; give the metadata first');
    const session = new EraSession(store, origin.device, facts, blockSectors * SECTOR, context);
    await session.begin();
    return session;
  }
}

export const era: TargetType = {
  name: 'era',
  version: [1, 0, 0],
  usage: 'METADATA ORIGIN BLOCK_SECTORS',
  async create(args, context) {
    const names = [args.word('metadata device'), args.word('origin')] as const;
    const blockSectors = args.integer('block size', MIN_BLOCK_SECTORS, 2 ** 32 - 1);
    args.finish();
    if (blockSectors % MIN_BLOCK_SECTORS !== 0)
      throw invalid(`the block size is ${blockSectors}; it must be a multiple of 8`);
    if (context.length / SECTOR / blockSectors > MAX_BLOCKS)
      throw invalid('that makes 2^31 blocks or more; use larger blocks');
    const metadata = await context.open(names[0], BLOCK_BYTES, 'metadata');
    const origin = await context.open(names[1], context.length);
    requireDistinct([metadata, origin]);
    if (canBeRead(metadata)) requireSameBlocks(await ERA_FORMAT.find(new BlockManager(metadata.device)), blockSectors);
    return new Era(metadata, origin, blockSectors, context);
  },
};
