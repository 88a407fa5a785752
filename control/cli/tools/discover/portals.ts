// Asks an array for its ports, in the protocol that its address names.
import type { FoundDisk } from '../../../../core/protocols/initiator/connection.js';
import { discoverDisks, discoverTargets } from '../../../../core/protocols/iscsi/index.js';
import { discoverNamespaces, discoverSubsystems, lacks } from '../../../../core/protocols/nvme/index.js';
import { systemClock } from '../../../../core/runtime/environment.js';
import { at, invalid } from '../../../../core/runtime/errors.js';
import { DEFAULT_TIMEOUT_MS, iscsiLoginFor, nvmeLoginFor, withoutSecrets } from '../../../../core/transports/index.js';

const TIMING = { clock: systemClock, timeoutMs: () => DEFAULT_TIMEOUT_MS };

/** Tells `onFailure` of each disk that cannot be used. */
type Lister = (onFailure: (lun: number, error: unknown) => void) => Promise<FoundDisk[]>;

function uriOf(scheme: string, { host, port }: { host: string; port: number }, name: string): string {
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}/${encodeURIComponent(name).replaceAll('%3A', ':')}`;
}

async function iscsiPortals(uri: string, refuse: (error: unknown) => never): Promise<[string, Lister][]> {
  const login = iscsiLoginFor(uri, process.cwd());
  return (await discoverTargets(login, TIMING).catch(refuse)).flatMap(({ name, portals }) =>
    portals.map((portal): [string, Lister] => [
      uriOf('iscsi', portal, name),
      (onFailure) => discoverDisks({ ...login, ...portal, target: name }, TIMING, onFailure),
    ]),
  );
}

async function nvmePortals(uri: string, refuse: (error: unknown) => never): Promise<[string, Lister][]> {
  const login = nvmeLoginFor(uri);
  return (await discoverSubsystems(login, TIMING).catch(refuse)).map(({ name, host, port, needsTls, isReferral }) => [
    uriOf('nvme+tcp', { host, port }, name),
    async (onFailure) => {
      if (isReferral) throw invalid('it is another discovery controller; give its host and port too');
      if (needsTls) throw lacks('TLS');
      return discoverNamespaces({ ...login, host, port, subsystem: name }, TIMING, onFailure);
    },
  ]);
}

/** Every target and port that the host names, by its URI without a disk. */
export async function portalsOf(host: string): Promise<[string, { list: Lister; parameters: string }][]> {
  const isNvme = /^nvme\+(tcp|tls)[+\w]*:\/\//.test(host);
  const uri = isNvme ? host : host.replace(/^(?!iscsi:\/\/)/, 'iscsi://');
  const portals = await (isNvme ? nvmePortals : iscsiPortals)(uri, (error) => {
    throw at(withoutSecrets(uri), error);
  });
  const parameters = /\?.+/.exec(withoutSecrets(uri))?.[0] ?? '';
  return portals.map(([address, list]) => [address, { list, parameters }]);
}
