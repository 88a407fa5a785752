import { attempt } from '../runtime/async.js';
import { isUri, parseUri } from './uri.js';

/** What the paths that fail together have in common: the server's address, and the NIC that they are bound to. A file has none. */
export function portalOf(uri: string): string | undefined {
  const parsed = isUri(uri) ? attempt(() => parseUri(uri)) : undefined;
  if (!parsed || parsed.url.protocol === 'rbd:') return undefined;
  const { url, query } = parsed;
  const server = query.get('socket') ?? url.host.toLowerCase();
  const nic = query.get('interface') ?? query.get('source');
  if (!server) return undefined;
  return nic ? `${server} via ${nic}` : server;
}
