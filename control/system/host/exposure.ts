import { lookup } from 'node:dns/promises';
import { BlockList } from 'node:net';
import type { TcpAddress } from '../../../conf/stack-ini.js';
import { at, StackError } from '../../../core/runtime/errors.js';

/** Resolves the host, so that what was checked is what is listened on. */
export async function permittedAddress(
  { host, port }: TcpAddress,
  mayLeaveHost: boolean,
  fix: string,
): Promise<TcpAddress> {
  const { address, family } = await lookup(host).catch((error: unknown) =>
    Promise.reject(at(`cannot listen on ${host}`, error)),
  );
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  if (mayLeaveHost || loopback.check(address, family === 6 ? 'ipv6' : 'ipv4')) return { host: address, port };
  throw new StackError('EACCES', `${host}:${port} would be open to the whole network, without TLS; ${fix}`);
}
