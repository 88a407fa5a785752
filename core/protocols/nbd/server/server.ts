import type { Socket } from 'node:net';
import { clientsAmong, describeClients } from '../../../runtime/client.js';
import { awake, type Environment, prefixed } from '../../../runtime/environment.js';
import { StackError } from '../../../runtime/errors.js';
import type { Conversation, Progress } from '../../wire/conversation.js';
import type { FramedSocket } from '../../wire/framed-socket.js';
import { FramedServer } from '../../wire/wire-server.js';
import type { ServerTls, TlsHandshake } from '../codec/tls.js';
import type { Exports } from './exports.js';
import { type Agreement, type Negotiation, ServerHandshake } from './handshake.js';
import type { Cursor } from './pieces.js';
import { hasGone, Session } from './session.js';

const HANDSHAKE_TIMEOUT_MS = 30_000;

interface Transmission {
  token: unknown;
  terms: Omit<Agreement, 'opened'>;
  cursor: Cursor | undefined;
}

/** What crosses a restart. A client that has neither has yet to be greeted. */
interface NbdState {
  negotiation?: Negotiation;
  transmission?: Transmission;
}

export interface NbdServer extends FramedServer<NbdState> {
  /** Drops the clients that are revoked now, or lack the TLS or the certificate that is now asked for. */
  reviewClients(): void;
}

function overTls({ peer }: FramedSocket): Progress<NbdState> {
  return { unanswered: [], obstacle: `the NBD client ${describeClients(clientsAmong([peer]))} uses TLS` };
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

  async function negotiate(
    conversation: Conversation<NbdState>,
    resumed?: Negotiation,
  ): Promise<Agreement | undefined> {
    const { wire } = conversation;
    const timer = awake(environment.clock).after(HANDSHAKE_TIMEOUT_MS, () =>
      wire.destroy(new StackError('EPROTO', 'handshake timed out')),
    );
    const certificates = tls?.();
    let secure: Socket | undefined;
    const upgrade: TlsHandshake | undefined =
      certificates &&
      (async (plain) => {
        conversation.progress = () => overTls(wire);
        return (secure = await certificates(plain));
      });
    const handshake = new ServerHandshake(wire, exports, upgrade, resumed);
    conversation.progress = () => ({ state: { negotiation: handshake.settled }, unanswered: handshake.unanswered });
    const agreement = await handshake.run().finally(() => timer.cancel());
    if (!agreement) return undefined;
    clients.set(wire, secure);
    if (tls?.() !== certificates) review(wire);
    return agreement;
  }

  /** It does not wait for other clients' devices, as a new client does. */
  async function reopen(wire: FramedSocket, { token, terms }: Transmission): Promise<Agreement> {
    const opened = await exports.reopen?.(token, wire.peer, () => hasGone(wire));
    if (!opened) throw new StackError('ENXIO', 'its device is not back');
    clients.set(wire, undefined);
    review(wire);
    wire.release();
    return { ...terms, opened };
  }

  async function serve(conversation: Conversation<NbdState>): Promise<void> {
    const { wire, resumed: { negotiation, transmission } = {} } = conversation;
    if (exports.refresh) await exports.refresh();
    const agreement = await (transmission ? reopen(wire, transmission) : negotiate(conversation, negotiation));
    if (!agreement) return;
    const { opened, ...terms } = agreement;
    const session = new Session(wire, agreement, environment, transmission?.cursor);
    conversation.progress = () => {
      if (clients.get(wire)) return overTls(wire);
      const { state: cursor, ...progress } = session.progress();
      return { ...progress, state: { transmission: { token: opened.token?.(), terms, cursor } } };
    };
    const violation = await session.run();
    clients.delete(wire);
    opened.close();
    if (violation) throw violation;
  }

  return Object.assign(new FramedServer(serve, log), { reviewClients: () => [...clients.keys()].forEach(review) });
}
