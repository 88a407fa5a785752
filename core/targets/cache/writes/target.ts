import { readShape } from '../../../formats/writecache/entry-table.js';
import { ignore } from '../../../runtime/async.js';
import { codeOf, ERRNO, type ErrorCode, StackError } from '../../../runtime/errors.js';
import type { Arguments } from '../../../target-api/arguments.js';
import { canBeRead, Remembered } from '../../../target-api/remembered.js';
import { SessionTarget } from '../../../target-api/session-target.js';
import type { Caching, Target, TargetContext, TargetType } from '../../../target-api/target.js';
import { WritecacheLedger } from './ledger.js';
import { newStatistics, type Settings, WritecacheSession } from './session.js';
import { WritecacheLine } from './table-line.js';

/** A write that covers part of a block goes to wherever that block is, so no request needs to be aligned. */
class Writecache extends SessionTarget<WritecacheSession> implements Target {
  readonly refusesDiscard = false;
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
    const [{ live }, { settings }] = [this, this.remembered];
    const name = words.choice('message', ['flush', 'flush_on_suspend', 'cleaner', 'clear_stats']);
    words.finish();
    if (name === 'clear_stats') return void Object.assign(this.statistics, newStatistics());
    if (this.context.readOnly) throw new StackError('EROFS', 'the table is read-only');
    if (name === 'flush') return this.whileRunning().drain();
    settings[name === 'cleaner' ? 'isCleaner' : 'flushesOnSuspend'] = true;
    live?.review();
  }

  /** LVM leaves the table without the cache loaded when it gives up, and the next resume would make that live. */
  async beforeReplace(types: readonly string[]): Promise<void> {
    if (!this.owesDrain || types.includes('writecache') || types.every((type) => type === 'error')) return;
    if (canBeRead(this.line.fast) && canBeRead(this.line.origin)) await this.suspendAgain().catch(ignore);
    if (this.owesDrain)
      throw new StackError(
        'EBUSY',
        `the writecache could not write its blocks back: ${this.trouble()?.cause ?? 'a device below it is busy'}; resume it, and try again once that is mended`,
      );
  }

  /** It is suspended, and was to write everything back by then. LVM takes it away unless its status has an error. */
  private get owesDrain(): boolean {
    if (this.isRunning || !this.remembered.settings.flushesOnSuspend) return false;
    const slots = this.known?.tiers.slots;
    return !slots || slots.used + slots.removed.size > 0;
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
    const ledger = await WritecacheLedger.load(line, context);
    const session = new WritecacheSession(
      line,
      ledger,
      { settings: remembered.settings, statistics },
      this.onLoss,
      context,
    );
    if (!context.readOnly) await ledger.begin();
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
