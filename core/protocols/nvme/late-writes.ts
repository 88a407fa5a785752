// How long a write that was given up on may still land.
import { ignore } from '../../runtime/async.js';
import { settlesWithin } from '../../runtime/environment.js';
import { codeOf } from '../../runtime/errors.js';
import type { ConnectOptions } from '../initiator/connection.js';
import { retryDelayMs, sleepWhileInUse } from '../initiator/waiting.js';
import type { ControllerFacts } from './identify.js';
import { PduLink } from './pdu.js';
import type { NvmeLogin } from './uri.js';

/** Whether the target's host takes or refuses a connection. */
async function isAwake(login: NvmeLogin, { clock, timeoutMs, signal }: ConnectOptions): Promise<boolean> {
  const wire = login.dial({ host: login.host, port: login.port });
  const hangUp = (): void => wire.destroy();
  signal?.addEventListener('abort', hangUp);
  const greeted = new PduLink(wire).greet(login.headerDigest, login.dataDigest).then(
    () => true,
    (error: unknown) => ['ECONNREFUSED', 'ECONNRESET'].includes(codeOf(error)),
  );
  await settlesWithin(clock, timeoutMs(), greeted);
  signal?.removeEventListener('abort', hangUp);
  hangUp();
  return greeted;
}

/**
 * For a controller whose connections have ended. By the base specification ("Communication Loss Handling") it notices
 * that within two keep-alive timeouts, or three if traffic keeps it alive, and then needs its quiesce time.
 *
 * The clock of a frozen target stands still, so the time counts from a sign of life. It never resolves after a stop.
 */
export async function outwaitController(
  login: NvmeLogin,
  { isKeptAliveByTraffic, keepAliveUnitMs, quiesceMs }: ControllerFacts,
  keepAliveMs: number,
  options: ConnectOptions,
): Promise<void> {
  const { signal } = options;
  for (let failures = 0; !signal?.aborted && !(await isAwake(login, options)); failures++)
    await sleepWhileInUse(options, retryDelayMs(failures));
  const unitMs = keepAliveUnitMs || 1;
  const noticeMs = (isKeptAliveByTraffic ? 3 : 2) * Math.ceil(keepAliveMs / unitMs) * unitMs;
  await sleepWhileInUse(options, noticeMs + (quiesceMs || options.timeoutMs()));
  if (signal?.aborted) await new Promise(ignore);
}
