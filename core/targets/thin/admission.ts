import { Refusal } from '../../formats/thin/index.js';
import { Signal } from '../../runtime/async.js';
import type { Clock, Timer } from '../../runtime/environment.js';
import { Requeue } from '../../target-api/target.js';

/** As Linux's no_space_timeout. */
const QUEUE_FOR_MS = 60_000;

export class PoolFull extends Refusal {
  constructor() {
    super('ENOSPC', 'the pool is full; grow it, or discard or delete something in it');
  }
}

export class FillLost extends Refusal {
  constructor() {
    super('EAGAIN', 'the data device lost writes while a new block was being filled');
  }
}

/** Set while a thin device is being suspended. */
export interface Requester {
  stopping: { noflush: boolean } | undefined;
}

/** Holds the requests of all thin devices while their pool is suspended, and those that wait for space. */
export class Admission {
  isSuspended = true;
  isOutOfSpace = false;
  private mayQueue = false;
  private timer: Timer | undefined;
  private hasTimedOut = false;
  private active = 0;
  private readonly idle = new Signal();
  private readonly changed = new Signal();

  constructor(private readonly clock: Clock) {}

  get queues(): boolean {
    return this.mayQueue && !this.hasTimedOut;
  }

  /** `work` is run again from its start when there is space, or if what it wrote was lost. */
  async run<T>(requester: Requester, work: () => Promise<T>): Promise<T> {
    for (;;) {
      while (this.isSuspended) {
        if (requester.stopping) throw new Requeue();
        await this.changed.wait();
      }
      this.active++;
      try {
        return await work();
      } catch (error) {
        if (error instanceof FillLost) continue;
        if (!(error instanceof PoolFull && this.queues)) throw error;
      } finally {
        if (--this.active === 0) this.idle.notify();
      }
      while (this.isOutOfSpace && this.queues) {
        if (requester.stopping) throw requester.stopping.noflush ? new Requeue() : new PoolFull();
        await this.changed.wait();
      }
    }
  }

  setOutOfSpace(isOut: boolean): void {
    this.isOutOfSpace = isOut;
    this.hasTimedOut = false;
    this.timer?.cancel();
    this.timer = isOut && this.mayQueue ? this.clock.after(QUEUE_FOR_MS, () => this.timeOut()) : undefined;
    this.wake();
  }

  async suspend(): Promise<void> {
    this.isSuspended = true;
    while (this.active > 0) await this.idle.wait();
  }

  resume(mayQueue: boolean): void {
    this.isSuspended = false;
    this.mayQueue = mayQueue;
    this.setOutOfSpace(false);
  }

  wake(): void {
    this.changed.notify();
  }

  private timeOut(): void {
    this.hasTimedOut = true;
    this.wake();
  }
}
