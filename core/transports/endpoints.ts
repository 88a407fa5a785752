import { resolve } from 'node:path';
import type { Endpoint } from '../protocols/initiator/connection.js';
import { ISCSI_PARAMETERS, iscsiEndpoint, parseIscsiUri } from '../protocols/iscsi/index.js';
import { clientTls, DEFAULT_PORT, nbdEndpoint } from '../protocols/nbd/index.js';
import { NVME_PARAMETERS, nvmeEndpoint, parseNvmeUri, refuseNvmeSecurity } from '../protocols/nvme/index.js';
import { parseRbdUri, RBD_PARAMETERS, rbdEndpoint } from '../protocols/rbd/index.js';
import { BINDING_PARAMETERS, parseBinding } from '../protocols/wire/binding.js';
import { at, invalid } from '../runtime/errors.js';
import { OpenFiles } from './file/open-files.js';
import { isUri, parseUri, URI_FORMS, withoutSecrets } from './uri.js';

export const MAX_SOCKET_PATH_BYTES = 107;

function requireKnownParameters(label: string, query: ReadonlyMap<string, string>, known: readonly string[]): void {
  const unknown = [...query.keys()].find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw invalid(
      `${label.split('?', 1)[0]}: the parameter "${unknown}" is not supported; use ${known.join(', ') || 'none'}`,
    );
}

function placed<T>(uri: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw at(withoutSecrets(uri), error);
  }
}

export function iscsiLoginFor(uri: string, folder: string): ReturnType<typeof parseIscsiUri> {
  const { url, path, query } = parseUri(uri);
  requireKnownParameters(withoutSecrets(uri), query, ISCSI_PARAMETERS);
  return placed(uri, () => parseIscsiUri(url, path, query, folder));
}

export function nvmeLoginFor(uri: string): ReturnType<typeof parseNvmeUri> {
  const { url, path, query } = parseUri(uri);
  placed(uri, () => refuseNvmeSecurity(url, query));
  requireKnownParameters(withoutSecrets(uri), query, NVME_PARAMETERS);
  return placed(uri, () => parseNvmeUri(url, path, query));
}

/** Understands a URI or a file name. Relative names start at `folder`. */
export function endpointFor(text: string, folder: string, files = new OpenFiles()): Endpoint {
  if (!isUri(text)) return files.endpoint(resolve(folder, text));
  const { url, path, query } = parseUri(text);
  const label = withoutSecrets(text);
  const allowOnly = (...known: string[]): void => requireKnownParameters(label, query, known);
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const tlsParameters = url.protocol.startsWith('nbds') ? ['tls-certificates', 'tls-hostname'] : [];
  const certificates = query.get('tls-certificates');
  const tls =
    tlsParameters.length > 0
      ? clientTls(certificates && resolve(folder, certificates), query.get('tls-hostname') || host || 'localhost')
      : undefined;
  switch (url.protocol) {
    case 'file:':
      allowOnly();
      if (host !== '') throw invalid(`${label}: a file URI has no host; write file:///ABSOLUTE/NAME`);
      return files.endpoint(path);
    case 'iscsi:': {
      const login = iscsiLoginFor(text, folder);
      if (!login.target) throw invalid(`${label}: names no disk; add /IQN/LUN, which "dmstack discover" lists`);
      return iscsiEndpoint(label, login, login.lun);
    }
    case 'nvme+tcp:':
    case 'nvme+tls:':
    case 'nvme+tcp+tls:': {
      const login = nvmeLoginFor(text);
      if (!login.subsystem) throw invalid(`${label}: names no disk; add /NQN/NSID, which "dmstack discover" lists`);
      return nvmeEndpoint(label, login, login.nsid);
    }
    case 'rbd:':
      allowOnly(...RBD_PARAMETERS);
      return placed(text, () => rbdEndpoint(label, parseRbdUri(url, path, query, folder)));
    case 'nbd:':
    case 'nbds:':
      allowOnly(...tlsParameters, ...BINDING_PARAMETERS);
      return nbdEndpoint(
        label,
        {
          host: host || 'localhost',
          port: Number(url.port || DEFAULT_PORT),
          ...placed(text, () => parseBinding(query)),
        },
        path.slice(1),
        tls,
      );
    case 'nbd+unix:':
    case 'nbds+unix:': {
      allowOnly('socket', ...tlsParameters);
      if (!query.get('socket')) throw invalid(`${label}: names no socket; add ?socket=FILE`);
      const socket = resolve(folder, query.get('socket')!);
      if (Buffer.byteLength(socket) > MAX_SOCKET_PATH_BYTES) {
        throw invalid(`${label}: a socket's name may have ${MAX_SOCKET_PATH_BYTES} bytes; use a shorter one`);
      }
      return nbdEndpoint(label, { path: socket }, path.slice(1), tls);
    }
    default:
      throw invalid(`${label}: "${url.protocol.slice(0, -1)}" URIs are not supported; write ${URI_FORMS}`);
  }
}
