import type { Socket } from 'node:net';
import { awake, type Environment, prefixed } from '../../../runtime/environment.js';
import { StackError } from '../../../runtime/errors.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { FramedServer } from '../../wire/wire-server.js';
import type { ServerTls, TlsHandshake } from '../codec/tls.js';
import type { Exports } from './exports.js';
import { ServerHandshake } from './handshake.js';
import { Session } from './session.js';

const HANDSHAKE_TIMEOUT_MS = 30_000;

export interface NbdServer extends FramedServer {
  /** Drops the clients that are revoked now, or lack the TLS or the certificate that is now asked for. */
  reviewClients(): void;
}

/** `tls` is asked for each client, so that certificates can be replaced. */
export function createNbdServer(
  exports: Exports,
  environment: Environment,
  tls?: () => ServerTls | undefined,
): NbdServer {
  const log = prefixed(environment.log, () => 'nbd');
  /** Those that are past the handshake, each with its secure socket. */
  const clients = new Map<FramedSocket, Socket | undefined>();

  function review(wire: FramedSocket): void {
    const objection = !wire.closed && tls?.()?.objectionTo(clients.get(wire));
    if (!objection) return;
    log.warn(`dropped a client: ${objection}`);
    wire.destroy();
  }

  async function serve(wire: FramedSocket): Promise<void> {
    if (exports.refresh) await exports.refresh();
    const timer = awake(environment.clock).after(HANDSHAKE_TIMEOUT_MS, () =>
      wire.destroy(new StackError('EPROTO', 'handshake timed out')),
    );
    const certificates = tls?.();
    let secure: Socket | undefined;
    const upgrade: TlsHandshake | undefined = certificates && (async (plain) => (secure = await certificates(plain)));
    const agreement = await new ServerHandshake(wire, exports, upgrade).run().finally(() => timer.cancel());
    if (!agreement) return;
    clients.set(wire, secure);
    if (tls?.() !== certificates) review(wire);
    const violation = await new Session(wire, agreement, environment).run();
    clients.delete(wire);
    agreement.opened.close();
    if (violation) throw violation;
  }

  return Object.assign(new FramedServer(serve, log), { reviewClients: () => [...clients.keys()].forEach(review) });
}
