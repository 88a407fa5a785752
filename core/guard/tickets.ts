import type { Range } from '../block/overlay.js';
import { codeOf, StackError } from '../runtime/errors.js';

/** The writes that began between two refusals. Each refusal binds the cohorts before it. */
interface Cohort {
  refusal?: (patch: Range) => StackError | undefined;
  next?: Cohort;
}

/** Says why a request may no longer change the disk. It is for one that begins before it reaches the guard. */
export type Ticket = () => StackError | undefined;

/** Refuses writes that have begun and are not sent yet, without keeping a list of them. */
export class Tickets {
  private cohort: Cohort = {};

  issue(range: Range): Ticket {
    const { cohort } = this;
    return () => refusalOf(cohort, range);
  }

  /** A client has gone whose writes to these ranges may still wait for a path. They are not sent any more. */
  withdraw(ranges: readonly Range[]): void {
    const isIts = (patch: Range): boolean => ranges.some(({ start, end }) => start <= patch.start && patch.end <= end);
    this.refuseEarlier((patch) => (isIts(patch) ? new StackError('ESHUTDOWN', 'its client has gone') : undefined));
  }

  refuseEarlier(refusal: Cohort['refusal']): void {
    this.cohort.refusal = refusal;
    this.cohort = this.cohort.next = {};
  }
}

/** A write that is handed back for a reload would come again as a new one, although its client has gone. */
export function withdrawnOr(error: unknown, ticket: Ticket): unknown {
  const withdrawal = codeOf(error) === 'EAGAIN' ? ticket() : undefined;
  return withdrawal?.code === 'ESHUTDOWN' ? withdrawal : error;
}

function refusalOf(first: Cohort, patch: Range): StackError | undefined {
  for (let cohort: Cohort | undefined = first; cohort?.refusal; cohort = cohort.next) {
    const refusal = cohort.refusal(patch);
    if (refusal) return refusal;
  }
  return undefined;
}
