import { deferred } from '../../../../core/runtime/async.js';
import type { CheckResult, Path } from './path.js';

/** What a path did before a restart. One that is `aside` was out of use, although it may work. */
export type FormerUse = 'serving' | 'aside' | 'down';

/** Follows the first checks after a restart, to tell which of them clients need not wait for. */
export class Comeback {
  private readonly serving = deferred();
  /** The WWIDs to which a path that was in use leads again. */
  private readonly served = new Set<string | undefined>();
  /** Those that have only a port on standby so far, which would have to take the disk over. */
  private readonly onStandby = new Set<string | undefined>();
  private readonly recovered: Path[] = [];

  constructor(private readonly former: { useOf(path: Path): FormerUse | undefined }) {}

  /** Resolves once the paths that have answered will do for a start. It never does without a restart. */
  get canServe(): Promise<void> {
    return this.serving.promise;
  }

  note(path: Path, state: CheckResult | void): void {
    const { served, onStandby } = this;
    if (state !== 'up' && state !== 'ghost') return;
    const use = this.former.useOf(path);
    if (use === 'down') this.recovered.push(path);
    if (use === 'serving' && state === 'up') served.add(path.wwid);
    if (served.has(path.wwid)) onStandby.delete(path.wwid);
    else if (state === 'ghost') onStandby.add(path.wwid);
    if (served.size > 0 && onStandby.size === 0) this.serving.resolve();
  }

  /** They were down, and a gateway that answers may still hang at a read. Their maps can be made without them. */
  suspects(): Path[] {
    return this.recovered.filter(({ wwid }) => this.served.has(wwid));
  }
}
