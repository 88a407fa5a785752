import { resolve } from 'node:path';
import { Handle } from '../../../../core/block/handle.js';
import { createNbdServer, type Exports, type OpenExport, serverTls } from '../../../../core/protocols/nbd/index.js';
import { coalesced } from '../../../../core/runtime/async.js';
import { systemEnvironment } from '../../../../core/runtime/environment.js';
import { invalid, messageOf } from '../../../../core/runtime/errors.js';
import { FileDevice } from '../../../../core/transports/index.js';
import { permittedAddress } from '../../../system/host/exposure.js';
import { nbdUri } from '../../../system/site/folder.js';
import { clearStaleSocket } from '../../../system/site/folder-lock.js';
import { type Command, parseOptions, print, stopSignal, wantsHelp } from '../../terminal/io.js';
import { listenOption, PROTECTION_HELP, protectionOf, TCP_OPTIONS } from '../../terminal/listen-option.js';
import { StderrLogger } from '../../../system/text/logger.js';

const USAGE = `Usage: dmstack gateway FILE [--socket PATH | --listen [HOST:]PORT] [--name NAME] [--read-only]

Serves an image or block device over NBD. Several gateways may serve one file: each is a path to it.
A file that QEMU or a daemon writes is refused, and they are kept out in turn.
Prints the URI, then "ready". SIGHUP reads the certificates again, and drops the clients that are revoked.

  --socket PATH           A Unix socket for its owner alone. The default is FILE.sock.
  --listen [HOST:]PORT    TCP. HOST is 127.0.0.1 unless given.
${PROTECTION_HELP}
  --name NAME             Answer to this export name only.
  --read-only             Refuse writes.
  --drop-writes           Acknowledge writes and lose them, to prove that a verifier notices.
  --until-eof             Stop when standard input ends, as it does when a parent dies.

Example: dmstack gateway disk.img --socket a.sock
`;

const OPTIONS = {
  socket: { type: 'string' },
  ...TCP_OPTIONS,
  name: { type: 'string' },
  'read-only': { type: 'boolean' },
  'drop-writes': { type: 'boolean' },
  'until-eof': { type: 'boolean' },
} as const;

export const run: Command = async (args) => {
  if (wantsHelp(args, USAGE)) return;
  const { values, positionals } = parseOptions(args, OPTIONS, USAGE, [1, 1]);
  if (values.socket && values.listen) throw invalid('give --socket or --listen, not both');
  const stopped = stopSignal();
  const { name = '' } = values;
  const listen = listenOption(values.listen);
  const { tls_certificates: certificates, allow_plaintext: allowed } = protectionOf(values);
  let tls = certificates === undefined ? undefined : await serverTls(certificates, true);
  const wanted = listen
    ? await permittedAddress(listen, Boolean(tls ?? allowed), 'add --tls-certificates DIR, or --allow-plaintext')
    : { path: resolve(values.socket ?? `${positionals[0]}.sock`) };
  if ('path' in wanted) await clearStaleSocket(wanted.path);
  const device = await FileDevice.open(positionals[0]!, { readOnly: values['read-only'], lock: 'gateway' });
  if (values['drop-writes']) device.write = () => Promise.resolve();
  const heard = { count: 0 };
  const open = (): OpenExport => {
    const handle = new Handle(device, 'once', heard);
    return { device, handle, close: () => handle.close() };
  };
  const exports: Exports = {
    names: () => [name],
    refresh: device.refresh,
    open: (asked) => (values.name === undefined || asked === name ? open() : undefined),
  };
  const log = new StderrLogger();
  const server = createNbdServer(exports, systemEnvironment(log), () => tls);
  const reread = coalesced(async () => {
    tls = await serverTls(certificates!, true);
    server.reviewClients();
    log.info('read the certificates again');
  });
  if (tls)
    process.on('SIGHUP', () => {
      reread().catch((error: unknown) => log.warn(`the earlier certificates stay in use: ${messageOf(error)}`));
    });
  try {
    process.umask(0o077);
    const address = await server.listen(wanted);
    const host = 'host' in address && (address.host.includes(':') ? `[${address.host}]` : address.host);
    const uri =
      'path' in address ? nbdUri(address.path, name) : `nbd://${host}:${address.port}/${encodeURIComponent(name)}`;
    print(`${tls ? uri.replace('nbd', 'nbds') : uri}\nready\n`);
    await Promise.race([
      stopped,
      new Promise((done) => values['until-eof'] && process.stdin.on('close', done).resume()),
    ]);
  } finally {
    if (values['until-eof']) process.stdin.destroy();
    await server.close();
    await device.close();
  }
};
