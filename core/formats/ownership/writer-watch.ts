import { coalesced } from '../../runtime/async.js';
import type { Clock } from '../../runtime/environment.js';
import { SecondWriter } from '../../runtime/errors.js';
import type { Provable } from '../../runtime/lease-gate.js';

const TERM_MS = 500;

/** Stands in a gate for a reader, who holds no lease. It keeps no writer out, but notices one within a term, for good. */
export class WriterWatch implements Provable {
  loss: SecondWriter | undefined;
  private sureUntil = 0;

  constructor(
    private readonly hasWriterCome: () => Promise<boolean>,
    private readonly clock: Clock,
  ) {}

  get isSure(): boolean {
    return this.clock.now() < this.sureUntil;
  }

  get isFresh(): boolean {
    return this.isSure;
  }

  readonly prove = coalesced(async () => {
    if (this.isSure) return;
    if (!this.loss && (await this.hasWriterCome())) this.loss = new SecondWriter();
    if (this.loss) throw this.loss;
    this.sureUntil = this.clock.now() + TERM_MS;
  });
}
