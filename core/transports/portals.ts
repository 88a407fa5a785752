// From the address of an array to its ports, and to the URIs of their disks.
import type { ConnectOptions } from '../protocols/initiator/connection.js';
import type { NamedPort, PortSession, Timing } from '../protocols/initiator/discovery.js';
import { discoverTargets, openTarget } from '../protocols/iscsi/index.js';
import { discoverSubsystems, openSubsystem } from '../protocols/nvme/index.js';
import { BINDING_PARAMETERS, bindingText, parseBinding } from '../protocols/wire/binding.js';
import { at, invalid } from '../runtime/errors.js';
import { iscsiLoginFor, nvmeLoginFor } from './endpoints.js';
import { isUri, parseUri, withoutSecrets } from './uri.js';

/** An address at which an array names its ports, with the credentials and the parameters to use there. */
export interface Portal {
  readonly scheme: 'iscsi' | 'nvme+tcp';
  readonly host: string;
  readonly port: number;
  /** Its parameters `source` and `interface`. */
  readonly binding: string;
  /** As it was given, with its secrets. */
  readonly uri: string;
  /** Set if the URI goes on to name one disk. */
  readonly namesDisk: boolean;
  listPorts(timing: Timing): Promise<NamedPort[]>;
  openPort(port: NamedPort, options: ConnectOptions): Promise<PortSession>;
}

/** A port, and the portal whose credentials and binding reach it. */
export interface Route {
  port: NamedPort;
  portal: Portal;
}

function withQuery(text: string, query: string): string {
  return query === '' ? text : `${text}?${query}`;
}

function authorityOf({ host, port }: Pick<NamedPort, 'host' | 'port'>): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

function pathOf({ target }: NamedPort): string {
  return encodeURIComponent(target).replaceAll('%3A', ':');
}

/** It holds no secret, and is the same for each spelling of the portal. */
export function nameOfPortal(portal: Portal): string {
  return withQuery(`${portal.scheme}://${authorityOf(portal)}`, portal.binding);
}

export function nameOfRoute({ port, portal }: Route): string {
  return withQuery(`${portal.scheme}://${authorityOf(port)}/${pathOf(port)}`, portal.binding);
}

/** A disk's URI without the secrets and parameters that leave it the same path: its port with the binding, and its LUN. */
export function splitDiskUri(uri: string): { route: string; lun: string } {
  const [address = '', query = ''] = withoutSecrets(uri).split('?');
  const binding = query.split('&').filter((parameter) => BINDING_PARAMETERS.includes(parameter.split('=', 1)[0]!));
  const end = address.lastIndexOf('/');
  return { route: withQuery(address.slice(0, end), binding.sort().join('&')), lun: address.slice(end + 1) };
}

/** With the portal's secrets. */
export function uriOfDisk({ port, portal }: Route, lun: number): string {
  const [, credentials = '', query = ''] = /^[^/]*\/\/([^/?]*@)?[^?]*\??(.*)$/s.exec(portal.uri)!;
  return withQuery(`${portal.scheme}://${credentials}${authorityOf(port)}/${pathOf(port)}/${lun}`, query);
}

/** `text` is `[USER:SECRET@]HOST[:PORT][?PARAMETERS]`, or a URI. Relative file names start at `folder`. */
export function portalFor(text: string, folder: string): Portal {
  // iscsiadm prints the portal's group after a comma.
  const uri = (isUri(text) ? text : `iscsi://${text}`).replace(/^([^?]*?),\d*(?=\?|$)/, '$1');
  const shown = withoutSecrets(uri);
  const isNvme = /^nvme\+/i.test(uri);
  if (!isNvme && !/^iscsi:/i.test(uri))
    throw invalid(`${shown}: not a portal; write HOST[:PORT] for iSCSI, or nvme+tcp://HOST[:PORT]`);
  // What follows a port may have been taken for a secret, and left out.
  if (/^[^?]*,/.test(shown) || /^[^?@]*,[^@]*$/.test(uri))
    throw invalid(`${shown}: not one address; put spaces between portals`);
  if (!uri.includes('@') && !URL.canParse(uri))
    throw invalid(
      `${shown}: not an address; write HOST[:PORT], with a port up to 65535 and an IPv6 address in brackets`,
    );
  const { url, path, query } = parseUri(uri);
  if (isNvme && !/^nvme\+(tcp|tls)/.test(url.protocol))
    throw invalid(`${shown}: only TCP is supported; write nvme+tcp://`);
  const refuse = (error: unknown): Promise<never> => Promise.reject(at(shown, error));
  const placeOf = ({
    host,
    port,
  }: Pick<Portal, 'host' | 'port'>): Omit<Portal, 'scheme' | 'listPorts' | 'openPort'> => ({
    host: host.toLowerCase(),
    port,
    binding: bindingText(parseBinding(query)),
    uri,
    namesDisk: path.length > 1,
  });
  if (isNvme) {
    const login = nvmeLoginFor(uri);
    return {
      scheme: 'nvme+tcp',
      ...placeOf(login),
      listPorts: (timing) => discoverSubsystems(login, timing).catch(refuse),
      openPort: ({ host, port, target }, options) =>
        openSubsystem({ ...login, host, port, subsystem: target }, options),
    };
  }
  const login = iscsiLoginFor(uri, folder);
  return {
    scheme: 'iscsi',
    ...placeOf(login),
    listPorts: (timing) => discoverTargets(login, timing).catch(refuse),
    openPort: ({ host, port, target }, options) => openTarget({ ...login, host, port, target }, options),
  };
}

/**
 * Most arrays name all their ports at each portal. A port that is a portal itself is reached only in that portal's way, so
 * that two portals on two NICs give two routes, and not four.
 */
function portalsFor(port: NamedPort, namers: Portal[], all: readonly Portal[]): Portal[] {
  const onItsHost = all.filter(({ scheme, host }) => scheme === namers[0]!.scheme && host === port.host.toLowerCase());
  const choices = [
    onItsHost.filter((portal) => portal.port === port.port),
    onItsHost.filter((portal) => namers.includes(portal)),
    onItsHost,
    namers,
  ];
  return choices.find((portals) => portals.length > 0)!;
}

/** Every route to the ports that the portals have named, once each. The portals' own ports come first, in their order. */
export function routesTo(named: ReadonlyMap<Portal, readonly NamedPort[]>): Route[] {
  const ports = new Map<string, { port: NamedPort; namers: Portal[] }>();
  for (const [portal, list] of named)
    for (const port of list) {
      const key = `${portal.scheme} ${authorityOf(port)} ${port.target}`;
      ports.set(key, { port, namers: [...(ports.get(key)?.namers ?? []), portal] });
    }
  const all = [...named.keys()];
  const routes = new Map<string, Route>();
  for (const { port, namers } of ports.values())
    for (const portal of portalsFor(port, namers, all))
      if (!routes.has(nameOfRoute({ port, portal }))) routes.set(nameOfRoute({ port, portal }), { port, portal });
  const rankOf = ({ port, portal }: Route): number =>
    authorityOf(port) === authorityOf(portal) ? all.indexOf(portal) : all.length;
  return [...routes.values()].sort((one, other) => rankOf(one) - rankOf(other));
}
