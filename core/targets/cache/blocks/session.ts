import { MiB, SECTOR } from '../../../block/block-device.js';
import { factsOf } from '../../../block/handle.js';
import { landmarksOnFast, notTheFastDevice } from '../../../formats/cache/index.js';
import { coalesced, ignore } from '../../../runtime/async.js';
import { bestEffort } from '../../../runtime/dropped.js';
import { NotOurs } from '../../../runtime/errors.js';
import type { TargetContext, HealthAlert } from '../../../target-api/target.js';
import { type Changes, Migrator, NONE, type Rules, TieredSession, Tiers } from '../tiers/index.js';
import type { CacheMetadata } from './metadata.js';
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
    readonly metadata: CacheMetadata,
    readonly onLoss: () => void,
    context: TargetContext,
  ) {
    super(context);
    const { slots } = metadata;
    const blockBytes = line.blockSectors * SECTOR;
    // Once a cleaner has said that nothing is dirty, no write may make that untrue.
    this.mode = line.policy.cleansAlways && line.mode === 'writeback' ? 'writethrough' : line.mode;
    this.passesDiscards = line.passesDiscards;
    this.tiers = new Tiers(
      { origin: line.origin.device, fast: metadata.fast, start: 0, blockBytes },
      slots,
      metadata.lag,
      this,
    );
    this.migrator = new Migrator(this.tiers);
    this.originBlocks = Math.floor(context.length / blockBytes);
    this.batch = Math.min(MAX_EVICTIONS, Math.ceil(slots.count / 32));
  }

  get tableBytes(): number {
    return this.tiers.memoryBytes + this.metadata.policy.memoryBytes;
  }

  /** A threshold below the size of a block still lets one move, unless it is 0. */
  private get migrations(): number {
    const { settings, blockSectors, policy } = this.line;
    return Math.max(
      Number(settings.threshold > 0 || policy.cleansAlways),
      Math.floor(settings.threshold / blockSectors),
    );
  }

  /** A mapping whose removal is not committed would come back with older data, and a write-back may undo a write. */
  get passesWritesOn(): boolean {
    const { slots, lag } = this.tiers;
    return slots.removed.size === 0 && (lag.isAllowed || this.hasOriginAll);
  }

  override run(): void {
    this.isRunning = !this.context.readOnly;
    if (this.context.readOnly) this.metadata.store.watch();
    super.run();
  }

  async pause(): Promise<boolean> {
    this.isRunning = false;
    await Promise.all([this.stopUpkeep(), ...this.promoting.values()]);
    if (!this.context.readOnly) {
      await this.check?.();
      await this.tiers.settle();
      await this.tryToEndLag();
      // After a failure the metadata may claim a clean shutdown, so the next session reads it anew.
      await this.metadata.end().catch(ignore);
    }
    await this.metadata.store.release();
    return true;
  }

  abandon(): void {
    this.isRunning = false;
    void this.stopUpkeep();
    this.metadata.store.abandon();
  }

  onRead(block: number, slot: number): void {
    this.metadata.counts[slot === NONE ? 'readMisses' : 'readHits']++;
    if (this.wants(block, slot)) this.promote(block);
  }

  onWrite(block: number, slot: number, mayTake: boolean): boolean {
    this.metadata.counts[slot === NONE ? 'writeMisses' : 'writeHits']++;
    if (!this.wants(block, slot)) return false;
    if (!mayTake) this.promote(block);
    return true;
  }

  onAdded(slot: number): void {
    this.metadata.policy.onAdded(slot);
    this.promotions++;
  }

  onChange(): void {
    if (!this.isArmed) this.upkeep.within(COMMIT_MS);
    this.isArmed = true;
  }

  save(changes: Changes, flushFast: () => Promise<void>): Promise<void> {
    return this.metadata.save(changes, flushFast);
  }

  /** For the mode `passthrough`. */
  async invalidate(ranges: [first: number, end: number][]): Promise<void> {
    for (const [first, end] of ranges)
      for (let slot = first; slot < end; slot++) if (this.metadata.slots.blockIn(slot) !== NONE) this.tiers.drop(slot);
    await this.tiers.commit();
  }

  /** Another disk is about to be let in as the origin. */
  async dropClean(): Promise<void> {
    await Promise.all(this.promoting.values());
    this.dropEach((slot) => !this.tiers.slots.isDirty(slot));
  }

  /** Another disk may be let in as the fast device. If it lacks dirty blocks, requests fail unless they are given up. */
  doubtFast(givesUp: boolean): void {
    const { line, metadata } = this;
    if (givesUp && !this.check) return;
    this.check = coalesced(async () => {
      if (!this.check) return;
      const landmarks = metadata.fast.landmarks!;
      const found = await landmarksOnFast(landmarks.present, line.fast.device, 'all');
      if (!found?.length) {
        if (!this.hasOriginAll && !givesUp) throw notTheFastDevice();
        if (!this.hasOriginAll) this.onLoss();
        this.dropEach(() => true);
        landmarks.clear();
      }
      if (!this.context.readOnly) {
        await this.tiers.commit();
        await factsOf(line.fast.device).note({ isBlank: undefined });
      }
      this.check = undefined;
    });
    this.upkeep.within(COMMIT_MS);
  }

  override healthAlert(): HealthAlert | undefined {
    if (!this.check || !(this.stall instanceof NotOurs)) return super.healthAlert();
    const next = `put the right disk back, or give them up with "dmstack accept ${this.context.deviceName()}"`;
    return { state: 'refused', cause: 'the fast device does not hold the dirty blocks', next };
  }

  protected async writeAllBack(): Promise<void> {
    while (!this.hasOriginAll) await this.migrator.clean(this.nextDirty(), { atOnce: MAX_PROMOTIONS });
  }

  protected async step(): Promise<number | undefined> {
    const { tiers, line } = this;
    const now = this.context.clock.now();
    if (tiers.hasClient) this.busyAt = now;
    tiers.hasClient = this.isArmed = false;
    if (this.lacksSlots) await this.evict();
    await tiers.commit();
    await this.metadata.retry();
    if (await this.fetchEvicted()) return 0;
    if (this.hasOriginAll) return this.catchUp(this.mode === 'writeback');
    if (this.migrations === 0) return undefined;
    if (!line.policy.cleansAlways && this.mode === 'writeback' && now - this.busyAt < COMMIT_MS) return COMMIT_MS;
    await this.migrator.clean(this.nextDirty(), { atOnce: this.migrations, party: this.party });
    // LVM waits for this before it takes a cache away.
    if (tiers.slots.dirtyCount === 0) this.context.raiseEvent();
    return 0;
  }

  private dropEach(isMeant: (slot: number) => boolean): void {
    const { slots } = this.tiers;
    for (let slot = 0; slot < slots.count; slot++)
      if (slots.blockIn(slot) !== NONE && isMeant(slot)) this.tiers.drop(slot);
  }

  /** Warms the cache again after a crash. Resolves with whether it has tried. */
  private async fetchEvicted(): Promise<boolean> {
    const { metadata } = this;
    if (this.mode === 'passthrough' || this.line.policy.cleansAlways || metadata.slots.freeCount === 0)
      metadata.evicted = new Float64Array();
    const { evicted } = metadata;
    const count = Math.min(evicted.length, this.migrations, MAX_PROMOTIONS);
    if (count === 0) return false;
    metadata.evicted = evicted.subarray(0, -count);
    await this.party.inTurn(() => {
      for (const block of evicted.subarray(-count)) if (block < this.originBlocks) this.promote(block);
      return Promise.all(this.promoting.values());
    });
    return true;
  }

  private wants(block: number, slot: number): boolean {
    const { policy, slots } = this.metadata;
    if (slot !== NONE) {
      policy.onHit(block, slot);
      return false;
    }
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
      this.metadata.slots.freeCount === 0
    )
      return;
    promoting.set(
      block,
      this.migrator
        .promote(block)
        .catch(bestEffort)
        .finally(() => promoting.delete(block)),
    );
  }

  private async evict(): Promise<void> {
    const { slots, policy } = this.metadata;
    const victims = policy.victims(this.batch - slots.removed.size);
    const dropClean = (): void => {
      for (const slot of victims.filter((victim) => slots.blockIn(victim) !== NONE && !slots.isDirty(victim))) {
        this.tiers.drop(slot);
        this.demotions++;
      }
    };
    const dirty = victims.filter((slot) => slots.isDirty(slot));
    try {
      if (dirty.length > 0 && this.migrations > 0) await this.migrator.clean(dirty, { atOnce: this.migrations });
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
