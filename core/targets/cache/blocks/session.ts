import { MiB, SECTOR } from '../../../block/block-device.js';
import { ignore } from '../../../runtime/async.js';
import type { TargetContext } from '../../../target-api/target.js';
import { type Changes, Migrator, NONE, type Rules, TieredSession, Tiers } from '../tiers/index.js';
import type { CacheLedger } from './ledger.js';
import type { CacheLine } from './table-line.js';

/** Also how long clients must have been quiet before dirty blocks are written back. */
const COMMIT_MS = 1000;
const MAX_PROMOTIONS = 64;
const MAX_EVICTIONS = 256;
const CLEANING_BYTES = 16 * MiB;

/** A `cache` that runs: it promotes, evicts and cleans as its policy says. */
export class CacheSession extends TieredSession implements Rules {
  readonly tiers: Tiers;
  readonly migrator: Migrator;
  readonly mode: Rules['mode'];
  readonly passesDiscards: boolean;
  promotions = 0;
  demotions = 0;
  private readonly promoting = new Map<number, Promise<unknown>>();
  private readonly originBlocks: number;
  /** So many slots are evicted at once, since a commit lies between an eviction and the reuse. */
  private readonly batch: number;
  private isRunning = false;
  private lacksSlots = false;
  private isArmed = false;
  private busyAt = -Infinity;
  private cleanedTo = 0;

  constructor(
    private readonly line: CacheLine,
    readonly ledger: CacheLedger,
    readonly onLoss: () => void,
    context: TargetContext,
  ) {
    super(context);
    const [{ slots }, blockBytes] = [ledger, line.blockSectors * SECTOR];
    [this.mode, this.passesDiscards] = [line.mode, line.passesDiscards];
    this.tiers = new Tiers({ origin: line.origin.device, fast: ledger.fast, start: 0, blockBytes }, slots, this);
    this.migrator = new Migrator(this.tiers);
    this.originBlocks = Math.floor(context.length / blockBytes);
    this.batch = Math.min(MAX_EVICTIONS, Math.ceil(slots.count / 32));
  }

  /** A threshold below the size of a block still lets one move, unless it is 0. */
  private get migrations(): number {
    const { settings, blockSectors, policy } = this.line;
    return Math.max(
      Number(settings.threshold > 0 || policy.cleansAlways),
      Math.floor(settings.threshold / blockSectors),
    );
  }

  override run(): void {
    this.isRunning = !this.context.readOnly;
    super.run();
  }

  async pause(): Promise<boolean> {
    this.isRunning = false;
    await Promise.all([this.upkeep.stop(), ...this.promoting.values()]);
    if (!this.context.readOnly) {
      await this.tiers.settle();
      // After a failure the metadata may claim a clean shutdown, so the next session reads it anew.
      await this.ledger.end().catch(ignore);
    }
    await this.ledger.store.release();
    return true;
  }

  abandon(): void {
    this.isRunning = false;
    void this.upkeep.stop();
    this.ledger.store.abandon();
  }

  onRead(block: number, slot: number): void {
    this.ledger.counts[slot === NONE ? 'readMisses' : 'readHits']++;
    if (this.wants(block, slot)) this.promote(block);
  }

  onWrite(block: number, slot: number, mayTake: boolean): boolean {
    this.ledger.counts[slot === NONE ? 'writeMisses' : 'writeHits']++;
    if (!this.wants(block, slot)) return false;
    if (!mayTake) this.promote(block);
    return true;
  }

  onAdded(slot: number): void {
    this.ledger.policy.onAdded(slot);
    this.promotions++;
  }

  onChange(): void {
    if (!this.isArmed) this.upkeep.within(COMMIT_MS);
    this.isArmed = true;
  }

  save(changes: Changes, flushFast: () => Promise<void>): Promise<void> {
    return this.ledger.save(changes, flushFast);
  }

  /** For the mode `passthrough`. */
  async invalidate(ranges: [first: number, end: number][]): Promise<void> {
    for (const [first, end] of ranges)
      for (let slot = first; slot < end; slot++) if (this.ledger.slots.blockIn(slot) !== NONE) this.tiers.drop(slot);
    await this.tiers.commit();
  }

  protected async step(): Promise<number | undefined> {
    const { tiers, line } = this;
    const now = this.context.clock.now();
    if (tiers.hasClient) this.busyAt = now;
    tiers.hasClient = this.isArmed = false;
    if (this.lacksSlots) await this.evict();
    await tiers.commit();
    await this.ledger.retry();
    if (tiers.slots.dirtyCount === 0 || this.migrations === 0) return undefined;
    if (!line.policy.cleansAlways && this.mode === 'writeback' && now - this.busyAt < COMMIT_MS) return COMMIT_MS;
    await this.migrator.clean(this.nextDirty(), this.migrations);
    // LVM waits for this before it takes a cache away.
    if (tiers.slots.dirtyCount === 0) this.context.raiseEvent();
    return 0;
  }

  private wants(block: number, slot: number): boolean {
    const { policy, slots } = this.ledger;
    if (slot !== NONE) return (policy.onHit(block, slot), false);
    if (!this.isRunning || this.mode === 'passthrough' || block >= this.originBlocks || this.migrations === 0)
      return false;
    const isFull = slots.freeCount === 0 || (this.demotions > 0 && slots.freeCount <= 2 * this.batch);
    if (!policy.onMiss(block, isFull)) return false;
    if (isFull && !this.lacksSlots && slots.freeCount <= this.batch / 2) {
      this.lacksSlots = true;
      this.upkeep.within(0);
    }
    return true;
  }

  /** A promotion that fails costs only speed. */
  private promote(block: number): void {
    const { promoting } = this;
    if (
      promoting.has(block) ||
      promoting.size >= Math.min(MAX_PROMOTIONS, this.migrations) ||
      this.ledger.slots.freeCount === 0
    )
      return;
    promoting.set(
      block,
      this.migrator
        .promote(block)
        .catch(ignore)
        .finally(() => promoting.delete(block)),
    );
  }

  private async evict(): Promise<void> {
    const { slots, policy } = this.ledger;
    const victims = policy.victims(this.batch - slots.removed.size);
    const dropClean = (): void => {
      for (const slot of victims.filter((victim) => slots.blockIn(victim) !== NONE && !slots.isDirty(victim))) {
        this.tiers.drop(slot);
        this.demotions++;
      }
    };
    const dirty = victims.filter((slot) => slots.isDirty(slot));
    try {
      if (dirty.length > 0 && this.migrations > 0) await this.migrator.clean(dirty, this.migrations);
    } finally {
      dropClean();
      await this.tiers.commit().finally(() => (this.lacksSlots = false));
    }
  }

  private nextDirty(): number[] {
    const { slots, blockBytes } = this.tiers;
    const dirty: number[] = [];
    while (dirty.length < Math.min(slots.dirtyCount, CLEANING_BYTES / blockBytes))
      if (slots.isDirty((this.cleanedTo = (this.cleanedTo + 1) % slots.count))) dirty.push(this.cleanedTo);
    return dirty;
  }
}
