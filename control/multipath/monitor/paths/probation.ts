import type { Settings } from '../../../../conf/settings/resolve.js';
import { roundDown } from '../../../../core/block/block-device.js';
import type { Environment } from '../../../../core/runtime/environment.js';
import { isDiskRefusal, TryAgain } from '../../../../core/runtime/errors.js';
import type { ReconnectingDevice } from '../../../../core/transports/index.js';

/** Each second of a test sends as many reads as on Linux. */
const ROUNDS = 10;
const READS_PER_ROUND = 32;
const READ_BYTES = 4096;

export interface ProbationPolicy {
  doubleFailureMs: number;
  sampleMs: number;
  /** Errors per thousand reads. */
  threshold: number;
  gapMs: number;
}

/** From `marginal_path_*`, which work only together. */
export function probationPolicyOf(settings: Settings): ProbationPolicy | undefined {
  const [double, sample, threshold, gap] = [
    'double_failed_time',
    'err_sample_time',
    'err_rate_threshold',
    'err_recheck_gap_time',
  ].map((name) => settings.number(`marginal_path_${name}`));
  if (!double || !sample || !threshold || !gap) return undefined;
  return { doubleFailureMs: 1000 * double, sampleMs: 1000 * sample, threshold, gapMs: 1000 * gap };
}

interface Test {
  readonly policy: ProbationPolicy;
  readonly endsAt: number;
  reads: number;
  errors: number;
  isReading: boolean;
}

/** A test that was under way begins anew. */
export interface CarriedProbation {
  sinceFailureMs: number | undefined;
  untilTestMs: number | undefined;
}

/** Holds back a path that has failed twice in a short time, until few enough of a run of test reads fail. */
export class Probation {
  private failedAt = -Infinity;
  /** Set while the path is under suspicion: when its next test may begin. */
  private testAt: number | undefined;
  private test: Test | undefined;

  /** Returns whether the path is under suspicion. */
  noteFailure(policy: ProbationPolicy | undefined, now: number): boolean {
    if (policy && now - this.failedAt <= policy.doubleFailureMs) this.testAt ??= now;
    this.failedAt = now;
    return this.testAt !== undefined;
  }

  /** Call after each good check. */
  holdsBack(policy: ProbationPolicy | undefined, now: number): boolean {
    if (!policy) this.forgive();
    if (!policy || this.testAt === undefined) return false;
    if (now >= this.testAt)
      this.test ??= { policy, endsAt: now + policy.sampleMs, reads: 0, errors: 0, isReading: false };
    return true;
  }

  carry(now: number): CarriedProbation {
    const { failedAt, testAt } = this;
    return {
      sinceFailureMs: failedAt === -Infinity ? undefined : now - failedAt,
      untilTestMs: testAt === undefined ? undefined : testAt - now,
    };
  }

  resume({ sinceFailureMs = Infinity, untilTestMs }: CarriedProbation, now: number): void {
    this.failedAt = now - sinceFailureMs;
    this.testAt = untilTestMs === undefined ? undefined : now + untilTestMs;
  }

  forgive(): void {
    this.failedAt = -Infinity;
    this.testAt = undefined;
    this.test = undefined;
  }

  /** Call each second. Returns whether the path has just passed its test. */
  tick(link: ReconnectingDevice, environment: Environment): boolean {
    const { test } = this;
    if (!test || test.isReading) return false;
    const now = environment.clock.now();
    if (now < test.endsAt || test.reads === 0) {
      void sample(test, link, environment);
      return false;
    }
    const rate = Math.floor((1000 * test.errors) / test.reads);
    const hasPassed = rate <= test.policy.threshold;
    const outcome = `${rate} in 1000 test reads failed, so it ${hasPassed ? 'is used again' : 'stays held back'}`;
    environment.log[hasPassed ? 'info' : 'warn'](`${link.endpoint.label}: ${outcome}`);
    if (hasPassed) this.forgive();
    else {
      this.testAt = now + test.policy.gapMs;
      this.test = undefined;
    }
    return hasPassed;
  }
}

async function sample(test: Test, link: ReconnectingDevice, { clock, random }: Environment): Promise<void> {
  const length = Math.min(READ_BYTES, link.size);
  const read = async (): Promise<void> => {
    const offset = roundDown(Math.floor(random() * (link.size - length)), READ_BYTES);
    // A refusal, or "standby", has come through the link unharmed.
    await link.read(offset, Buffer.allocUnsafe(length)).catch((error: unknown) => {
      if (!isDiskRefusal(error) && !(error instanceof TryAgain)) test.errors++;
    });
    test.reads++;
  };
  test.isReading = true;
  // A test that began late must not pass a path on a few lucky reads.
  const provesLittle = (): boolean => test.errors === 0 && test.reads < ROUNDS * READS_PER_ROUND;
  for (let round = 0; round < ROUNDS && (round === 0 || provesLittle() || clock.now() < test.endsAt); round++)
    await Promise.all(Array.from({ length: READS_PER_ROUND }, read));
  test.isReading = false;
}
