import { coalesced } from '../runtime/async.js';
import type { TargetContext } from './target.js';

/**
 * What a line must know after a restart, and its disks cannot tell it. It is saved with the table, as the line's identity.
 * A reload of a line with the same `key` inherits it.
 */
export class Memo<Facts extends object> {
  /** Whether the options that act once, such as `rebuild`, have acted. */
  isApplied = false;
  private readonly kept: { facts: Facts | undefined; close(): Promise<void> };
  /** Each identity that the record may hold. */
  private saved: (string | undefined)[];

  constructor(
    private readonly context: TargetContext,
    key: string,
  ) {
    this.kept = context.keep(`memo of ${key}`, () => ({ facts: undefined, close: async () => {} }));
    const known = context.known?.identity;
    if (known) ({ facts: this.kept.facts, isApplied: this.isApplied } = JSON.parse(known) as this);
    this.saved = context.known ? [known] : [];
  }

  get facts(): Facts | undefined {
    return this.kept.facts;
  }

  /** Whoever asks may write it down. */
  get identity(): string | undefined {
    const identity = this.facts && JSON.stringify({ facts: this.facts, isApplied: this.isApplied });
    if (!this.saved.includes(identity)) this.saved.push(identity);
    return identity;
  }

  note(facts: Facts): void {
    [this.kept.facts, this.isApplied] = [facts, true];
  }

  /**
   * Only for a table that is live: one that is being restored has no record yet. A failure is let pass if the facts that
   * the record has are `enough`, so that a restart would only do more than it must.
   */
  async save(enough: (facts: Facts | undefined) => boolean): Promise<void> {
    const factsOf = (identity: string | undefined): Facts | undefined =>
      identity ? (JSON.parse(identity) as this).facts : undefined;
    await this.write().catch((error: Error) => this.saved.map(factsOf).every(enough) || Promise.reject(error));
  }

  private readonly write = coalesced(async () => {
    const { identity } = this;
    if (this.saved.length === 1) return;
    await this.context.save();
    this.saved = this.identity === identity ? [identity] : this.saved;
  });
}
