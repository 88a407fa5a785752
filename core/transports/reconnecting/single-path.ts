import type { PathDevice } from '../../block/block-device.js';
import type { Pages } from '../../block/pages.js';
import { RetryBudget } from '../../block/retry-budget.js';
import type { Route } from '../../guard/index.js';
import { type Clock, settlesWithin } from '../../runtime/environment.js';
import { codeOf, DoubtfulWrite, messageOf, Outage, TryAgain, StackError } from '../../runtime/errors.js';
import type { ReconnectingDevice } from './reconnecting-device.js';

/** The route to a disk that has no other path. A request waits for one timeout while the link reconnects. */
export class SinglePath implements Route {
  private readonly deadlines = new WeakMap<RetryBudget, number>();

  /** `device` carries the requests to `link`. */
  constructor(
    private readonly link: ReconnectingDevice,
    private readonly device: PathDevice,
    private readonly clock: Clock,
  ) {}

  get hasLivePath(): boolean {
    return this.link.isConnected;
  }

  get pages(): Pages | undefined {
    return this.link.traits.pages;
  }

  get isStopping(): boolean {
    return this.link.lastDeadline < Infinity || this.link.isClosed;
  }

  async send<T>(_bytes: number, attempt: (device: PathDevice) => Promise<T>): Promise<T> {
    const began = this.clock.now();
    for (let retryBudget: RetryBudget | undefined; ;) {
      try {
        return await attempt(this.device);
      } catch (error) {
        await this.hold(error, (retryBudget ??= new RetryBudget(this.clock)), began);
      }
    }
  }

  holdOrFail(device: PathDevice, error: unknown, retryBudget: RetryBudget): Promise<void> {
    // Another route's path has failed, and this one is to make up for it.
    if (device !== this.device) return Promise.resolve();
    return this.hold(error, retryBudget, this.clock.now());
  }

  private async hold(error: unknown, retryBudget: RetryBudget, began: number): Promise<void> {
    const { link, clock } = this;
    if (error instanceof TryAgain) {
      if (!retryBudget.lasts(this, error) || clock.now() >= link.lastDeadline) throw new Outage(error.message);
      return retryBudget.pause();
    }
    // A gateway answers so when its own way to the disk is gone.
    if (codeOf(error) === 'EIO') throw new Outage(messageOf(error));
    const isDoubtful = error instanceof DoubtfulWrite;
    if (!isDoubtful && codeOf(error) !== 'ENOTCONN') throw error;
    const from = retryBudget.wasPutOffBy(this) ? clock.now() : began;
    if (!this.deadlines.has(retryBudget))
      this.deadlines.set(retryBudget, Math.max(from, link.progressAt) + link.timeoutMs);
    const left =
      Math.min(Math.max(this.deadlines.get(retryBudget)!, link.expectedUntil), link.lastDeadline) - clock.now();
    // The guard has the doubt, and nobody above need know of it.
    if (link.isClosed || left <= 0) throw isDoubtful ? new StackError('ETIMEDOUT', error.message) : error;
    await (link.isOpen ? retryBudget.pause() : settlesWithin(clock, left, link.opened()));
  }
}
