import { type BlockDevice, PLAIN_TRAITS, type Traits } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { NotOurs, Outage, Swapped } from '../../runtime/errors.js';
import type { Entry } from './device-registry.js';

/** Takes the place of an array's member that was away at a restart. It fails every request until the member is back. */
export class StandIn extends Forwarder implements BlockDevice, Entry {
  readonly device = this;
  readonly kernelName = 'absent';
  real: Entry | undefined;

  constructor(
    private readonly ownNumber: string,
    /** What the saved table calls the member. */
    readonly name: string,
    readonly size: number,
    public problem: Error,
    /** Opens the member under its present name. */
    readonly fetch: (name: string) => Promise<void>,
  ) {
    super();
  }

  get number(): string {
    return this.real?.number ?? this.ownNumber;
  }

  get readOnly(): boolean {
    return this.real?.device.readOnly ?? false;
  }

  get lossCount(): number {
    return this.real?.device.lossCount ?? 0;
  }

  get traits(): Traits {
    return this.real?.device.traits ?? PLAIN_TRAITS;
  }

  source(): string {
    return this.name;
  }

  hold(): () => Promise<void> {
    return async () => {};
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (this.real) return operation(this.real.device, offset);
    const { problem } = this;
    return Promise.reject(problem instanceof NotOurs ? new Swapped(problem.message) : new Outage(problem.message));
  }
}
