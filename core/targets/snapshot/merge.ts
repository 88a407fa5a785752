import { inBackground } from '../../block/background.js';
import { type Extent, MiB, roundDown, roundUp } from '../../block/block-device.js';
import { Handle } from '../../block/handle.js';
import { RangeLock } from '../../block/range-lock.js';
import type { PersistentStore } from '../../formats/snapshot/persistent-store.js';
import { runsOf } from '../../formats/snapshot/store.js';
import { allFinished } from '../../runtime/async.js';
import { invalid, messageOf, reworded } from '../../runtime/errors.js';
import { GOOD_HALF, type InTurn, Turns } from '../../runtime/turns.js';
import type { HealthAlert } from '../../target-api/target.js';
import { type Change, Snapshot } from './snapshot.js';

const MAX_CHUNKS_PER_STEP = 1024;
const MAX_BYTES_PER_STEP = 4 * MiB;

/**
 * The `snapshot-merge` target: it reads as the snapshot, while copying the newest chunks back into the origin.
 * A chunk is forgotten only once the origin has it durably, so a crash merely repeats a step.
 */
export class Merge extends Snapshot {
  private readonly ranges = new RangeLock();
  private readonly party = Turns.of(this.context.clock).upkeep(GOOD_HALF);
  private merging: Promise<void> | undefined;
  private failure: string | undefined;
  private readonly originLosses = new Handle(this.exceptions.originDevice, 'until taken');

  get feeds(): object {
    return this.exceptions.origin;
  }

  /** The merge of an invalid snapshot has nothing to give, so as in Linux it serves the origin as that is. */
  private get isVoid(): boolean {
    return this.exceptions.invalidBecause !== undefined && this.exceptions.owner === this;
  }

  override read(offset: number, into: Buffer): Promise<void> {
    return this.isVoid ? this.exceptions.originDevice.read(offset, into) : super.read(offset, into);
  }

  override extents(offset: number, length: number): Promise<Extent[]> {
    return this.isVoid ? this.exceptions.originDevice.extents(offset, length) : super.extents(offset, length);
  }

  override flush(): Promise<void> {
    if (this.isVoid) return this.exceptions.originDevice.flush();
    return allFinished([super.flush(), this.exceptions.originDevice.flush()]);
  }

  override status(): string {
    return this.failure === undefined ? super.status() : 'Merge failed';
  }

  /** LVM ends a merge when this equals the metadata, so a chunk counts until the store has durably forgotten it. */
  protected override get usedBytes(): number {
    const store = this.exceptions.store as PersistentStore;
    return store.usedBytes + (store.isSettled ? 0 : store.chunkBytes);
  }

  protected override get isSuperseded(): boolean {
    return false;
  }

  override healthAlert(): HealthAlert | undefined {
    const cause = this.exceptions.invalidBecause;
    if (cause !== undefined)
      return { state: 'invalid', cause, next: 'nothing can be merged, so load a table without the snapshot' };
    if (this.failure === undefined) return super.healthAlert();
    return { state: 'merge failed', cause: this.failure, next: 'reload the table to try again' };
  }

  override async suspend(): Promise<void> {
    await super.suspend();
    await this.merging;
  }

  override resume(): void {
    super.resume();
    if (this.context.readOnly) return;
    this.merging ??= this.mergeAll().finally(() => (this.merging = undefined));
  }

  protected override async attach(): Promise<void> {
    const { exceptions } = this;
    const { origin } = exceptions;
    if (origin.merging && origin.merging !== exceptions)
      throw invalid('another snapshot is being merged into this origin');
    origin.snapshots.delete(exceptions);
    origin.merging = exceptions;
  }

  /** A chunk that still has a copy is changed there, and any other in the origin. */
  protected override change(offset: number, length: number, change: Change): Promise<void> {
    const { origin, originDevice, store } = this.exceptions;
    if (this.isVoid) return origin.change(offset, length, () => change(originDevice, offset, length, 0));
    const { chunkBytes } = store;
    return this.ranges.hold(roundDown(offset, chunkBytes), roundUp(offset + length, chunkBytes), async () => {
      this.requireValid();
      await this.settleStore();
      await this.changeInPlace(offset, length, change);
    });
  }

  private async mergeAll(): Promise<void> {
    const { exceptions, context } = this;
    try {
      await context.clock.yield();
      await inBackground(context, {
        party: this.party,
        mayGoOn: () =>
          this.isRunning &&
          this.failure === undefined &&
          exceptions.owner === this &&
          exceptions.invalidBecause === undefined,
        step: () => this.step(),
        onOutcome: (stall) => {
          exceptions.stall = stall && reworded(stall, `the merge cannot go on: ${stall.message}`);
        },
      });
    } catch (error) {
      this.failure = messageOf(error);
      context.log.warn(`the merge failed: ${messageOf(error)}; reload the table to try again`);
      context.raiseEvent();
    }
  }

  /** A chunk that the device may still list has no safe place for a write. */
  private async settleStore(): Promise<void> {
    const store = this.exceptions.store as PersistentStore;
    if (!store.isSettled) await this.exceptions.inTurn(async () => (store.isSettled ? undefined : store.beginChange()));
  }

  /** A step may take seconds, so each of its copies waits for its turn, unless a client waits for the step. */
  private readonly inTurn: InTurn = (copy) => (this.ranges.isAwaited(0, Infinity) ? copy() : this.party.inTurn(copy));

  /** Resolves with whether there was anything to merge. */
  private async step(): Promise<boolean> {
    const { origin, originDevice, cow, copier, copies } = this.exceptions;
    const store = this.exceptions.store as PersistentStore;
    const size = store.chunkBytes;
    this.originLosses.takeLoss();
    await this.exceptions.inTurn(() => store.beginChange());
    const batch = store.newest(Math.min(MAX_CHUNKS_PER_STEP, Math.ceil(MAX_BYTES_PER_STEP / size)));
    if (batch.length === 0) return false;
    // A store that lists a chunk twice means the last.
    const runs = runsOf(batch.filter(({ old, copy }) => copies.get(old) === copy));
    const held = runs.map(({ old, count }) => [old * size, (old + count) * size] as const);
    await this.ranges.holdAll(held, async () => {
      await allFinished(
        runs.map(async ({ old, copy, count }) => {
          const length = Math.min(count * size, originDevice.size - old * size);
          if (length > 0)
            await origin.change(old * size, length, () =>
              copier.copy(cow, copy * size, originDevice, old * size, length, this.inTurn),
            );
        }),
      );
      await this.originLosses.flush();
      await this.exceptions.inTurn(() => store.forget(batch.length).finally(() => this.exceptions.forget(batch)));
    });
    return true;
  }
}
