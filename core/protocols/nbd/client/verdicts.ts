// What each error of an NBD server means.
import { codeOfErrno, type ErrorCode, TryAgain, StackError } from '../../../runtime/errors.js';

const EOVERFLOW = 75;
const BUSY_RETRY_BUDGET_MS = 60_000;

/** `retry` here, try another `path`, the `disk` refuses, or the connection is `over`. */
type Verdict = 'retry' | 'path' | 'disk' | 'over';

/** Any other error fails the path, as on Linux. */
const VERDICTS: Partial<Record<ErrorCode, Verdict>> = {
  EPERM: 'disk',
  EIO: 'path',
  ENOMEM: 'retry',
  EINVAL: 'disk',
  ENOSPC: 'disk',
  ENOTSUP: 'disk',
  ESHUTDOWN: 'over',
};

/** It is about one connection. Passed on to a client of ours, ESHUTDOWN would say that we are stopping. */
export class ServerStopping extends StackError {
  constructor() {
    super('ENOTCONN', 'the server is shutting down');
  }
}

export function serverError(errno: number, message: string, timeoutMs: number): StackError {
  const named = errno === EOVERFLOW ? 'EINVAL' : codeOfErrno(errno);
  const code = VERDICTS[named] ? named : 'EIO';
  const what = `the server answered ${code}${message && `: ${message}`}`;
  if (VERDICTS[code] === 'over') return new ServerStopping();
  return VERDICTS[code] === 'retry' ? new TryAgain(what, BUSY_RETRY_BUDGET_MS, timeoutMs) : new StackError(code, what);
}
