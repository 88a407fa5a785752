import { createHash } from 'node:crypto';
import { invalid, StackError } from '../../runtime/errors.js';
import { hostLabel } from '../initiator/host-name.js';
import { BINDING_PARAMETERS, parseBinding } from '../wire/binding.js';
import { FramedSocket } from '../wire/framed-socket.js';
import type { Stream } from './pdu.js';

export const NVME_PARAMETERS = ['hostnqn', 'hostid', 'header_digest', 'data_digest', ...BINDING_PARAMETERS];
const DEFAULT_PORT = 4420;
const DISCOVERY_PORT = 8009;
const MAX_NQN_BYTES = 223;
const MAX_NAMESPACE = 0xfffffffe;
const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

export interface NvmeLogin {
  host: string;
  port: number;
  /** Undefined for a discovery controller. */
  subsystem: string | undefined;
  hostNqn: string;
  hostId: Buffer;
  headerDigest: boolean;
  dataDigest: boolean;
  dial(address: { host: string; port: number }): Stream;
}

export function lacks(feature: 'authentication' | 'TLS'): StackError {
  const name = feature === 'TLS' ? 'TLS' : 'authentication (DH-HMAC-CHAP)';
  return new StackError('ENOTSUP', `NVMe ${name} is not implemented; admit this host by its NQN alone`);
}

/** Names what a user of `nvme connect` may ask for, and we lack. */
export function refuseNvmeSecurity(url: URL, query: ReadonlyMap<string, string>): void {
  const names = [...query.keys()];
  if (url.username || url.password || names.some((name) => name.startsWith('dhchap'))) throw lacks('authentication');
  if (url.protocol.includes('tls') || names.some((name) => /^(tls|keyring|concat)/.test(name))) throw lacks('TLS');
}

function isNqn(text: string): boolean {
  return /^[^\s\p{C}]+$/u.test(text) && Buffer.byteLength(text) <= MAX_NQN_BYTES;
}

/** Arrays want one id for each NQN, so it follows from the NQN. */
function hostIdOf(hostNqn: string, given: string | undefined): Buffer {
  if (given !== undefined && UUID.exec(given)?.index !== 0)
    throw invalid('hostid is not a UUID; write one, or leave it out');
  const uuid = given ?? UUID.exec(hostNqn)?.[0];
  return uuid
    ? Buffer.from(uuid.replaceAll('-', ''), 'hex')
    : createHash('sha256').update(hostNqn).digest().subarray(0, 16);
}

/** `path` is `/NQN/NSID`, or empty for discovery. */
export function parseNvmeUri(url: URL, path: string, query: ReadonlyMap<string, string>): NvmeLogin & { nsid: number } {
  const [, subsystem, number] = /^\/(.+)\/(\d{1,10})$/.exec(path) ?? [];
  const nsid = Number(number ?? 0);
  const namesDisk = subsystem !== undefined && isNqn(subsystem) && nsid >= 1 && nsid <= MAX_NAMESPACE;
  if (url.hostname === '' || (path.length > 1 && !namesDisk))
    throw invalid('not an NVMe namespace; write nvme+tcp://HOST[:PORT]/NQN/NSID, where NSID counts from 1');
  const wants = (name: string): boolean => {
    const value = query.get(name) ?? 'none';
    if (value !== 'crc32c' && value !== 'none') throw invalid(`${name} has an unknown value; use crc32c or none`);
    return value === 'crc32c';
  };
  const hostNqn = query.get('hostnqn') ?? `nqn.2026-01.invalid.dmstack:${hostLabel()}`;
  if (!isNqn(hostNqn)) throw invalid(`hostnqn is not an NQN, which has no spaces and up to ${MAX_NQN_BYTES} bytes`);
  const binding = parseBinding(query);
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || (subsystem ? DEFAULT_PORT : DISCOVERY_PORT)),
    subsystem,
    nsid,
    hostNqn,
    hostId: hostIdOf(hostNqn, query.get('hostid')),
    headerDigest: wants('header_digest'),
    dataDigest: wants('data_digest'),
    dial: (address) => FramedSocket.connect({ ...address, ...binding }),
  };
}
