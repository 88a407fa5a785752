import { readShape } from '../../../formats/writecache/entry-table.js';
import { StackError } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import { canBeRead, Remembered } from '../../../target-api/remembered.js';
import { SessionTarget } from '../../../target-api/session-target.js';
import type { Caching, Target, TargetContext, TargetType } from '../../../target-api/target.js';
import { WritecacheLedger } from './ledger.js';
import { newStatistics, type Settings, WritecacheSession } from './session.js';
import { WritecacheLine } from './table-line.js';

/** A write that covers part of a block goes to wherever that block is, so no request needs to be aligned. */
class Writecache extends SessionTarget<WritecacheSession> implements Target {
  private readonly remembered: Remembered<Settings>;
  private readonly statistics = newStatistics();

  constructor(
    private readonly line: WritecacheLine,
    context: TargetContext,
  ) {
    super(context);
    this.remembered = new Remembered<Settings>(context, {
      isCleaner: line.value('cleaner') > 0,
      flushesOnSuspend: false,
    });
  }

  override get lossCount(): number {
    this.live?.tiers.noticeLoss();
    return super.lossCount;
  }

  table(): string {
    return this.line.describe();
  }

  identity(): string {
    return this.remembered.identity;
  }

  caching(): Caching | undefined {
    if (!this.latest) return undefined;
    const { reads, readHits, writes, writesAround } = this.statistics;
    const { slots, blockBytes } = this.latest.tiers;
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
  status(): string {
    const { count = 0, used = 0, removed = new Set() } = this.latest?.tiers.slots ?? {};
    return [
      0,
      count,
      count - used - removed.size,
      this.latest?.migrator.inFlight ?? 0,
      ...Object.values(this.statistics),
    ].join(' ');
  }

  async message(words: Arguments): Promise<void> {
    const [{ live }, { settings }] = [this, this.remembered];
    const name = words.choice('message', ['flush', 'flush_on_suspend', 'cleaner', 'clear_stats']);
    words.finish();
    if (name === 'clear_stats') return void Object.assign(this.statistics, newStatistics());
    if (this.context.readOnly) throw new StackError('EROFS', 'the table is read-only');
    if (name === 'flush') return this.whileRunning().drain();
    settings[name === 'cleaner' ? 'isCleaner' : 'flushesOnSuspend'] = true;
    live?.review();
  }

  override resume(): void {
    super.resume();
    this.remembered.save();
  }

  override flush(): Promise<void> {
    this.statistics.flushes++;
    return super.flush();
  }

  override discard(offset: number, length: number): Promise<void> {
    this.statistics.discards += Math.floor(length / this.line.block);
    return super.discard(offset, length);
  }

  protected async open(): Promise<WritecacheSession> {
    const { line, context, remembered, statistics } = this;
    const ledger = await WritecacheLedger.load(line, remembered.metadata, context);
    const session = new WritecacheSession(
      line,
      ledger,
      { settings: remembered.settings, statistics },
      this.onLoss,
      context,
    );
    if (!context.readOnly) await ledger.begin();
    remembered.metadata = ledger.stamp.identity;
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
