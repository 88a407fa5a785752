import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { codeOfErrno, ERRNO, invalid, StackError } from '../../runtime/errors.js';
import { rbdCalls } from '../../runtime/native.js';
import type { RbdCalls } from '../../runtime/rbd-calls.js';
import { DEFAULTS, requireSafeSettings, SETTINGS } from './settings.js';

export interface ImageName {
  user: string;
  /** Empty for the files that Ceph looks for by itself. */
  conf: string;
  pool: string;
  namespace: string;
  image: string;
  snapshot: string;
}

/** An open image. `address` is how the cluster knows this client. */
export interface Image {
  calls: RbdCalls;
  handle: number;
  size: number;
  fsid: string;
  poolId: string;
  id: string;
  hasLock: boolean;
  readOnly: boolean;
  /** Set for a snapshot. One that is made anew under the same name has another. */
  snapshotId: string | undefined;
  hasParent: boolean;
  address: string;
}

export const TEXT_BYTES = 1024;
const SETTINGS_BYTES = 65_536;
const EXCLUSIVE_LOCK = 4n;
const CONFIGURING = 0;
const CONNECTING = 1;
const OPENING_POOL = 2;

export function strings(...texts: string[]): Buffer {
  return Buffer.from(texts.map((text) => `${text}\0`).join(''));
}

export function textOf(bytes: Buffer): string {
  return bytes.toString('latin1', 0, bytes.indexOf(0));
}

export function cephError(result: number, what: string): StackError {
  const code = codeOfErrno(-result);
  return new StackError(code, `${what}: ${ERRNO[code][0] === -result ? ERRNO[code][1] : getSystemErrorName(result)}`);
}

async function loadLibrary(): Promise<RbdCalls> {
  if (!rbdCalls) throw new StackError('ENOTSUP', 'Ceph needs the native addon; "dmstack doctor" says how to get it');
  const result = await rbdCalls.rbdLoad();
  if (result === 0) return rbdCalls;
  const cause = result === -constants.errno.ENOENT ? 'is not installed' : 'is older than Ceph 16';
  throw new StackError('ENOTSUP', `librbd.so.1 ${cause}; install the package librbd1, and restart the daemon`);
}

function whyNotOpen({ user, conf, pool, image, snapshot }: ImageName, step: number, result: number): StackError {
  const { code, message } = cephError(result, 'Ceph refuses');
  if (step === CONFIGURING)
    return invalid(`${cephError(result, `cannot read ${conf || 'ceph.conf'}`).message}; name it with ?conf=FILE`);
  if (step === CONNECTING && code === 'ETIMEDOUT') return new StackError(code, 'no monitor of the cluster answers');
  if (step === CONNECTING || code === 'EPERM' || code === 'EACCES')
    return new StackError('EACCES', `${message}; check mon_host, and the keyring and the caps of client.${user}`);
  if (code !== 'ENOENT') return new StackError(code, message);
  if (step === OPENING_POOL) return new StackError(code, `there is no pool "${pool}"; "ceph osd pool ls" lists them`);
  return new StackError(code, `there is no image "${image}${snapshot && `@${snapshot}`}"; "rbd ls -l" lists them`);
}

/** Resolves with its size. */
async function examine(calls: RbdCalls, handle: number, { pool, namespace, image }: ImageName): Promise<number> {
  const listed = Buffer.alloc(SETTINGS_BYTES);
  const length = await calls.rbdSettings(handle, listed);
  if (length < 0) throw cephError(length, 'cannot read its settings');
  requireSafeSettings(listed.toString('utf8', 0, length), [pool, namespace, image].filter(Boolean).join('/'));
  const size = await calls.rbdSize(handle);
  if (size < 0) throw cephError(size, 'cannot learn its size');
  return size;
}

export async function openImage(name: ImageName, timeoutMs: number): Promise<Image> {
  const calls = await loadLibrary();
  const settings = { ...SETTINGS, client_mount_timeout: String(Math.ceil(timeoutMs / 1000)) };
  const answer = Buffer.alloc(TEXT_BYTES);
  const handle = await calls.rbdOpen(
    strings(name.user, name.conf, name.pool, name.namespace, name.image, name.snapshot),
    strings(...[DEFAULTS, settings].flatMap((list) => [...Object.entries(list).flat(), ''])),
    answer,
  );
  if (handle < 0) throw whyNotOpen(name, answer[0]!, handle);
  const size = await examine(calls, handle, name).catch(async (error: unknown) => {
    await calls.rbdClose(handle);
    throw error;
  });
  const [fsid = '', poolId = '', id = '', features = '', readOnly, snapshot, parent, address = ''] =
    textOf(answer).split(' ');
  return {
    calls,
    handle,
    size,
    fsid,
    poolId,
    id,
    hasLock: (BigInt(features) & EXCLUSIVE_LOCK) !== 0n,
    readOnly: readOnly === '1',
    snapshotId: name.snapshot ? snapshot : undefined,
    hasParent: parent === '1',
    address,
  };
}
