import type { ExclusiveLock } from '../../../core/protocols/initiator/fencing.js';
import { codeOf, Outage, StackError } from '../../../core/runtime/errors.js';
import type { ReconnectingDevice } from '../../../core/transports/index.js';
import type { Fence, Holder } from './fence.js';

function changedHands(): StackError {
  return new StackError('EBUSY', 'the lock has just changed hands');
}

/**
 * The exclusive lock of an RBD image. Breaking it puts the holder on the cluster's blocklist.
 *
 * librbd cannot pass a lock from one client to the next, so it is free for a while whenever a daemon succeeds itself.
 * A note then says whom it is kept for. That is written before the lock goes, and removed once it is taken again.
 */
export class LockFence implements Fence {
  readonly disk: string;
  readonly mayHaveNamesake = false;
  private taken: ExclusiveLock | undefined;

  constructor(private readonly link: ReconnectingDevice) {
    this.disk = link.identity.wwid;
  }

  private get lock(): ExclusiveLock {
    if (!this.link.lock) throw new Outage(this.link.isConnected ? 'the image has no lock now' : this.link.problem);
    return this.link.lock;
  }

  name(): string {
    return this.lock.name;
  }

  describe(holder: string): string {
    return `the Ceph client ${holder}`;
  }

  async holder(): Promise<Holder | undefined> {
    const { lock } = this;
    const name = await lock.holder();
    if (name !== undefined) return { name };
    const awaited = await lock.keptFor();
    return awaited === undefined ? undefined : { name: awaited, isAway: true };
  }

  async take(from: Holder | undefined): Promise<void> {
    const { lock } = this;
    try {
      if (from && !from.isAway && from.name !== lock.name) await lock.evict(from.name);
      await lock.take();
    } catch (error) {
      if (!['EROFS', 'ENOENT', 'EAGAIN', 'EEXIST'].includes(codeOf(error))) throw error;
      throw changedHands();
    }
    const awaited = await lock.keptFor();
    // Since we looked, another has taken the lock and begun a restart.
    if (awaited !== undefined && awaited !== from?.name && (!from || from.isAway)) {
      await lock.release();
      throw changedHands();
    }
    if (awaited !== undefined) await lock.keepFor(undefined);
    this.taken = lock;
    this.link.endpoint.rules!.writesNeedLock = true;
  }

  async isHeld(): Promise<boolean> {
    const { taken, link } = this;
    const holder = link.lock === taken ? await taken!.holder().catch(() => taken!.name) : undefined;
    return link.lock === taken && holder === taken!.name;
  }

  async keepFor(holder: string): Promise<void> {
    await this.lock.keepFor(holder);
  }

  stopWrites(): void {
    this.link.isFenced = true;
    if (this.link.lock === this.taken) this.link.abandon('its lock has been taken');
  }

  async release(): Promise<void> {
    const { taken } = this;
    if (!taken || this.link.lock !== taken) return;
    // A former holder's note may have come after our `take`.
    if ((await taken.keptFor()) !== undefined) await taken.keepFor(undefined);
    await taken.release();
  }

  leave(): void {
    this.taken = undefined;
    this.link.endpoint.rules!.writesNeedLock = this.link.isFenced = false;
  }
}
