import { ignore } from './async.js';
import type { SecondWriter } from './errors.js';

export interface Provable {
  /** Whether nobody else can have begun to write. */
  readonly isSure: boolean;
  /** Whether it is sure, or has just been proven as well as a slow disk allows. */
  readonly isFresh: boolean;
  readonly loss: SecondWriter | undefined;
  /** Resolves if the disk has just shown that. */
  prove(): Promise<void>;
}

/**
 * The leases of one table line. While they are in doubt, it holds the line's reads, and its writes to any device.
 *
 * An array has one on each member. A newcomer takes all that it can reach, so one that is sure is enough.
 */
export class LeaseGate {
  private leases: Provable[] = [];

  get hasLease(): boolean {
    return this.leases.length > 0;
  }

  get isOpen(): boolean {
    return this.leases.length === 0 || (this.leases.some(({ isSure }) => isSure) && !this.loss);
  }

  /** Whether a write that was let through may still go to the disk. */
  get isFresh(): boolean {
    return this.leases.length === 0 || (this.leases.some(({ isFresh }) => isFresh) && !this.loss);
  }

  get loss(): SecondWriter | undefined {
    for (const { loss } of this.leases) if (loss) return loss;
    return undefined;
  }

  add(lease: Provable): void {
    this.leases = [...this.leases, lease];
  }

  delete(lease: Provable): void {
    this.leases = this.leases.filter((other) => other !== lease);
  }

  async prove(): Promise<void> {
    if (this.isOpen) return;
    const proofs = this.loss ? [] : this.leases.map((lease) => lease.prove());
    const failure = await Promise.any(proofs).then(ignore, ({ errors }: AggregateError) => errors[0] as Error);
    const error = this.loss ?? failure;
    if (error) throw error;
  }

  before<T>(request: () => Promise<T>): Promise<T> {
    return this.isOpen ? request() : this.prove().then(request);
  }

  /** A request may wait below for longer than a lease lasts, so its answer needs a proof too. */
  around<T>(request: () => Promise<T>): Promise<T> {
    return this.leases.length === 0 ? request() : this.before(request).then(this.after);
  }

  async close(): Promise<void> {}

  private readonly after = <T>(answer: T): T | Promise<T> => (this.isOpen ? answer : this.prove().then(() => answer));
}
