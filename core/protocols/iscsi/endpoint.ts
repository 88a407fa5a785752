import { createHash } from 'node:crypto';
import { ignore } from '../../runtime/async.js';
import { retriedLater } from '../../runtime/dropped.js';
import { settlesWithin } from '../../runtime/environment.js';
import { at, codeOf, StackError, unlessDisconnected } from '../../runtime/errors.js';
import type { ConnectOptions, Endpoint, EndpointRules } from '../initiator/connection.js';
import { retryDelayMs, sleepWhileInUse } from '../initiator/waiting.js';
import { cdb, judge, listLuns, LogicalUnit, lunBytes, lunMeant, Op, ScsiDisk } from '../scsi/index.js';
import type { FramedSocket } from '../wire/framed-socket.js';
import { logIn, newSessionId } from './login.js';
import { IscsiSession } from './session.js';
import { defaultInitiator, type LoginOptions } from './uri.js';

const MAX_ATTENTIONS = 16;

/** Logs in and runs `next`, both within one timeout. The connection is closed if either fails. */
export async function withLogin<T>(
  login: LoginOptions,
  sessionId: Buffer,
  { clock, timeoutMs, signal }: Pick<ConnectOptions, 'clock' | 'timeoutMs' | 'signal'>,
  next: (session: Awaited<ReturnType<typeof logIn>>) => Promise<T>,
): Promise<T> {
  let wire: FramedSocket | undefined;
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
    const session = await openSession(login, sessionId, options).catch(retriedLater);
    if (!session) continue;
    const giveUp = (): void => void session.close();
    options.signal?.addEventListener('abort', giveUp);
    const isProven = await prove(session).catch(retriedLater);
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

function digestOf(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

/**
 * A login takes the id of the session before, unless that one has writes in doubt: it would end it, and lose their answers.
 *
 * A steady endpoint has one id, also after a restart, and waits for it. It adds to the default name, unless the array
 * then refuses it. Both are for LIO, which takes another id of the holder's name for unregistered on the holder's port,
 * and for registered on any other.
 */
export function iscsiEndpoint(label: string, given: LoginOptions, lun: number): Endpoint {
  const freeIds = [newSessionId()];
  const rules: EndpointRules = {};
  let steadyInitiator: string | undefined;
  let lastOver: Promise<unknown> = Promise.resolve();

  async function open(initiator: string, sessionId: Buffer, options: ConnectOptions): Promise<ScsiDisk> {
    const login = { ...given, initiator };
    const disk = await withLogin(login, sessionId, options, ({ link, terms }) => {
      const session = new IscsiSession(link, terms, options, (bytes) => fence(login, sessionId, bytes, options));
      lastOver = session.over;
      return openDisk(session, lun, login.target!, options);
    });
    rules.initiator = initiator;
    return disk;
  }

  async function openAny(options: ConnectOptions): Promise<ScsiDisk> {
    const sessionId = freeIds.pop() ?? newSessionId();
    lastOver = Promise.resolve();
    return open(given.initiator, sessionId, options).finally(() => void lastOver.then(() => freeIds.push(sessionId)));
  }

  async function openSteady(host: string, path: string, options: ConnectOptions): Promise<ScsiDisk> {
    if (!(await settlesWithin(options.clock, options.timeoutMs(), lastOver)))
      throw new StackError('ETIMEDOUT', 'waiting for the target to answer writes that timed out');
    const sessionId = Buffer.concat([Buffer.from([0x80]), digestOf(`${host} ${path}`).subarray(0, 5)]);
    const own = `${given.initiator}:${digestOf(host).toString('hex', 0, 4)}`;
    const first = steadyInitiator ?? (given.initiator === defaultInitiator() ? own : given.initiator);
    const disk = await open(first, sessionId, options).catch((error: Error) =>
      !steadyInitiator && first === own && ['EACCES', 'ENODEV'].includes(codeOf(error))
        ? open(given.initiator, sessionId, options)
        : Promise.reject(error),
    );
    steadyInitiator = rules.initiator;
    return disk;
  }

  async function connect(options: ConnectOptions): Promise<ScsiDisk> {
    const { steady } = rules;
    try {
      return await (steady ? openSteady(steady.host, steady.path, options) : openAny(options));
    } catch (error) {
      throw at(label, error);
    }
  }
  return { label, protocol: 'iscsi', lun, connect, rules };
}
