import { ignore } from '../../runtime/async.js';
import { at, codeOf, StackError } from '../../runtime/errors.js';
import type { ConnectOptions, Endpoint } from '../initiator/connection.js';
import { retryDelayMs, sleepWhileInUse } from '../initiator/waiting.js';
import {
  cdb,
  judge,
  listLuns,
  LogicalUnit,
  lunBytes,
  lunMeant,
  Op,
  ScsiDisk,
  unlessDisconnected,
} from '../scsi/index.js';
import type { Wire } from '../wire/wire.js';
import { logIn, newSessionId } from './login.js';
import { IscsiSession } from './session.js';
import type { LoginOptions } from './uri.js';

const MAX_ATTENTIONS = 16;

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

/**
 * Resolves once the commands of a session whose connection has ended are over. A login with its id should see to that, but
 * tgt answers it while its workers still write, and LIO does if it is closing the session already. Both start an ordered
 * command only after all older ones.
 */
async function fence(login: LoginOptions, sessionId: Buffer, lun: Buffer, timing: ConnectOptions): Promise<void> {
  const options = { ...timing, onLost: ignore, onNotice: ignore };
  const prove = async (session: IscsiSession): Promise<boolean> => {
    for (let attempt = 0; attempt < MAX_ATTENTIONS; attempt++) {
      const { verdict } = judge(
        await session.execute({ lun, cdb: cdb(Op.TEST_UNIT_READY, 6), isOrdered: true, slow: true }),
      );
      if (verdict === 'good' || verdict === 'standby' || verdict === 'gone' || typeof verdict === 'object') return true;
    }
    return false;
  };
  for (let failures = 0; !options.signal?.aborted; await sleepWhileInUse(options, retryDelayMs(failures++))) {
    const session = await openSession(login, sessionId, options).catch(ignore);
    if (!session) continue;
    const giveUp = (): void => void session.close();
    options.signal?.addEventListener('abort', giveUp);
    const isProven = await prove(session).catch(ignore);
    options.signal?.removeEventListener('abort', giveUp);
    await session.close();
    if (isProven) return;
  }
  return new Promise(ignore);
}

export function openSession(login: LoginOptions, sessionId: Buffer, options: ConnectOptions): Promise<IscsiSession> {
  return withLogin(login, sessionId, options, async ({ link, terms }) => new IscsiSession(link, terms, options));
}

async function openDisk(
  session: IscsiSession,
  number: number,
  target: string,
  options: ConnectOptions,
): Promise<ScsiDisk> {
  const open = (lun: number): Promise<ScsiDisk> =>
    ScsiDisk.open(new LogicalUnit(session, lunBytes(lun), options), target);
  const asListed = async (): Promise<number> =>
    lunMeant(number, (await listLuns(session, options).catch(unlessDisconnected)) ?? []);
  if (number > 255) return open(await asListed());
  return open(number).catch(async (error: Error) => {
    const lun = codeOf(error) === 'ENODEV' ? await asListed() : number;
    return lun === number ? Promise.reject(error) : open(lun);
  });
}

/** A login takes the id of the session before, unless that one has writes in doubt: it would end it, and lose their answers. */
export function iscsiEndpoint(label: string, login: LoginOptions, lun: number): Endpoint {
  const freeIds = [newSessionId()];
  async function connect(options: ConnectOptions): Promise<ScsiDisk> {
    const sessionId = freeIds.pop() ?? newSessionId();
    let session: IscsiSession | undefined;
    try {
      return await withLogin(login, sessionId, options, ({ link, terms }) => {
        session = new IscsiSession(link, terms, options, (bytes) => fence(login, sessionId, bytes, options));
        return openDisk(session, lun, login.target!, options);
      });
    } catch (error) {
      throw at(label, error);
    } finally {
      void (session?.over ?? Promise.resolve()).then(() => freeIds.push(sessionId));
    }
  }
  return { label, protocol: 'iscsi', lun, connect };
}
