// What the checks have found out about a path.
import { codeOf, messageOf, NotOurs } from '../../../../core/runtime/errors.js';

export type Fault = { problem: string } & (
  | { why: 'unreachable' }
  /** It leads to another disk, or to an older copy. */
  | { why: 'refused'; refusal: NotOurs }
  /** The array no longer shows the disk there. */
  | { why: 'unmapped' }
  /** It is read-only, while another path can write. */
  | { why: 'set aside' }
  /** It answers, and a command or its standby keeps it out of use. */
  | { why: 'unusable' }
);

export const FAILED_BY_COMMAND: Fault = { why: 'unusable', problem: 'failed by a command' };

type Answering = 'up' | 'ghost' | 'delayed';

/** `since` is a time of the daemon's clock. */
export type Condition = { is: 'unchecked' | Answering } | { is: 'down'; fault: Fault; since: number };

export type CheckState = Condition['is'];

export type Finding = Answering | Fault;

/** A check that is `pending` was put off, and leaves the path as it is. */
export type CheckResult = Finding | 'pending';

export function isFault(result: CheckResult): result is Fault {
  return typeof result === 'object';
}

export function faultOf(error: unknown): Fault {
  const problem = messageOf(error);
  if (error instanceof NotOurs) return { why: 'refused', problem, refusal: error };
  return { why: codeOf(error) === 'ENODEV' ? 'unmapped' : 'unreachable', problem };
}

/** An outage goes on when its cause changes. A path that was only set aside has had none. */
export function conditionAfter(condition: Condition, finding: Finding, now: number): Condition {
  if (!isFault(finding)) return { is: finding };
  const goesOn = condition.is === 'down' && condition.fault.why !== 'set aside';
  return { is: 'down', fault: finding, since: goesOn ? condition.since : now };
}
