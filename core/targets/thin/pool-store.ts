import type { BlockDevice } from '../../block/block-device.js';
import type { RangeFacts } from '../../block/facts.js';
import { Handle, settleLeftovers } from '../../block/handle.js';
import { NEEDS_CHECK, Refusal, type ThinMetadata } from '../../formats/thin/index.js';
import { ignore, Mutex, Signal } from '../../runtime/async.js';
import { bestEffort } from '../../runtime/dropped.js';
import type { Environment } from '../../runtime/environment.js';
import { isTransient, messageOf, reworded, SecondWriter, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import { Upkeep } from '../../target-api/upkeep.js';
import type { DataDevice } from './data-device.js';
import { LastCommit } from './last-commit.js';
import { cachedRun, type Run } from './runs.js';

type Change<T = unknown> = (metadata: ThinMetadata) => Promise<T> | T;

const COMMIT_AFTER_MS = 1000;
/** Fewer mostly lie in one leaf. */
const BLOCKS_WORTH_PRELOADING = 128;
const MAX_WAITING_DISCARDS = 4096;

/**
 * A pool's metadata while it runs: one change at a time, lookups in between, and commits in a safe order.
 *
 * - After a transient failure it is stalled. It is built again from the last commit and the changes since, so it can be
 *   read, and it takes changes again once a commit has succeeded.
 * - If the data device loses writes, the changes since the last commit are dropped: their blocks may hold anything.
 * - After any other failure it goes back to the last commit, and takes no more changes.
 */
export class PoolStore {
  /** Undefined before it is opened, and once it has failed or is closed. */
  metadata: ThinMetadata | undefined;
  /** Changes stopped before one could run out of room. Nothing was lost. */
  isFull = false;
  stall: StackError | undefined;
  /** Why it takes no more changes. */
  failure: string | undefined;
  /** The size that the pool should have. */
  wantedBlocks: number | undefined;
  private readonly lastCommit: LastCommit;
  private readonly dataLosses: Handle;
  private sinceCommit: Change[] = [];
  /** Set while `metadata` may hold half a change. */
  private isUnsound = false;
  private rollbacks = 0;
  private readonly turn = new Mutex();
  private isChanging = false;
  private readonly changeEnded = new Signal();
  private readonly upkeep: Upkeep;
  /** Ranges of freed blocks, to be discarded below once no crash can bring them back. */
  private readonly discards: { start: number; end: number }[] = [];

  constructor(
    private readonly device: BlockDevice,
    private readonly data: DataDevice,
    private readonly environment: Environment,
    private readonly events: {
      committed(): void;
      /** A stall has begun or ended. */
      stalled(): void;
      /** `lost` is given if changes were. */
      stopped(lost?: ThinMetadata): void;
    },
  ) {
    this.lastCommit = new LastCommit(device, data.blockBytes, environment);
    this.dataLosses = new Handle(data.device, 'until taken');
    this.upkeep = new Upkeep(environment, async () => void (this.isCommitDue && (await this.commit())));
  }

  get lossCount(): number {
    return this.rollbacks + this.data.device.lossCount;
  }

  get hasChanges(): boolean {
    return this.current.changed || this.sinceCommit.length > 0;
  }

  get exists(): boolean {
    return this.lastCommit.exists;
  }

  get isClaimed(): boolean {
    return this.lastCommit.lease.isTaken;
  }

  /** Thin devices answer from the pool's memory, so its lease holds their reads too. */
  get leaseGate(): LeaseGate | undefined {
    return this.environment.leaseGate;
  }

  get needsCheck(): boolean {
    return Boolean((this.metadata?.superblock.flags ?? 0) & NEEDS_CHECK);
  }

  /** Without the blocks that are kept back to end a transaction with. */
  get freeBlocks(): number {
    const { size, available } = this.current.transactions.counts;
    return Math.max(0, available - Math.min(4096, Math.max(24, Math.floor(size / 10))));
  }

  get current(): ThinMetadata {
    if (this.metadata) return this.metadata;
    throw new StackError('EIO', 'the pool has failed; remove it, and run "dmstack thin check" on its metadata');
  }

  /** Takes the facts of the table that is about to go live. */
  useFacts(facts: RangeFacts): void {
    this.lastCommit.lease.facts = facts;
  }

  /** Only reads. */
  open(): Promise<void> {
    return this.turn.run(async () => {
      await settleLeftovers(this.device);
      await this.lastCommit.lease.inspect();
      await this.lastCommit.read();
      this.metadata = await this.lastCommit.load();
      this.lastCommit.lease.watch();
      await this.lastCommit.lease.noteFound();
    });
  }

  /** Becomes the writer of the metadata, and formats a blank device. A pool that cannot be written yet is stalled. */
  async claim(): Promise<void> {
    const { lastCommit } = this;
    try {
      await lastCommit.lease.take();
      await this.turn.run(async () => {
        if (!lastCommit.exists) return lastCommit.replaceWith(this.current);
        await lastCommit.settle().catch(async (error: unknown) => {
          lastCommit.isSettled = false;
          const failure = await this.fail(error);
          if (error instanceof SecondWriter) throw failure;
        });
      });
    } catch (error) {
      this.metadata = undefined;
      await lastCommit.lease.release();
      throw error;
    }
  }

  /** While paused it writes nothing by itself. */
  setPaused(isPaused: boolean): void {
    // A commit that is under way ends in its turn.
    if (isPaused) return void this.upkeep.stop();
    this.lastCommit.lease.resume();
    this.upkeep.start(Infinity);
    this.scheduleCommit();
  }

  pauseLease(): Promise<void> {
    return this.lastCommit.lease.pause();
  }

  /** Undefined until `fetch` has been awaited. The answer holds for requests sent to the data device at once. */
  locate(id: number, block: number, most: number): Run | undefined {
    const { current } = this;
    return this.isChanging || this.needsRebuilding ? undefined : cachedRun(current, id, block, most);
  }

  /** It also loads what tells of the blocks up to `end`, as far as that fits in the cache. */
  async fetch(id: number, block: number, end = block + 1): Promise<void> {
    if (this.isChanging) return this.changeEnded.wait();
    const { current } = this;
    const surely = (): Promise<void> =>
      this.inTurn(async (metadata) => void (await metadata.mappings.seek((await metadata.device(id)).root, block)));
    const device = current.known(id);
    if (!device || this.needsRebuilding) return surely();
    if (end - block > BLOCKS_WORTH_PRELOADING) {
      await current.mappings.preloadKeys(device.root, block, end).catch(bestEffort);
      return this.fetch(id, block);
    }
    const missing = current.mappings.seekCached(device.root, block);
    // Out of turn, so that misses overlap. The block may be reused meanwhile, so an error proves nothing yet.
    if (typeof missing === 'number') await current.mappings.node(missing).catch(surely);
  }

  /** For work that only reads. */
  inTurn<T>(work: (metadata: ThinMetadata) => Promise<T>): Promise<T> {
    return this.turn.run(async () => {
      if (this.needsRebuilding) await this.rebuild();
      return work(this.current);
    });
  }

  /** `work` may be run again later, to rebuild the metadata. `check` runs once, just before it. */
  change(work: Change, check = ignore): Promise<void> {
    return this.search(async (metadata) => {
      check();
      await work(metadata);
      this.sinceCommit.push(work);
    });
  }

  /** For work that needs the turn of a change, and leaves nothing that must be kept. */
  search<T>(work: Change<T>): Promise<T> {
    return this.inTurn(async () => {
      if (this.stall || this.freeBlocks === 0 || this.discards.length >= MAX_WAITING_DISCARDS) await this.commitNow();
      if (this.isFull || this.needsCheck) throw new StackError('EIO', 'the pool is read-only');
      // With nothing at stake, what the data device lost earlier is no concern of this transaction.
      if (this.sinceCommit.length === 0) this.dataLosses.takeLoss();
      return this.apply(work);
    });
  }

  /** While `work` runs, no crash can give an owner to a block that the metadata calls free. */
  withFreeBlocks<T>(work: (metadata: ThinMetadata) => Promise<T>): Promise<T> {
    return this.inTurn(async (metadata) => {
      if (this.stall || !this.lastCommit.isSettled || metadata.dataMap.hasFreed) await this.commitNow();
      if (this.needsCheck) throw new StackError('EIO', 'the pool is read-only');
      return work(this.current);
    });
  }

  /** A change between two commits, while no request is on the data device. It may use the blocks kept back. */
  changeDurably(work: Change<void>): Promise<void> {
    return this.inTurn(async () => {
      await this.commitNow();
      await this.applyDurably(work);
    });
  }

  /** Resolves with whether there was anything to commit. If so, the data device was flushed too. */
  commit(): Promise<boolean> {
    return this.inTurn(() => this.commitNow());
  }

  /** For a change that has just freed the block. */
  discardAfterCommit(block: number): void {
    const last = this.discards.at(-1);
    if (last?.end === block) last.end++;
    else this.discards.push({ start: block, end: block + 1 });
  }

  async close(): Promise<void> {
    this.setPaused(true);
    const { lease } = this.lastCommit;
    try {
      if (this.metadata && this.isClaimed && this.hasChanges) await this.commit();
    } catch (error) {
      // Only a lease that was left lets the next daemon replay these writes.
      lease.abandon();
      throw error;
    } finally {
      await this.turn.run(async () => (this.metadata = undefined));
      await lease.release();
    }
  }

  private get needsRebuilding(): boolean {
    if (this.isUnsound || this.lastCommit.device.hasLostWrites) return true;
    return this.sinceCommit.length > 0 && this.dataLosses.hasLoss;
  }

  private async rebuild(): Promise<void> {
    this.isUnsound = true;
    this.discards.length = 0;
    if (this.dataLosses.takeLoss() && this.sinceCommit.length > 0) {
      this.sinceCommit = [];
      this.rollbacks++;
      this.environment.log.warn('the data device lost writes, so the pool went back to its last commit');
    }
    try {
      // A block that is free again must not get a new owner while an old request is on its way.
      await this.data.drain();
      const metadata = await this.lastCommit.load();
      metadata.transactions.blocks.holdsWrites = true;
      for (const change of this.sinceCommit) await change(metadata);
      metadata.transactions.blocks.holdsWrites = false;
      this.metadata = metadata;
      this.isUnsound = false;
    } catch (error) {
      throw await this.fail(error);
    }
    this.scheduleCommit();
  }

  private async apply<T>(work: Change<T>): Promise<T> {
    const { current } = this;
    this.isChanging = true;
    try {
      return await work(current);
    } catch (error) {
      if (error instanceof Refusal) throw error;
      this.isUnsound = true;
      throw await this.fail(error);
    } finally {
      this.isChanging = false;
      this.changeEnded.notify();
      this.scheduleCommit();
    }
  }

  /** A change that cannot be committed does not happen. */
  private async applyDurably(work: Change<void>): Promise<void> {
    await this.apply((metadata) => this.data.drain().then(() => work(metadata)));
    await this.commitChanges().catch((error: unknown) => {
      this.isUnsound ||= this.stall !== undefined;
      throw error;
    });
  }

  private get isCommitDue(): boolean {
    return Boolean(this.stall ?? this.metadata?.changed);
  }

  private scheduleCommit(): void {
    if (!this.isCommitDue) this.upkeep.cancel();
    else if (this.stall) this.upkeep.retry();
    else this.upkeep.within(COMMIT_AFTER_MS);
  }

  private async commitNow(): Promise<boolean> {
    const { lastCommit, wantedBlocks } = this;
    if (!lastCommit.isSettled) await lastCommit.settle().catch(async (error) => Promise.reject(await this.fail(error)));
    const committed = await this.commitChanges();
    if (wantedBlocks !== undefined && !this.needsCheck && this.current.canGrow(wantedBlocks))
      await this.applyDurably((metadata) => metadata.grow(wantedBlocks));
    this.wantedBlocks = undefined;
    if (this.stall) {
      this.stall = undefined;
      this.environment.log.info('the pool takes changes again');
      this.events.committed();
      this.events.stalled();
    }
    this.scheduleCommit();
    return committed;
  }

  private async commitChanges(): Promise<boolean> {
    const { current, data } = this;
    if (!current.changed) return false;
    invariant(!this.isUnsound, 'half a change was to be committed', this.environment);
    invariant(this.failure === undefined, 'a pool that takes no more changes was to commit one', this.environment);
    invariant(this.lastCommit.isSettled, 'a commit began while the last was in doubt', this.environment);
    try {
      if (current.dataMap.hasFreed) await data.drain();
      await data.flush();
      if (this.sinceCommit.length > 0) this.dataLosses.requireNoLoss();
      await this.lastCommit.replaceWith(current).catch((error: unknown) => {
        this.isUnsound = true;
        this.lastCommit.isSettled = false;
        throw error;
      });
    } catch (error) {
      throw await this.fail(error);
    }
    this.sinceCommit = [];
    // Still in turn, so that none of these blocks has a new owner yet.
    await data.discardRuns(this.discards.splice(0));
    const wasFull = this.isFull;
    this.isFull = this.freeBlocks === 0;
    if (this.isFull && !wasFull) {
      this.environment.log.warn('the metadata device is full, so the pool is read-only; grow it and reload the pool');
      this.events.stopped();
    }
    this.events.committed();
    return true;
  }

  private async fail(cause: unknown): Promise<StackError> {
    const { failStop } = this.environment;
    // Neither a stall nor damage: nothing is built again, and no mark is left.
    failStop?.contain(cause);
    if (failStop?.error) return failStop.error;
    if (!isTransient(cause)) return this.abort(cause);
    const wasStalled = this.stall !== undefined;
    this.stall = reworded(cause, `the pool cannot commit: ${messageOf(cause)}`);
    // A write that timed out must end before its block is written again.
    if (this.isUnsound) this.lastCommit.isSettled &&= !this.isClaimed;
    if (!wasStalled) {
      this.environment.log.warn(`${this.stall.message}; it takes no changes until that works again`);
      this.events.stalled();
    }
    this.scheduleCommit();
    return this.stall;
  }

  private async abort(cause: unknown): Promise<StackError> {
    const lost = this.current;
    this.sinceCommit.length = this.discards.length = 0;
    const isTaken = cause instanceof SecondWriter;
    // With no metadata the pool is in its failed mode, and `cause` is reported.
    this.metadata = isTaken ? undefined : await this.lastCommit.markNeedsCheck().catch(() => undefined);
    this.isUnsound = false;
    this.stall = undefined;
    this.failure = messageOf(cause);
    const outcome = this.metadata ? 'is read-only, at its last commit' : 'has failed';
    const message = `the pool ${outcome}: ${messageOf(cause)}; remove it, and run "dmstack thin check --clear-needs-check-flag" on its metadata`;
    this.environment.log.warn(message);
    this.events.stopped(lost);
    return new StackError('EIO', message);
  }
}
