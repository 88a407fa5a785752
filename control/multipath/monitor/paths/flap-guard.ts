import type { Settings } from '../../../../conf/settings/resolve.js';

export interface FlapPolicy {
  threshold: number;
  forgetRate: number;
  recoveryMs: number;
}

/** From `san_path_err_*`, or else from the older `delay_*_checks`. */
export function flapPolicyOf(settings: Settings): FlapPolicy | undefined {
  const [threshold, forgetRate, seconds] = ['threshold', 'forget_rate', 'recovery_time'].map((name) =>
    settings.number(`san_path_err_${name}`),
  );
  if (threshold && forgetRate && seconds) return { threshold, forgetRate, recoveryMs: 1000 * seconds };
  const watch = settings.number('delay_watch_checks');
  const wait = settings.number('delay_wait_checks');
  if (threshold || forgetRate || seconds || !watch || !wait) return undefined;
  return { threshold: 1, forgetRate: watch, recoveryMs: 1000 * wait * settings.number('max_polling_interval')! };
}

export interface CarriedFlaps {
  failures: number;
  goodChecks: number;
  heldMs: number | undefined;
}

/** Holds back a path that keeps failing and coming back, until it has stayed up for a while. */
export class FlapGuard {
  private failures = 0;
  private goodChecks = 0;
  private heldSince: number | undefined;

  /** Call after each good check. `wasDown` says that it ends a failure. Returns whether to hold the path back. */
  holdsBack(policy: FlapPolicy | undefined, wasDown: boolean, now: number): boolean {
    if (!policy) return this.forgive();
    if (this.heldSince !== undefined) {
      if (wasDown) this.heldSince = now;
      return now - this.heldSince <= policy.recoveryMs || this.forgive();
    }
    if (wasDown && ++this.failures > policy.threshold) this.heldSince = now;
    if (!wasDown && this.failures > 0 && ++this.goodChecks > policy.forgetRate) {
      this.failures = this.failures - 1;
      this.goodChecks = 0;
    }
    return this.heldSince !== undefined;
  }

  carry(now: number): CarriedFlaps {
    const { failures, goodChecks, heldSince } = this;
    return { failures, goodChecks, heldMs: heldSince === undefined ? undefined : now - heldSince };
  }

  resume({ failures, goodChecks, heldMs }: CarriedFlaps, now: number): void {
    this.failures = failures;
    this.goodChecks = goodChecks;
    this.heldSince = heldMs === undefined ? undefined : now - heldMs;
  }

  forgive(): false {
    this.failures = 0;
    this.goodChecks = 0;
    this.heldSince = undefined;
    return false;
  }
}
