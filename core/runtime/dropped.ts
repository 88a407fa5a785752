// The common reasons why an error may be dropped. Each is a handler, as in `save().catch(savedLater)`.
// Any other reason needs `ignore` and a comment, which ESLint asks for.

import { isTransient } from './errors.js';

/** The same failure reaches whoever awaits the work itself. This is only a second listener. */
export function reportedElsewhere(): void {}

/** It tidies up after another failure, which says more and is the one that the caller gets. */
export function secondFailure(): void {}

/** The record is right in memory. Its folder shows the failure in the status, and writes it again until that succeeds. */
export function savedLater(): void {}

/** The work stays due, and a timer or the next request does it again. */
export function retriedLater(): void {}

/** What is being closed has failed already or has nothing left to flush, and nobody will use it again. */
export function closedAnyway(): void {}

/** The work only saves space or time. No stored byte and no answer depends on it. */
export function bestEffort(): void {}

/** A file that cannot be looked at counts as missing. Whoever goes on to use it meets the cause. */
export function asMissing(): undefined {
  return undefined;
}

/** For a read whose caller can do without what cannot be read. A failure that may pass says nothing of that. */
export function unlessTransient(error: unknown): undefined {
  if (isTransient(error)) throw error;
  return undefined;
}

/** Waits until all have ended, well or not. Their failures go to those who began them. */
export function allEnded(work: Iterable<unknown>): Promise<unknown> {
  return Promise.allSettled(work);
}
