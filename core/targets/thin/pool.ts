import { SECTOR } from '../../block/block-device.js';
import { Copier } from '../../block/copier.js';
import type { RangeFacts } from '../../block/facts.js';
import { RangeLock } from '../../block/range-lock.js';
import { UnknownReads } from '../../block/unknown-reads.js';
import { Refusal, type Superblock, type ThinMetadata } from '../../formats/thin/index.js';
import { coalesced } from '../../runtime/async.js';
import type { Environment } from '../../runtime/environment.js';
import { invalid, isTransient, Outage, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { KeptState, LowerDevice } from '../../target-api/target.js';
import { Admission, FillLost, PoolFull } from './admission.js';
import { DataDevice } from './data-device.js';
import { PoolStore } from './pool-store.js';
import { Trimmer } from './trimmer.js';

/** In the order that Linux prints them. */
export const FEATURES = [
  'skip_block_zeroing',
  'ignore_discard',
  'no_discard_passdown',
  'read_only',
  'error_if_no_space',
] as const;

/** What a reload may change. */
export interface PoolSettings {
  dataBlocks: number;
  lowWater: number;
  features: ReadonlySet<(typeof FEATURES)[number]>;
  /** Of the metadata. */
  facts: RangeFacts;
  raiseEvent(): void;
  save(): void;
}

export function blankAndReadOnly(): StackError {
  return new StackError('EPERM', 'it is blank, and a read_only pool cannot format it');
}

export function requireBlockSize(superblock: Superblock | undefined, sectors: number): void {
  if (superblock && superblock.blockSectors !== sectors)
    throw invalid(`its pool has blocks of ${superblock.blockSectors} sectors, and that cannot change`);
}

/** A thin device that tables use. */
export class OpenThin {
  users = 0;
  /** Over blocks that are being mapped or unmapped. */
  readonly locks = new RangeLock();
  lostWrites = false;

  constructor(readonly id: number) {}
}

/** Gives data blocks to thin devices. It lives through reloads of its table. */
export class Pool implements KeptState {
  readonly data: DataDevice;
  readonly store: PoolStore;
  readonly admission: Admission;
  readonly trimmer: Trimmer;
  readonly copier = new Copier();
  /** What the status says while this metadata holds a message that was not committed. */
  readonly beforeMessage = new WeakMap<ThinMetadata, Pick<Superblock, 'transaction' | 'heldRoot'>>();
  private isOpen = false;
  private readonly openThins = new Map<number, OpenThin>();
  /** Being filled, and not yet counted: a crash leaks none. */
  private readonly reserved = new Set<number>();
  /** Mapped since the last commit. One that is free again looks unused to the space map, but has a discard coming. */
  private readonly mappedLately = new Set<number>();
  private readonly warned = new Set<'data' | 'metadata'>();

  constructor(
    readonly lowers: { metadata: LowerDevice; data: LowerDevice },
    readonly blockBytes: number,
    public settings: PoolSettings,
    private readonly environment: Environment,
  ) {
    this.data = new DataDevice(lowers.data.device, blockBytes);
    this.admission = new Admission(environment.clock);
    this.trimmer = new Trimmer(this, environment);
    this.store = new PoolStore(new UnknownReads(lowers.metadata.device), this.data, environment, {
      committed: () => {
        this.beforeMessage.delete(this.store.current);
        this.mappedLately.clear();
        this.noticeSpace();
      },
      stalled: () => this.settings.raiseEvent(),
      stopped: (lost) => {
        for (const thin of this.openThins.values()) thin.lostWrites ||= lost?.hasChanged(thin.id) ?? false;
        this.admission.setOutOfSpace(false);
        this.settings.raiseEvent();
      },
    });
  }

  get isReadOnly(): boolean {
    return this.settings.features.has('read_only') || this.store.isFull || this.store.needsCheck;
  }

  get hasFailed(): boolean {
    return this.isOpen && !this.store.metadata;
  }

  /** A write to a block of the last commit needs nothing but the data device. */
  get holdsNoWrites(): boolean {
    return !!this.store.metadata && !this.store.hasChanges;
  }

  get hasZeroHoles(): boolean {
    return Boolean(this.store.metadata?.superblock.hasZeroHoles || this.settings.facts.known.hasZeroHoles);
  }

  get passesDiscardsDown(): boolean {
    return !this.settings.features.has('no_discard_passdown') && !this.data.device.traits.refusesDiscard;
  }

  /** Free metadata blocks at which an event is raised. */
  get metadataThreshold(): number {
    return Math.min(1024, Math.floor(this.store.current.transactions.counts.size / 4));
  }

  /** Refuses settings that the pool cannot take. It writes only the stamp, or a new pool on a blank device. */
  async prepare({ dataBlocks, features, facts }: PoolSettings): Promise<void> {
    const { store } = this;
    store.useFacts(facts);
    const mustClaim = !features.has('read_only') && !store.isClaimed && !this.hasFailed;
    // Without a claim, another writer may have come and gone.
    if (!this.isOpen || mustClaim) await store.open();
    requireBlockSize(store.metadata?.superblock, this.blockBytes / SECTOR);
    store.metadata?.canGrow(dataBlocks);
    if (!store.exists && features.has('read_only')) throw blankAndReadOnly();
    if (mustClaim) await store.claim();
    this.isOpen = true;
  }

  async configure(settings: PoolSettings): Promise<void> {
    const { store } = this;
    this.settings = settings;
    if (store.needsCheck)
      this.environment.log.warn(
        'read-only until "dmstack thin check --clear-needs-check-flag" has passed its metadata',
      );
    else if (!settings.features.has('read_only') && store.metadata?.canGrow(settings.dataBlocks)) {
      store.wantedBlocks = settings.dataBlocks;
      await store.commit().catch((error: Error) => (isTransient(error) ? undefined : Promise.reject(error)));
    }
  }

  resume(): void {
    this.warned.clear();
    this.store.setPaused(false);
    this.admission.resume(!this.settings.features.has('error_if_no_space'));
    if (this.passesDiscardsDown && !this.settings.features.has('read_only')) this.trimmer.start();
  }

  async suspend(): Promise<void> {
    await this.trimmer.stop();
    await this.admission.suspend();
    this.store.setPaused(true);
    await this.store.pauseLease();
    if (this.store.metadata) await this.flush();
  }

  async close(): Promise<void> {
    await this.trimmer.stop();
    await this.store.close().finally(() => this.admission.resume(false));
  }

  readonly flush = coalesced(async () => {
    // A pool that is stalled with nothing to commit holds no flush up.
    if (!this.store.hasChanges || !(await this.store.commit())) await this.data.flush();
  });

  /** Refuses a new table for a thin device, as Linux does. */
  requireRunning(): void {
    if (this.admission.isSuspended || this.hasFailed)
      throw invalid(this.hasFailed ? 'the pool has failed' : 'the pool is suspended; resume it first');
  }

  /** Says when the device was made, which tells it from others that had its id. */
  async creationOf(id: number): Promise<string> {
    if (!this.isOpen) throw new Outage('its pool has not read its disks yet; resume that first');
    const { transaction, creationTime } = await this.store.inTurn((metadata) => metadata.device(id));
    return `transaction ${transaction}, time ${creationTime}`;
  }

  openThin(id: number): OpenThin {
    const thin = this.openThins.get(id) ?? new OpenThin(id);
    this.openThins.set(id, thin);
    thin.users++;
    return thin;
  }

  closeThin(thin: OpenThin): void {
    if (--thin.users === 0) this.openThins.delete(thin.id);
  }

  deleteThin(metadata: ThinMetadata, id: number): Promise<void> {
    if (this.openThins.has(id)) throw new Refusal('EBUSY', `a table uses device ${id}; remove that first`);
    return metadata.delete(id);
  }

  /** Runs the change of a message, and notes the blocks that it frees for the trimmer. */
  async noteFreed(metadata: ThinMetadata, change: () => Promise<void> | void): Promise<void> {
    if (this.passesDiscardsDown && !this.settings.features.has('ignore_discard'))
      metadata.onFreed = (block) => this.trimmer.add(block, block + 1, metadata.dataMap.size);
    try {
      await change();
    } finally {
      metadata.onFreed = undefined;
    }
  }

  /**
   * Call before zeros are stored as a hole. New blocks must then be zeroed for good, whatever a later table says.
   * The superblock tells other hosts. The fact outlasts a tool that writes the metadata anew.
   */
  async noteZeroHoles(): Promise<void> {
    const { store, settings } = this;
    if (!settings.facts.known.hasZeroHoles) await settings.facts.note({ hasZeroHoles: true });
    if (!this.isReadOnly && !store.current.superblock.hasZeroHoles)
      await store.change((metadata) => metadata.noteZeroHoles());
  }

  isReserved(block: number): boolean {
    return this.reserved.has(block);
  }

  onTrimmed(): void {
    this.settings.save();
  }

  /** Maps `block` to a new data block, once `fill` has written that. */
  async provision(thin: OpenThin, block: number, fill: (dataOffset: number) => Promise<void>): Promise<void> {
    if (this.isReadOnly) throw new StackError('EIO', 'the pool is read-only, and this write needs a new block');
    const losses = this.store.lossCount + this.data.failedFlushes;
    const dataBlock = await this.reserve();
    try {
      await fill(dataBlock * this.blockBytes);
      await this.store.change(
        async (metadata) => {
          this.mappedLately.add(dataBlock);
          await metadata.map(await metadata.device(thin.id), block, dataBlock);
        },
        () => {
          invariant(
            this.reserved.has(dataBlock),
            'a data block that is not reserved was to be mapped',
            this.environment,
          );
          if (this.store.lossCount + this.data.failedFlushes !== losses) throw new FillLost();
        },
      );
    } catch (error) {
      this.store.metadata?.dataMap.offerAgain(dataBlock);
      throw error;
    } finally {
      this.reserved.delete(dataBlock);
    }
    this.warnIfLow('metadata', this.store.freeBlocks <= this.metadataThreshold);
  }

  /** Unmaps `block`, which is mapped, and perhaps more before `end`. */
  unmap(thin: OpenThin, block: number, end: number): Promise<void> {
    return this.store.change(async (metadata) => {
      const freed = await metadata.unmap(await metadata.device(thin.id), block, end);
      if (this.passesDiscardsDown) for (const dataBlock of freed) this.store.discardAfterCommit(dataBlock);
    });
  }

  private freeDataBlocks(): number {
    const { size, allocated } = this.store.current.dataMap;
    return size - allocated - this.reserved.size;
  }

  private async reserve(): Promise<number> {
    this.warnIfLow('data', this.freeDataBlocks() <= this.settings.lowWater);
    for (let hasCommitted = false; ; hasCommitted = true) {
      const block = await this.store.search(async (metadata) => {
        const free = await metadata.dataMap.findFree((other) => this.isTaken(metadata, other));
        invariant(
          free === undefined || !this.reserved.has(free),
          'a data block was to get two owners',
          this.environment,
        );
        if (free !== undefined) this.reserved.add(free);
        else if (metadata.dataMap.hasFreed) metadata.changed = true;
        else if (hasCommitted || !metadata.changed) throw this.outOfSpace();
        return free;
      });
      if (block !== undefined) return block;
      await this.store.commit();
    }
  }

  private isTaken({ dataMap }: ThinMetadata, block: number): boolean {
    if (!this.mappedLately.has(block)) return this.reserved.has(block);
    dataMap.offerAgain(block);
    return true;
  }

  private outOfSpace(): Refusal {
    if (!this.admission.isOutOfSpace) {
      this.admission.setOutOfSpace(true);
      this.environment.log.warn(new PoolFull().message);
      this.settings.raiseEvent();
    }
    return new PoolFull();
  }

  private noticeSpace(): void {
    if (!this.admission.isOutOfSpace || this.freeDataBlocks() <= 0) return;
    this.admission.setOutOfSpace(false);
    this.settings.raiseEvent();
  }

  /** Once for each resume. */
  private warnIfLow(device: 'data' | 'metadata', isLow: boolean): void {
    if (!isLow || this.warned.has(device)) return;
    this.warned.add(device);
    this.environment.log.warn(`the ${device} device has reached its low water mark`);
    this.settings.raiseEvent();
  }
}
