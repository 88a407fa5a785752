import type { ExclusiveLock } from '../../../core/protocols/initiator/fencing.js';
import { codeOf, Outage, StackError } from '../../../core/runtime/errors.js';
import type { ReconnectingDevice } from '../../../core/transports/index.js';
import type { Fence, Holder } from './fence.js';

/** The exclusive lock of an RBD image. Breaking it puts the holder on the cluster's blocklist. */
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
    const name = await this.lock.holder();
    return name === undefined ? undefined : { name };
  }

  async take(from: Holder | undefined): Promise<void> {
    const { lock } = this;
    try {
      if (from && from.name !== lock.name) await lock.evict(from.name);
      await lock.take();
    } catch (error) {
      if (!['EROFS', 'ENOENT', 'EAGAIN', 'EEXIST'].includes(codeOf(error))) throw error;
      throw new StackError('EBUSY', 'the lock has just changed hands');
    }
    this.taken = lock;
    this.link.endpoint.rules!.writesNeedLock = true;
  }

  async isHeld(): Promise<boolean> {
    const { taken, link } = this;
    const holder = link.lock === taken ? await taken!.holder().catch(() => taken!.name) : undefined;
    return link.lock === taken && holder === taken!.name;
  }

  stopWrites(): void {
    this.link.isFenced = true;
    if (this.link.lock === this.taken) this.link.abandon('its lock has been taken');
  }

  async release(): Promise<void> {
    if (this.link.lock === this.taken) await this.taken?.release();
  }

  leave(): void {
    this.taken = undefined;
    this.link.endpoint.rules!.writesNeedLock = this.link.isFenced = false;
  }
}
