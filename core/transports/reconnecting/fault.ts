import { Signal } from '../../runtime/async.js';
import { type Environment, settlesWithin, type Timer } from '../../runtime/environment.js';
import { StackError } from '../../runtime/errors.js';

export type FaultSpec =
  | { kind: 'drop' }
  | { kind: 'freeze' }
  | { kind: 'slow'; ms: number }
  | { kind: 'errors'; percent: number }
  | { kind: 'flap'; ms: number };

export const INJECTED = 'an injected fault';

/** Trouble on purpose, between us and a healthy path. A request that it holds or fails is never sent. */
export class Fault {
  private down: boolean;
  private flapping: Timer | undefined;
  private readonly lifted = new Signal();

  constructor(
    readonly spec: FaultSpec,
    private readonly environment: Environment,
    private readonly cutConnection: () => void,
  ) {
    this.down = spec.kind === 'drop';
    if (spec.kind === 'flap') this.flap(spec.ms);
    if (this.down) cutConnection();
  }

  /** Comes before each request, and rejects if that should fail. */
  async obstruct(timeoutMs: number): Promise<void> {
    const { spec, environment } = this;
    if (this.down) throw new StackError('ENOTCONN', INJECTED);
    if (spec.kind === 'errors' && 100 * environment.random() < spec.percent) throw new StackError('EIO', INJECTED);
    const delay = spec.kind === 'slow' ? spec.ms : spec.kind === 'freeze' ? Infinity : 0;
    if (
      delay === 0 ||
      (await settlesWithin(environment.clock, Math.min(delay, timeoutMs), this.lifted.wait())) ||
      delay < timeoutMs
    )
      return;
    this.cutConnection();
    throw new StackError('ENOTCONN', `no answer within ${timeoutMs / 1000} s, by ${INJECTED}`);
  }

  lift(): void {
    this.flapping?.cancel();
    this.lifted.notify();
  }

  private flap(ms: number): void {
    this.down = !this.down;
    if (this.down) this.cutConnection();
    this.flapping = this.environment.clock.after(ms, () => this.flap(ms));
  }
}
