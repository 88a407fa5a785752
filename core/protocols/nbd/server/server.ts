import { awake, type Environment, prefixed } from '../../../runtime/environment.js';
import { StackError } from '../../../runtime/errors.js';
import type { Wire } from '../../wire/wire.js';
import { WireServer } from '../../wire/wire-server.js';
import type { TlsHandshake } from '../codec/tls.js';
import type { Exports } from './exports.js';
import { ServerHandshake } from './handshake.js';
import { Session } from './session.js';

const HANDSHAKE_TIMEOUT_MS = 30_000;

/** `tls` is asked for each client, so that certificates can be replaced. */
export function createNbdServer(
  exports: Exports,
  { clock, log }: Environment,
  tls?: () => TlsHandshake | undefined,
): WireServer {
  async function serve(wire: Wire): Promise<void> {
    if (exports.refresh) await exports.refresh();
    const timer = awake(clock).after(HANDSHAKE_TIMEOUT_MS, () =>
      wire.destroy(new StackError('EPROTO', 'handshake timed out')),
    );
    const agreement = await new ServerHandshake(wire, exports, tls?.()).run().finally(() => timer.cancel());
    if (!agreement) return;
    const violation = await new Session(wire, agreement).run();
    agreement.opened.close();
    if (violation) throw violation;
  }
  return new WireServer(
    serve,
    prefixed(log, () => 'nbd'),
  );
}
