import { SECTOR } from '../../../block/block-device.js';
import { CACHE_FORMAT, Flag, requireFewSlots } from '../../../formats/cache/index.js';
import { BLOCK_BYTES, BlockManager } from '../../../formats/persistent-data/index.js';
import { invalid, StackError } from '../../../runtime/errors.js';
import { type Arguments, spaced } from '../../../target-api/arguments.js';
import { canBeRead, Remembered } from '../../../target-api/remembered.js';
import { SessionTarget } from '../../../target-api/session-target.js';
import type { Caching, Target, TargetContext, TargetType } from '../../../target-api/target.js';
import { CacheLedger, requireSameBlocks } from './ledger.js';
import { CacheSession } from './session.js';
import { type CacheLine, readCacheLine, readSetting, type Settings } from './table-line.js';

function readRange(word: string, slots: number): [number, number] {
  const [, first, end = Number(first) + 1] = /^(\d+)(?:-(\d+))?$/.exec(word) ?? [];
  if (Number(first) < Number(end) && Number(end) <= slots) return [Number(first), Number(end)];
  throw invalid(
    `"${word}" is no range of the ${slots} cache blocks; write BLOCK, or FIRST-END with END one past the last`,
  );
}

class Cache extends SessionTarget<CacheSession> implements Target {
  private readonly remembered: Remembered<Settings>;

  constructor(
    private readonly line: CacheLine,
    context: TargetContext,
  ) {
    super(context);
    this.remembered = new Remembered(context, line.settings);
  }

  override get lossCount(): number {
    this.live?.tiers.noticeLoss();
    return super.lossCount;
  }

  table(): string {
    const { metadata, fast, origin, rest } = this.line;
    return `${metadata.number} ${fast.number} ${origin.number} ${rest}`;
  }

  identity(): string {
    return this.remembered.identity;
  }

  caching(): Caching | undefined {
    if (!this.latest) return undefined;
    const { slots, blockBytes } = this.latest.tiers;
    const [bytes, usedBytes, dirtyBytes] = [
      slots.count * blockBytes,
      slots.used * blockBytes,
      slots.dirtyCount * blockBytes,
    ];
    return { ...this.latest.ledger.counts, bytes, usedBytes, dirtyBytes };
  }

  status(): string {
    const { line, latest } = this;
    const { readHits = 0, readMisses = 0, writeHits = 0, writeMisses = 0 } = latest?.ledger.counts ?? {};
    const {
      used = 0,
      dirtyCount = 0,
      count = Math.floor(line.fast.device.size / SECTOR / line.blockSectors),
    } = latest?.ledger.slots ?? {};
    const features = [
      ...((latest?.ledger ?? line).version > 1 ? ['metadata2'] : []),
      line.mode,
      ...(line.passesDiscards ? [] : ['no_discard_passdown']),
    ];
    const counts = [readHits, readMisses, writeHits, writeMisses, latest?.demotions ?? 0, latest?.promotions ?? 0];
    const { name, retired } = line.policy;
    return spaced([
      latest?.ledger.store.usage ?? `8 0/${Math.floor(line.metadata.device.size / BLOCK_BYTES)}`,
      ...[line.blockSectors, `${used}/${count}`, ...counts.map((value) => value % 2 ** 32), dirtyCount],
      ...[features.length, ...features, 2, 'migration_threshold', line.settings.threshold],
      ...[name, 2 * retired.length, ...retired.flatMap((key) => [key, 0]), this.context.readOnly ? 'ro' : 'rw'],
      (latest?.ledger.store.committed?.flags ?? 0) & Flag.NEEDS_CHECK ? 'needs_check' : '-',
    ]);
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
    const [session, [, ...ranges]] = [this.whileRunning(), words.rest()];
    await session.invalidate(ranges.map((word) => readRange(word, session.ledger.slots.count)));
  }

  override resume(): void {
    super.resume();
    this.remembered.save();
  }

  protected async open(): Promise<CacheSession> {
    const { line, context, remembered } = this;
    const ledger = new CacheLedger(line, context);
    await ledger.load(remembered.metadata);
    const session = new CacheSession(line, ledger, this.onLoss, context);
    if (!context.readOnly) await ledger.begin();
    remembered.metadata = ledger.store.identity;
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
