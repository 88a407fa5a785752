import { readShape } from '../../../formats/writecache/entry-table.js';
import { savedLater } from '../../../runtime/dropped.js';
import { codeOf, ERRNO, type ErrorCode } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import {
  type Caching,
  canBeRead,
  type Target,
  type TargetContext,
  type TargetType,
} from '../../../target-api/target.js';
import { TieredTarget } from '../tiers/index.js';
import { WritecacheMetadata } from './metadata.js';
import { newStatistics, type Settings, WritecacheSession } from './session.js';
import { WritecacheLine } from './table-line.js';

/** A write that covers part of a block goes to wherever that block is, so no request needs to be aligned. */
class Writecache extends TieredTarget<WritecacheSession> implements Target {
  private readonly chosen: Settings;
  private readonly statistics = newStatistics();

  constructor(
    private readonly line: WritecacheLine,
    context: TargetContext,
  ) {
    super(line.origin, [line.fast], context);
    const known = context.known?.settings as Settings | undefined;
    this.chosen = { isCleaner: line.value('cleaner') > 0, flushesOnSuspend: false, ...known };
  }

  protected get isCleaning(): boolean {
    return this.chosen.isCleaner || this.chosen.flushesOnSuspend;
  }

  table(): string {
    return this.line.describe();
  }

  settings(): Settings {
    return this.chosen;
  }

  caching(): Caching | undefined {
    const { known } = this;
    if (!known) return undefined;
    const { reads, readHits, writes, writesAround } = this.statistics;
    const { slots, blockBytes } = known.tiers;
    const sizes = {
      bytes: slots.count * blockBytes,
      usedBytes: slots.used * blockBytes,
      dirtyBytes: slots.used * blockBytes,
    };
    return {
      readHits,
      readMisses: reads - readHits,
      writeHits: writes - writesAround,
      writeMisses: writesAround,
      ...sizes,
    };
  }

  /** A slot counts as free once that is durable, since LVM takes the cache away when all are. */
  protected statusOf({ tiers, migrator }: WritecacheSession): string {
    const { count, used, removed } = tiers.slots;
    const free = count - used - removed.size;
    const failure = this.pauseFailure ?? this.live?.stall;
    const error = failure ? codeOf(failure) : this.owesDrain ? 'EBUSY' : undefined;
    return this.describe(error, count, free, migrator.inFlight);
  }

  /** Any block may be dirty. */
  protected override unknownStatus(): string {
    const { fast, start, block } = this.line;
    return this.describe('EIO', Math.ceil((fast.device.size - start) / block), 0, 0);
  }

  private describe(error: ErrorCode | undefined, slots: number, free: number, inFlight: number): string {
    return [error ? -ERRNO[error][0] : 0, slots, free, inFlight, ...Object.values(this.statistics)].join(' ');
  }

  async message(words: Arguments): Promise<void> {
    const name = words.choice('message', ['flush', 'flush_on_suspend', 'cleaner', 'clear_stats']);
    words.finish();
    if (name === 'clear_stats') return void Object.assign(this.statistics, newStatistics());
    if (this.context.readOnly) return this.cleanReadOnly(name === 'flush');
    if (name === 'flush') return this.whileRunning().drain();
    this.chosen[name === 'cleaner' ? 'isCleaner' : 'flushesOnSuspend'] = true;
    this.live?.review();
  }

  /** No write comes, so each of the three messages asks for the same. The session must first take the cache for writing. */
  private async cleanReadOnly(waits: boolean): Promise<void> {
    const wasCleaner = this.chosen.isCleaner;
    this.chosen.isCleaner = true;
    if (!wasCleaner && this.isRunning) await this.restart();
    if (waits) await this.live?.drain();
  }

  /** It is suspended, and was to write everything back by then. LVM takes it away unless its status has an error. */
  private get owesDrain(): boolean {
    if (this.isRunning || !this.chosen.flushesOnSuspend) return false;
    const slots = this.known?.tiers.slots;
    return !slots || slots.used + slots.removed.size > 0;
  }

  override flush(): Promise<void> {
    this.statistics.flushes++;
    return super.flush();
  }

  /** The blocks that it drops count as free only after a commit. */
  override async discard(offset: number, length: number): Promise<void> {
    this.statistics.discards += Math.floor(length / this.line.block);
    await super.discard(offset, length);
    const tiers = this.live?.tiers;
    if (tiers?.slots.removed.size) await tiers.commit();
  }

  protected async open(): Promise<WritecacheSession> {
    const { line, chosen: settings, statistics, sessionContext: context } = this;
    // An earlier session still knows every block, and can write them all back.
    const metadata = await WritecacheMetadata.load(line, context, !this.latest);
    if (metadata.table.lostEntries > 0) this.onLoss();
    const session = new WritecacheSession(line, metadata, { settings, statistics }, this.onLoss, context);
    if (!context.readOnly) await metadata.begin();
    else await metadata.origin.facts.note({ isStale: !session.hasOriginAll }).catch(savedLater);
    return session;
  }
}

export const writecache: TargetType = {
  name: 'writecache',
  version: [1, 6, 0],
  usage: 's ORIGIN CACHE BLOCK_BYTES COUNT [OPTION]...',
  async create(args, context) {
    const line = new WritecacheLine(args);
    await line.open(context);
    if (canBeRead(line.fast)) await readShape(line.fast.device, line.start, line.block);
    return new Writecache(line, context);
  },
};
