// Ties a TCP connection to one of the host's addresses or network interfaces.
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { constants } from 'node:os';
import { ENOTSUP } from '../../runtime/disk-calls.js';
import { invalid, StackError } from '../../runtime/errors.js';
import { native } from '../../runtime/native.js';

export const BINDING_PARAMETERS = ['source', 'interface'];

export interface Binding {
  source?: string | undefined;
  interface?: string | undefined;
}

export interface BoundAddress extends Binding {
  host: string;
  port: number;
}

export function parseBinding(query: ReadonlyMap<string, string>): Binding {
  const source = query.get('source')?.replace(/^\[(.*)\]$/, '$1');
  const name = query.get('interface');
  if (query.has('source') && !isIP(source ?? ''))
    throw invalid('source is not an IP address; write one of this host, or name a NIC with interface=NAME');
  if (query.has('interface') && !/^[!-.0-9;-~]{1,15}$/.test(name ?? ''))
    throw invalid('interface is not the name of a network interface; "ip link" lists them');
  return { source, interface: name };
}

/** As the parameters of a URI. It is empty if nothing is bound. */
export function bindingText({ source, interface: name }: Binding): string {
  return [source && `source=${source}`, name && `interface=${name}`].filter(Boolean).join('&');
}

function refusalOf(errno: number, name: string): string {
  if (errno === constants.errno.ENODEV) return `this host has no network interface ${name}`;
  if (errno === ENOTSUP) return 'interface= needs the native addon; use source=, or see "dmstack doctor"';
  const cause = errno === constants.errno.EPERM ? 'before Linux 5.7, that needs CAP_NET_RAW' : `error ${errno}`;
  return `cannot bind to the network interface ${name}: ${cause}`;
}

/** The address to connect to, in the family of the source. Node would try other families on a socket of its own. */
export async function resolveBound({ host, source }: BoundAddress): Promise<{ address: string; family: number }> {
  const family = source ? isIP(source) : 0;
  if (family !== 0 && ![0, family].includes(isIP(host)))
    throw new StackError('ENOTCONN', `the source ${source} is an IPv${family} address, and ${host} is not`);
  return lookup(host, { family });
}

/** The descriptor of a new socket whose packets use only that interface. */
export function socketOn(name: string, family: number): number {
  const fd = native.now.socketOn(family, Buffer.from(name));
  if (fd < 0) throw new StackError('ENOTCONN', refusalOf(-fd, name));
  return fd;
}

/** Node's own words for a source that is not ours would pass for a fault of the far side. */
export function explainBindError(error: Error, { source }: Binding): Error {
  const isOfBind = (error as NodeJS.ErrnoException).syscall === 'bind';
  return isOfBind ? new StackError('ENOTCONN', `this host has no address ${source} to connect from`) : error;
}
