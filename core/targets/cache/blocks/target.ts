import { SECTOR } from '../../../block/block-device.js';
import { factsOf } from '../../../block/handle.js';
import { CACHE_FORMAT, Flag, requireFewSlots } from '../../../formats/cache/index.js';
import { BlockManager } from '../../../formats/persistent-data/index.js';
import { savedLater } from '../../../runtime/dropped.js';
import { invalid, StackError } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import {
  type Caching,
  canBeRead,
  type Target,
  type TargetContext,
  type TargetType,
} from '../../../target-api/target.js';
import { TieredTarget } from '../tiers/index.js';
import { CacheMetadata, requireSameBlocks } from './metadata.js';
import { CacheSession } from './session.js';
import { cacheStatus, worstCase } from './status.js';
import { type CacheLine, readCacheLine, readSetting, type Settings } from './table-line.js';

function readRange(word: string, slots: number): [number, number] {
  const [, first, end = Number(first) + 1] = /^(\d+)(?:-(\d+))?$/.exec(word) ?? [];
  if (Number(first) < Number(end) && Number(end) <= slots) return [Number(first), Number(end)];
  throw invalid(
    `"${word}" is no range of the ${slots} cache blocks; write BLOCK, or FIRST-END with END one past the last`,
  );
}

class Cache extends TieredTarget<CacheSession> implements Target {
  readonly passesWritesOn: (() => boolean) | undefined;

  constructor(
    private readonly line: CacheLine,
    context: TargetContext,
  ) {
    super(line.origin, [line.metadata, line.fast], context);
    Object.assign(line.settings, context.known?.settings);
    if (line.mode !== 'writeback') this.passesWritesOn = () => this.live?.passesWritesOn ?? false;
    factsOf(line.origin.device).onBlank = async () => this.live?.dropClean();
    factsOf(line.fast.device).onBlank = async () => this.live?.doubtFast(false);
  }

  protected get isCleaning(): boolean {
    return this.line.policy.cleansAlways;
  }

  override async accept(): Promise<void> {
    await super.accept();
    this.live?.doubtFast(true);
  }

  /** Only that word makes LVM take away a cache that cannot be cleaned. */
  override status(): string {
    return this.isGivenUp ? 'Fail' : super.status();
  }

  table(): string {
    const { metadata, fast, origin, rest } = this.line;
    return `${metadata.number} ${fast.number} ${origin.number} ${rest}`;
  }

  settings(): Settings {
    return this.line.settings;
  }

  caching(): Caching | undefined {
    const { known } = this;
    if (!known) return undefined;
    const { slots, blockBytes } = known.tiers;
    const bytes = slots.count * blockBytes;
    const usedBytes = slots.used * blockBytes;
    const dirtyBytes = slots.dirtyCount * blockBytes;
    return { ...known.metadata.counts, bytes, usedBytes, dirtyBytes };
  }

  protected statusOf({ metadata, tiers, demotions, promotions }: CacheSession): string {
    const { store, slots, counts } = metadata;
    if (this.live) tiers.noticeLoss();
    return cacheStatus(this.line, {
      usage: store.usage,
      slots,
      counts: [counts.readHits, counts.readMisses, counts.writeHits, counts.writeMisses, demotions, promotions],
      version: metadata.version,
      isWritable: !this.context.readOnly && !metadata.failure && !store.isOutOfReach,
      needsCheck: Boolean((store.committed?.flags ?? 0) & Flag.NEEDS_CHECK),
    });
  }

  protected override unknownStatus(): string {
    return cacheStatus(this.line, worstCase(this.line));
  }

  async message(words: Arguments): Promise<void> {
    const { line, live } = this;
    if (words.peek()?.toLowerCase() !== 'invalidate_cblocks') {
      const settings = { ...line.settings };
      readSetting(words, line.policy, settings);
      words.finish();
      Object.assign(line.settings, settings);
      return live?.onChange();
    }
    if (line.mode !== 'passthrough')
      throw new StackError('EPERM', 'blocks are invalidated only in the mode passthrough');
    const session = this.whileRunning();
    const [, ...ranges] = words.rest();
    await session.invalidate(ranges.map((word) => readRange(word, session.metadata.slots.count)));
  }

  protected async open(): Promise<CacheSession> {
    const { line, sessionContext: context } = this;
    const metadata = new CacheMetadata(line, context);
    await metadata.load();
    const session = new CacheSession(line, metadata, this.onLoss, context);
    if (!context.readOnly) await metadata.begin();
    else await metadata.origin.facts.note({ isStale: !session.hasOriginAll }).catch(savedLater);
    return session;
  }
}

export const cache: TargetType = {
  name: 'cache',
  version: [2, 3, 0],
  usage: 'METADATA CACHE ORIGIN BLOCK_SECTORS COUNT [FEATURE]... POLICY COUNT [KEY VALUE]...',
  async create(args, context) {
    const line = await readCacheLine(args, context);
    requireFewSlots(Math.floor(line.fast.device.size / SECTOR / line.blockSectors));
    if (canBeRead(line.metadata))
      requireSameBlocks(await CACHE_FORMAT.find(new BlockManager(line.metadata.device)), line);
    return new Cache(line, context);
  },
};
