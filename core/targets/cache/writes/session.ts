import { MiB } from '../../../block/block-device.js';
import { ignore } from '../../../runtime/async.js';
import { savedLater } from '../../../runtime/dropped.js';
import { SLICE } from '../../../runtime/slices.js';
import type { TargetContext } from '../../../target-api/target.js';
import { type Changes, type Cleaning, Migrator, NONE, type Rules, TieredSession, Tiers } from '../tiers/index.js';
import type { WritecacheMetadata } from './metadata.js';
import type { WritecacheLine } from './table-line.js';

const CLEANING_BYTES = 8 * MiB;
const MIN_TIMER_MS = 10;

type Counter = 'reads' | 'readHits' | 'writes' | 'uncommittedHits' | 'committedHits' | 'writesAround' | 'allocations';
type Statistics = Record<Counter | 'blocked' | 'flushes' | 'discards', number>;

/** In the order of Linux's status. They count blocks, except for the flushes. No write is ever blocked: it goes around. */
export function newStatistics(): Statistics {
  return {
    reads: 0,
    readHits: 0,
    writes: 0,
    uncommittedHits: 0,
    committedHits: 0,
    writesAround: 0,
    allocations: 0,
    blocked: 0,
    flushes: 0,
    discards: 0,
  };
}

export interface Settings {
  isCleaner: boolean;
  flushesOnSuspend: boolean;
}

/** A `writecache` that runs: it writes back from the high watermark down to the low one, oldest first. */
export class WritecacheSession extends TieredSession implements Rules {
  readonly tiers: Tiers;
  readonly migrator: Migrator;
  readonly passesDiscards = true;
  /** When each slot was taken. Slots are taken in the order in which they were freed, so the hand meets old ones first. */
  private readonly takenAt: Float32Array;
  private readonly began: number;
  private hand = -1;
  private isArmed = false;
  private isOverMark = false;
  /** The cache has been written to since its last stamp. */
  private owesStamp = false;
  /** When a client last read from the origin. */
  private originBusyAt = -Infinity;

  constructor(
    private readonly line: WritecacheLine,
    readonly metadata: WritecacheMetadata,
    private readonly shared: { settings: Settings; statistics: Statistics },
    readonly onLoss: () => void,
    context: TargetContext,
  ) {
    super(context);
    const layout = {
      origin: line.origin.device,
      fast: line.fast.device,
      start: metadata.table.dataStart,
      blockBytes: line.block,
    };
    this.tiers = new Tiers(layout, metadata.slots, metadata.lag, this);
    this.migrator = new Migrator(this.tiers);
    this.takenAt = new Float32Array(metadata.slots.count);
    this.began = context.clock.now();
  }

  get tableBytes(): number {
    return this.tiers.memoryBytes + this.metadata.table.bytes.length + this.takenAt.byteLength;
  }

  get mode(): Rules['mode'] {
    return this.shared.settings.isCleaner ? 'writethrough' : 'writeback';
  }

  override run(): void {
    if (this.context.readOnly) this.metadata.lease.watch();
    super.run();
  }

  private get age(): number {
    return this.context.clock.now() - this.began;
  }

  async pause(): Promise<boolean> {
    const { context, shared } = this;
    await this.stopUpkeep();
    if (!context.readOnly) {
      await this.tiers.settle();
      // At a stop the blocks are as safe where they are.
      if ((shared.settings.flushesOnSuspend || shared.settings.isCleaner) && !context.isStopping()) {
        await this.drain();
        shared.settings.flushesOnSuspend = false;
      }
      await this.tryToEndLag();
      // No block depends on it.
      await this.stamp().catch(ignore);
      await this.metadata.origin.note().catch(savedLater);
    }
    await this.metadata.release();
    return true;
  }

  abandon(): void {
    void this.stopUpkeep();
    this.metadata.abandon();
  }

  protected async writeAllBack(): Promise<void> {
    const { slots } = this.tiers;
    for (let next = 0; next < slots.count;) {
      const end = Math.min(slots.count, next + SLICE);
      let left: number[] = [];
      for (; next < end && left.length < this.batch; next++) if (slots.blockIn(next) !== NONE) left.push(next);
      if (left.length === 0) await this.context.clock.yield();
      while (left.length > 0) {
        const cleaned = new Set<number>();
        await this.writeBack(left, { onClean: (slot) => cleaned.add(slot) });
        left = left.filter((slot) => !cleaned.has(slot) && slots.blockIn(slot) !== NONE);
      }
    }
  }

  onRead(_block: number, slot: number): void {
    this.shared.statistics.reads++;
    if (slot !== NONE) this.shared.statistics.readHits++;
    else this.originBusyAt = this.context.clock.now();
  }

  onWrite(_block: number, slot: number, mayTake: boolean, isMetadata: boolean): boolean {
    const { statistics, settings } = this.shared;
    const takes = mayTake && !settings.isCleaner && (isMetadata || !this.line.value('metadata_only'));
    statistics.writes++;
    if (slot !== NONE) statistics[this.tiers.slots.added.has(slot) ? 'uncommittedHits' : 'committedHits']++;
    else statistics[takes ? 'allocations' : 'writesAround']++;
    return takes;
  }

  onAdded(slot: number): void {
    const { slots } = this.tiers;
    this.takenAt[slot] = this.age;
    const isCommitDue = slots.added.size === Math.max(1, this.line.value('autocommit_blocks'));
    if (isCommitDue || (!this.isOverMark && slots.used >= this.markOf('high_watermark'))) this.upkeep.within(0);
  }

  onChange(): void {
    if (!this.isArmed) this.upkeep.within(Math.max(MIN_TIMER_MS, this.line.value('autocommit_time')));
    this.isArmed = this.owesStamp = true;
  }

  /** Call when a message has changed the settings. */
  review(): void {
    this.upkeep.within(0);
  }

  save(changes: Changes, flushFast: () => Promise<void>): Promise<void> {
    return this.metadata.save(changes, flushFast);
  }

  protected async step(): Promise<number | undefined> {
    const { tiers, line } = this;
    const { slots } = tiers;
    this.isArmed = false;
    await tiers.commit();
    await this.stamp();
    const low = this.markOf('low_watermark');
    const maxAge = line.value('max_age');
    this.isOverMark = slots.used > low && (this.isOverMark || slots.used >= this.markOf('high_watermark'));
    if (slots.used === 0) return this.catchUp(this.mode === 'writeback');
    if (!this.isOverMark && maxAge === Infinity) return undefined;
    const pause = this.originBusyAt + line.value('pause_writeback') - this.context.clock.now();
    // Clients go first, but not until the cache is full. A cleaner takes no more slots.
    const { isCleaner } = this.shared.settings;
    const hasRoom = slots.freeCount > slots.count / 8;
    if (pause > 0 && !isCleaner && hasRoom) return Math.min(pause, 100);
    const due = this.isOverMark
      ? this.oldest(slots.used - low, Infinity)
      : this.oldest(slots.used, this.age - 0.75 * maxAge);
    if (due.length === 0) return Math.max(MIN_TIMER_MS, maxAge / 16);
    await this.writeBack(due, { party: hasRoom || isCleaner ? this.party : undefined });
    return 0;
  }

  private async stamp(): Promise<void> {
    const { tiers, metadata } = this;
    if (!this.owesStamp) return;
    const { lossCount } = tiers.fast;
    await metadata.stamp(() => tiers.fast.flush(lossCount));
    this.owesStamp = this.isArmed;
  }

  private get batch(): number {
    return Math.max(1, Math.min(this.line.value('writeback_jobs'), CLEANING_BYTES / this.line.block));
  }

  private markOf(name: 'high_watermark' | 'low_watermark'): number {
    return this.shared.settings.isCleaner ? 0 : Math.round((this.tiers.slots.count * this.line.value(name)) / 100);
  }

  private oldest(most: number, takenBefore: number): number[] {
    const { slots } = this.tiers;
    const found: number[] = [];
    for (let left = slots.count; left > 0 && found.length < Math.min(most, this.batch); left--) {
      const slot = (this.hand = (this.hand + 1) % slots.count);
      if (slots.blockIn(slot) !== NONE && this.takenAt[slot]! <= takenBefore) found.push(slot);
    }
    return found;
  }

  private writeBack(slots: number[], { party, onClean }: Omit<Cleaning, 'atOnce'>): Promise<void> {
    const drop = (slot: number): void => {
      this.tiers.drop(slot);
      onClean?.(slot);
    };
    return this.migrator.clean(slots, { atOnce: this.batch, party, onClean: drop });
  }
}
