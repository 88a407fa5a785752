import { resolve } from 'node:path';
import { deferred, ignore } from '../../runtime/async.js';
import { settlesWithin } from '../../runtime/environment.js';
import { at, invalid, StackError } from '../../runtime/errors.js';
import type { ConnectOptions, Endpoint } from '../initiator/connection.js';
import { RbdConnection } from './connection.js';
import { type Image, type ImageName, openImage } from './image.js';

export const RBD_PARAMETERS = ['conf', 'id'];
/** Beyond the timeout, which is for the monitors: loading the library, and reading the image's header. */
const OPENING_MS = 5000;

export function parseRbdUri(url: URL, path: string, query: ReadonlyMap<string, string>, folder: string): ImageName {
  const [, namespace = '', image, snapshot = ''] = /^(?:\/([^/@]+))?\/([^/@]+)(?:@([^/@]+))?$/.exec(path) ?? [];
  if (url.username || url.password) throw invalid('name the user with ?id=USER, and its keyring in ceph.conf');
  if (!url.hostname || url.port || !image) throw invalid('write rbd://POOL[/NAMESPACE]/IMAGE[@SNAPSHOT]?conf=FILE');
  const conf = query.get('conf') ? resolve(folder, query.get('conf')!) : '';
  if (/[\s,;=]/.test(conf)) throw invalid('Ceph splits the name of its file at spaces and at , ; = so use another');
  const user = (query.get('id') || 'admin').replace(/^client\./, '');
  const name = { user, conf, pool: decodeURIComponent(url.hostname), namespace, image, snapshot };
  if (Object.values(name).some((text) => text.includes('\0'))) throw invalid('a name may not hold a NUL');
  return name;
}

export function rbdEndpoint(label: string, name: ImageName): Endpoint {
  const rules = { writesNeedLock: false };
  /** An open cannot be cancelled, so the next connect waits for the same one. */
  let opening: Promise<Image> | undefined;

  async function connect(options: ConnectOptions): Promise<RbdConnection> {
    const { clock, timeoutMs, signal } = options;
    const attempt = (opening ??= openImage(name, timeoutMs()));
    const aborted = deferred();
    const giveUp = (): void => {
      aborted.resolve();
      opening = undefined;
      // An image that did not open needs no closing.
      attempt.then(({ calls, handle }) => calls.rbdClose(handle), ignore);
    };
    signal?.removeEventListener('abort', giveUpLast);
    signal?.addEventListener('abort', (giveUpLast = giveUp), { once: true });
    const hasEnded = await settlesWithin(clock, timeoutMs() + OPENING_MS, Promise.race([attempt, aborted.promise]));
    if (signal?.aborted) throw new StackError('ENOTCONN', `${label}: closed`);
    if (!hasEnded) throw new StackError('ETIMEDOUT', `${label}: the cluster does not answer; see "ceph status"`);
    signal?.removeEventListener('abort', giveUp);
    opening = undefined;
    try {
      return new RbdConnection(await attempt, name, rules, options);
    } catch (error) {
      throw at(label, error);
    }
  }
  let giveUpLast = ignore;
  return { label, protocol: 'rbd', lun: 0, connect, rules };
}
