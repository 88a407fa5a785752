import type { BlockDevice } from '../../block/block-device.js';
import { Copier } from '../../block/copier.js';
import type { Place } from '../../block/remapper.js';
import { isUnexplained } from '../../block/steady-read.js';
import { UnknownReads } from '../../block/unknown-reads.js';
import { PersistentStore } from '../../formats/snapshot/persistent-store.js';
import { type Exception, runsOf, type Store } from '../../formats/snapshot/store.js';
import { allFinished, coalesced, Mutex } from '../../runtime/async.js';
import { isTransient, messageOf, Outage, reworded, StackError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { LeaseGate } from '../../runtime/lease-gate.js';
import { memoryOf, type Share, WHOLE_TABLE } from '../../runtime/memory.js';
import { inSlices } from '../../runtime/slices.js';
import type { KeptState, TargetContext } from '../../target-api/target.js';
import { Upkeep } from '../../target-api/upkeep.js';
import type { Follower, Origin } from './origin.js';

const MAX_CHUNKS_PER_COMMIT = 4096;
const MAX_CHUNKS_PER_RUN = 65_536;
/** The memory of a chunk in `copies`, and again in the list of a persistent store. */
const ENTRY_BYTES = 45;

export class StoreFull extends StackError {
  constructor() {
    super('EIO', 'its store is full');
  }
}

/** The table that now speaks for a snapshot. */
export interface Owner {
  readonly isRunning: boolean;
  readonly deviceNumber: string;
  onInvalid(reason: string): void;
  save(): Promise<void>;
}

/**
 * Which chunks of a snapshot differ from its origin. Tables that name one store share this, which is how a reload or a
 * merge takes it over.
 *
 * - A chunk appears in `copies` only once the store has committed it, and the origin changes only after that.
 * - A snapshot that cannot keep a chunk is marked invalid, durably, before the origin changes.
 * - A transient failure fails the write that met it, and leaves the snapshot as it was. So does a read of the origin that
 *   fails and proves no damage. The store must fail twice.
 */
export class Exceptions implements Follower, KeptState {
  /** Set once `isOpen`. */
  store!: Store;
  isOpen = false;
  /** Set while it has come back and not read its store, which it must do before the origin changes. */
  wake: (() => Promise<void>) | undefined;
  readonly copies = new Map<number, number>();
  readonly copier = new Copier();
  owner: Owner | undefined;
  invalidBecause: string | undefined;
  /** A store that cannot be marked invalid would come back looking sound. */
  storeIsStale = false;
  /** Why the last copy failed, if that will pass. */
  stall: StackError | undefined;
  /** The origin was flushed when the snapshot began. */
  hasBegun = false;
  private isInvalidForGood = false;
  /** The store does not say so yet, and other hosts go by the store alone. */
  private owesMark = false;
  private isClosed = false;
  private readonly upkeep: Upkeep;
  /** One of the chunks whose copy has stalled. */
  private stalledChunk: number | undefined;
  private opening: Promise<void> | undefined;
  private readonly wanted = new Set<number>();
  private readonly storeTurns = new Mutex();
  private readonly share: Share;

  constructor(
    readonly origin: Origin,
    readonly originDevice: BlockDevice,
    readonly cow: BlockDevice,
    private readonly context: Pick<TargetContext, 'clock' | 'failStop' | 'isStopping' | 'leaseGate' | 'memory'>,
  ) {
    // It may outlive the device of this context.
    this.share = memoryOf(context).budget.share(WHOLE_TABLE);
    this.upkeep = new Upkeep(context, () => (this.owesMark ? this.markAgain() : this.copyAgain()));
    this.upkeep.start(Infinity);
  }

  get leaseGate(): LeaseGate | undefined {
    return this.context.leaseGate;
  }

  /** Once an `openStore` has succeeded, no other runs. */
  open(openStore: () => Store | Promise<Store>): Promise<void> {
    this.opening ??= this.adopt(openStore).catch((error: unknown) => {
      this.opening = undefined;
      throw error;
    });
    return this.opening;
  }

  private async adopt(openStore: () => Store | Promise<Store>): Promise<void> {
    const store = (this.store = await openStore());
    const all = store instanceof PersistentStore ? store.all() : [];
    await inSlices(all.length, this.context.clock, (start, end) => {
      for (const { old, copy } of all.slice(start, end)) this.copies.set(old, copy);
    });
    this.countMemory();
    this.isOpen = true;
    if (store instanceof PersistentStore && !store.isValid) {
      this.invalidBecause = 'its store says so';
      this.isInvalidForGood = true;
    }
  }

  /** Where the range starts in the snapshot now, and how much of it lies together. */
  locate(offset: number, length: number): Place {
    const { chunkBytes } = this.store;
    const first = Math.floor(offset / chunkBytes);
    const copy = this.copies.get(first);
    const most = Math.min(Math.ceil((offset + length) / chunkBytes) - first, MAX_CHUNKS_PER_RUN);
    let count = 1;
    while (count < most && this.copies.get(first + count) === (copy === undefined ? undefined : copy + count)) count++;
    const together = Math.min(length, (first + count) * chunkBytes - offset);
    if (copy === undefined) return { device: this.originDevice, offset, length: together };
    return { device: this.cow, offset: copy * chunkBytes + (offset % chunkBytes), length: together };
  }

  preserve(offset: number, length: number): Promise<void> | undefined {
    if (this.wake) return this.wake().then(() => this.preserve(offset, length));
    // Whoever has the store now has the origin too.
    if (this.leaseGate?.loss) return Promise.reject(this.leaseGate.loss);
    if (this.isInvalidForGood) return undefined;
    if (this.invalidBecause !== undefined) return this.recordInvalid();
    return this.leaseGate?.isOpen === false
      ? this.leaseGate.prove().then(() => this.copyShared(offset, length), this.giveUp)
      : this.copyShared(offset, length);
  }

  private copyShared(offset: number, length: number): Promise<void> | undefined {
    if (this.missing(offset, offset + length).length === 0) return undefined;
    return this.copyOut(offset, length).catch(this.giveUp);
  }

  private readonly giveUp = (error: Error): Promise<void> =>
    isTransient(error) || this.leaseGate?.loss ? Promise.reject(error) : this.invalidate(error.message);

  /** Gives each chunk of the range a copy. It may fail with `StoreFull`. */
  async copyOut(offset: number, length: number): Promise<void> {
    for (let chunks; (chunks = this.missing(offset, offset + length)).length > 0;) {
      for (const chunk of chunks) this.wanted.add(chunk);
      await this.commitWanted();
      this.requireValid();
      const stuck = chunks.find((chunk) => !this.copies.has(chunk));
      if (stuck !== undefined) throw new StoreFull();
      const done = (chunks.at(-1)! + 1) * this.store.chunkBytes - offset;
      offset = offset + done;
      length = length - done;
    }
  }

  /** For chunks that have been merged into the origin. */
  forget(merged: readonly Exception[]): void {
    for (const { old } of merged) this.copies.delete(old);
    this.countMemory();
  }

  requireValid(): void {
    if (this.invalidBecause !== undefined)
      throw new StackError('EIO', `the snapshot is invalid: ${this.invalidBecause}`);
  }

  /** Rejects if neither the store nor the state folder can record it. The origin may not change until one has. */
  invalidate(reason: string): Promise<void> {
    const stopped = this.context.failStop?.error;
    if (stopped) return Promise.reject(stopped);
    if (this.invalidBecause === undefined) {
      this.invalidBecause = reason;
      this.owner?.onInvalid(reason);
    }
    return this.recordInvalid();
  }

  /** Runs work on the store while no other does. */
  inTurn(work: () => Promise<void>): Promise<void> {
    return this.storeTurns.run(work);
  }

  /** At a stop it stays with its origin, which can then change only what has been copied. */
  async close(): Promise<void> {
    const forGood = !this.context.isStopping();
    // A copy that is under way ends in its turn, before the store closes.
    void this.upkeep.stop();
    this.isClosed = true;
    this.share.close();
    if (forGood) {
      this.origin.snapshots.delete(this);
      this.invalidBecause = this.invalidBecause ?? 'it was removed';
      this.isInvalidForGood = true;
    }
    if (this.origin.merging === this) this.origin.merging = undefined;
    await this.inTurn(async () => this.store?.close(forGood));
  }

  private readonly recordInvalid = coalesced(async () => {
    if (this.isInvalidForGood) return;
    this.requireOpen();
    try {
      await this.inTurn(() => this.store.invalidate());
    } catch {
      this.storeIsStale = true;
      this.owesMark = true;
      this.upkeep.retry();
      // The fact outlasts the table, so it holds for one that is loaded anew.
      const records = [this.store.lease?.facts.note({ isDirty: true }), this.owner?.save()];
      await allFinished(records.flatMap((record) => record ?? [])).catch((error: unknown) => {
        throw new Outage(`a snapshot has become invalid, and that cannot be recorded: ${messageOf(error)}`);
      });
    }
    this.isInvalidForGood = true;
  });

  private countMemory(): void {
    this.share.use(this.copies.size * ENTRY_BYTES * (this.store instanceof PersistentStore ? 2 : 1));
  }

  private requireOpen(): void {
    if (this.isClosed) throw new StackError('ESHUTDOWN', 'a snapshot of this origin has closed');
  }

  private missing(offset: number, end: number): number[] {
    const { chunkBytes } = this.store;
    const chunks: number[] = [];
    for (let chunk = Math.floor(offset / chunkBytes); chunk * chunkBytes < end; chunk++)
      if (!this.copies.has(chunk) && chunks.push(chunk) === MAX_CHUNKS_PER_COMMIT) break;
    return chunks;
  }

  /** Writers who wait together share two flushes. What does not fit stays without a copy. */
  private readonly commitWanted = coalesced(async () => {
    const chunks = [...this.wanted].filter((chunk) => !this.copies.has(chunk));
    this.wanted.clear();
    try {
      await this.inTurn(() =>
        this.commit(chunks).catch((error: Error) =>
          isUnexplained(error) ? this.commit(chunks) : Promise.reject(error),
        ),
      );
      this.stall = undefined;
      this.stalledChunk = undefined;
    } catch (failure) {
      const error = this.context.failStop?.contain(failure) ?? failure;
      if (this.leaseGate?.loss) throw error;
      if (!isTransient(error)) return this.invalidate(messageOf(error));
      this.stalledChunk ??= chunks[0];
      this.upkeep.retry();
      throw (this.stall = reworded(error, `a chunk cannot be copied for the snapshot: ${messageOf(error)}`));
    }
  });

  private async markAgain(): Promise<undefined> {
    if (this.leaseGate?.loss) return;
    if (!this.owner?.isRunning) throw new Outage('the snapshot is suspended');
    await this.inTurn(() => this.store.invalidate());
    this.owesMark = false;
  }

  /** Only another try can tell that a stall is over. */
  private async copyAgain(): Promise<undefined> {
    if (!this.stall || this.origin.merging === this || this.leaseGate?.loss) return;
    if (!this.owner?.isRunning) throw this.stall;
    if (this.stalledChunk !== undefined) this.wanted.add(this.stalledChunk);
    await this.commitWanted();
  }

  private async commit(wanted: number[]): Promise<void> {
    const { store, cow, copier } = this;
    const originDevice = new UnknownReads(this.originDevice);
    let chunks = wanted.filter((chunk) => !this.copies.has(chunk));
    const size = store.chunkBytes;
    while (chunks.length > 0 && this.invalidBecause === undefined) {
      this.requireOpen();
      await store.beginChange();
      const batch = store
        .nextPlaces(Math.min(chunks.length, MAX_CHUNKS_PER_COMMIT))
        .map((copy, i) => ({ old: chunks[i]!, copy }));
      if (batch.length === 0) return;
      for (const { old } of batch) invariant(!this.copies.has(old), 'a chunk was to get a second copy', this.context);
      await allFinished(
        runsOf(batch).map(({ old, copy, count }) =>
          copier.copy(
            originDevice,
            old * size,
            cow,
            copy * size,
            Math.min(count * size, originDevice.size - old * size),
          ),
        ),
      );
      await store.commit(batch);
      for (const { old, copy } of batch) this.copies.set(old, copy);
      this.countMemory();
      chunks = chunks.slice(batch.length);
    }
  }
}
