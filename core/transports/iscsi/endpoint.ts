import { at, StackError } from '../../errors.js';
import type { Wire } from '../../wire.js';
import type { ConnectOptions, Endpoint } from '../connection.js';
import { ScsiDisk } from './disk.js';
import { logIn, newSessionId } from './login.js';
import { LogicalUnit } from './scsi.js';
import { IscsiSession } from './session.js';
import type { LoginOptions } from './uri.js';

/** Logs in and runs `next`, both within one timeout. The connection is closed if either fails. */
export async function withLogin<T>(
  login: LoginOptions,
  sessionId: Buffer,
  { clock, timeoutMs, signal }: Pick<ConnectOptions, 'clock' | 'timeoutMs' | 'signal'>,
  next: (session: Awaited<ReturnType<typeof logIn>>) => Promise<T>,
): Promise<T> {
  let wire: Wire | undefined;
  const timer = clock.after(timeoutMs(), () =>
    wire?.destroy(new StackError('ETIMEDOUT', `no login within ${timeoutMs() / 1000} s`)),
  );
  const giveUp = (): void => wire?.destroy();
  signal?.addEventListener('abort', giveUp);
  try {
    return await next(await logIn(login, sessionId, (opened) => (wire = opened)));
  } catch (error) {
    wire?.destroy();
    throw error;
  } finally {
    timer.cancel();
    signal?.removeEventListener('abort', giveUp);
  }
}

/** Every connection logs in with one session id, so that each ends whatever the one before left unfinished. */
export function iscsiEndpoint(label: string, login: LoginOptions, lun: number): Endpoint {
  const sessionId = newSessionId();
  return {
    label,
    protocol: 'iscsi',
    lun,
    reconnectFences: true,
    connect: (options) =>
      withLogin(login, sessionId, options, ({ link, terms }) =>
        ScsiDisk.open(new LogicalUnit(new IscsiSession(link, terms, options), lun, options), login.target!),
      ).catch((error: unknown) => Promise.reject(at(label, error))),
  };
}
