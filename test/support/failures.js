// For requests that a test allows to fail. A bug, ours or the test's, must not pass for such a failure.
import assert from 'node:assert/strict';
import { StackError } from '../../dist/core/runtime/errors.js';

/** A layer that rewords a TypeError makes a `StackError` of it, so only its words are left to tell. */
const BUG = /Cannot (read|set|destructure)|is not (a function|iterable|defined)/;

export function expected(error) {
  assert(error instanceof StackError && !BUG.test(error.message), error);
  return error;
}

export function succeeds(work) {
  return work.then(
    () => true,
    (error) => !expected(error),
  );
}
