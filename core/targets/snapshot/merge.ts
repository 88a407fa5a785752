import { allFinished } from '../../async.js';
import { MiB, roundDown, roundUp } from '../../block-device.js';
import { invalid, messageOf } from '../../errors.js';
import { RangeLock } from '../../range-lock.js';
import type { PersistentStore } from './persistent-store.js';
import { type Change, Snapshot } from './snapshot.js';

const MAX_CHUNKS_PER_STEP = 256;
const MAX_BYTES_PER_STEP = 4 * MiB;

/**
 * The `snapshot-merge` target: it reads as the snapshot, while copying the newest chunks back into the origin.
 * A chunk is forgotten only once the origin has it durably, so a crash merely repeats a step.
 */
export class Merge extends Snapshot {
  private readonly ranges = new RangeLock();
  private merging: Promise<void> | undefined;
  private failed = false;

  override flush(): Promise<void> {
    return allFinished([super.flush(), this.exceptions.originDevice.flush()]);
  }

  override status(): string {
    return this.failed ? 'Merge failed' : super.status();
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
  protected override async change(offset: number, length: number, change: Change): Promise<void> {
    const { chunkBytes } = this.exceptions.store;
    const held = this.ranges.acquire(roundDown(offset, chunkBytes), roundUp(offset + length, chunkBytes));
    await held.granted;
    try {
      this.requireValid();
      await this.changeInPlace(offset, length, change);
    } finally {
      this.ranges.release(held);
    }
  }

  private async mergeAll(): Promise<void> {
    const { exceptions, context } = this;
    try {
      await context.clock.yield();
      // After a crash the saved table must be this one: under the one before, a half-merged origin would be in use.
      await context.save();
      const mayGoOn = (): boolean =>
        this.isRunning && !this.failed && exceptions.owner === this && exceptions.invalidBecause === undefined;
      while (mayGoOn() && (await this.step())) await context.clock.yield();
    } catch (error) {
      this.failed = true;
      context.log.warn(`the merge failed: ${messageOf(error)}; reload the table to try again`);
      context.raiseEvent();
    }
  }

  /** Resolves with whether there was anything to merge. */
  private async step(): Promise<boolean> {
    const { origin, originDevice, cow, copier, copies } = this.exceptions;
    const store = this.exceptions.store as PersistentStore;
    const size = store.chunkBytes;
    const batch = store.newest(Math.min(MAX_CHUNKS_PER_STEP, Math.ceil(MAX_BYTES_PER_STEP / size)));
    if (batch.length === 0) return false;
    const locks = [...new Set(batch.map(({ old }) => old))].map((old) =>
      this.ranges.acquire(old * size, (old + 1) * size),
    );
    try {
      for (const { granted } of locks) await granted;
      await allFinished(
        batch.map(async ({ old, copy }) => {
          const length = Math.min(size, originDevice.size - old * size);
          if (length > 0)
            await origin.change(old * size, length, () =>
              copier.copy(cow, copy * size, originDevice, old * size, length),
            );
        }),
      );
      await originDevice.flush();
      await store.forget(batch.length).catch((error: Error) => {
        // Which chunks the store now lists is unknown, so no write has a safe place. Loading it anew will tell.
        this.exceptions.invalidBecause = `its store could not be written (${error.message}); remove the device and create it again`;
        throw error;
      });
      for (const { old } of batch) copies.delete(old);
    } finally {
      for (const lock of locks) this.ranges.release(lock);
    }
    return true;
  }
}
