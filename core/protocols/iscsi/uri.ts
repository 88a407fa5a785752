import { readFile, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { at, invalid } from '../../runtime/errors.js';
import { hostLabel } from '../initiator/host-name.js';
import { MAX_LUN } from '../scsi/index.js';
import { type Binding, BINDING_PARAMETERS, parseBinding } from '../wire/binding.js';

export const DEFAULT_PORT = 3260;
export const ISCSI_PARAMETERS = [
  'initiator',
  'secrets',
  'target_user',
  'target_password',
  'header_digest',
  'data_digest',
  ...BINDING_PARAMETERS,
];
const SECRET_KEYS = ['user', 'password', 'target_user', 'target_password'] as const;
const MAX_SECRETS_BYTES = 64 * 1024;

export type Secrets = Partial<Record<(typeof SECRET_KEYS)[number], string>>;

export interface Portal {
  host: string;
  port: number;
}

export interface LoginOptions extends Portal {
  binding: Binding;
  initiator: string;
  /** Undefined for a discovery session. */
  target: string | undefined;
  /** The digests that we offer, best first. */
  headerDigests: string;
  dataDigests: string;
  /** Read anew for each login, so that a secret can be changed without a restart. */
  secrets(): Promise<Secrets>;
}

async function readSecrets(file: string): Promise<Secrets> {
  const fail = (error: unknown): Promise<never> => Promise.reject(at(file, error));
  const status = await stat(file).catch(fail);
  if (!status.isFile() || status.size > MAX_SECRETS_BYTES)
    throw invalid(`${file}: not a file of secrets, which has at most 64 KiB`);
  const secrets: Secrets = {};
  for (const [index, line] of (await readFile(file, 'utf8').catch(fail)).split(/\r\n|\r|\n/).entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [, written, value] = /^\s*(\w+)\s*=\s*(.*?)\s*$/.exec(line) ?? [];
    const key = SECRET_KEYS.find((known) => known === written?.toLowerCase());
    if (!key) throw invalid(`${file}:${index + 1}: write KEY = VALUE in UTF-8, with one of ${SECRET_KEYS.join(', ')}`);
    secrets[key] = value;
  }
  return secrets;
}

/** `path` is `/IQN/LUN`, or empty for discovery. */
export function parseIscsiUri(
  url: URL,
  path: string,
  query: ReadonlyMap<string, string>,
  folder: string,
): LoginOptions & { lun: number } {
  const [, target, lun = '0'] = /^\/([^/\s]{1,223})\/(\d{1,15})$/.exec(path) ?? [];
  if (url.hostname === '' || (!target && path.length > 1) || Number(lun) > MAX_LUN) {
    throw invalid(`not an iSCSI disk; write iscsi://HOST[:PORT]/IQN/LUN, with a LUN up to ${MAX_LUN}`);
  }
  const digests = (name: string): string => {
    const offer = { crc32c: 'CRC32C', none: 'None', either: 'None,CRC32C' }[query.get(name) ?? 'either'];
    if (typeof offer !== 'string') throw invalid(`${name} has an unknown value; use crc32c or none`);
    return offer;
  };
  const [user, password] = [url.username, url.password].map((text) => decodeURIComponent(text) || undefined);
  const inline = {
    user,
    password,
    target_user: query.get('target_user'),
    target_password: query.get('target_password'),
  };
  const file = query.get('secrets');
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || DEFAULT_PORT),
    binding: parseBinding(query),
    initiator: query.get('initiator') ?? defaultInitiator(),
    target,
    lun: Number(lun),
    headerDigests: digests('header_digest'),
    dataDigests: digests('data_digest'),
    secrets: async () => ({ ...inline, ...(file && (await readSecrets(resolve(folder, file)))) }),
  };
}

export function defaultInitiator(): string {
  return `iqn.2026-01.invalid.dmstack:${hostLabel()}`;
}
