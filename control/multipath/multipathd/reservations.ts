// What multipathd's commands and mpathpersist do to the registrations of a map.
import { Action, keyText, type ReservationRequest } from '../../../core/protocols/initiator/fencing.js';
import { ignore } from '../../../core/runtime/async.js';
import { invalid, StackError } from '../../../core/runtime/errors.js';
import { type MultipathMap, parseReservationKey, type ReservationKey } from '../monitor/index.js';
import type { Host } from './actions.js';

function requireNoVolume({ registration, label }: MultipathMap): void {
  if (registration.pinned)
    throw new StackError('EBUSY', `a volume holds ${label} with its key; remove the volume first`);
}

export function requireReservations({ paths, label }: MultipathMap): void {
  const other = paths.find(({ link }) => link.endpoint.protocol !== 'iscsi');
  if (other)
    throw new StackError('ENOTSUP', `${other.name} of ${label} is not an iSCSI path, so it has no reservations`);
}

export function showKey({ registration: { key } }: MultipathMap): string {
  return key ? `${keyText(key.key)}${key.persists ? ':aptpl' : ''}\n` : 'none\n';
}

async function storeKey({ monitor }: Host, map: MultipathMap, key: ReservationKey | undefined): Promise<void> {
  requireNoVolume(map);
  await monitor.maps.policy.prkeys.set(map.wwid, key);
}

/** Without `text`, it takes the key out. */
export async function setKey(host: Host, map: MultipathMap, text?: string): Promise<void> {
  const key = parseReservationKey(text?.replace(/^(0x)?/i, '0x') ?? '');
  if (text !== undefined && !key && !/^(0x)?0+$/i.test(text))
    throw invalid(
      `"${text}" is not a reservation key; write up to 16 hexadecimal digits, and :aptpl if it should persist`,
    );
  await storeKey(host, map, key);
}

/** Setting it registers the paths only if the disk lists the key. */
export function setStatus(map: MultipathMap, isSet: boolean): Promise<void> {
  return map.turn.run(async () => {
    requireNoVolume(map);
    if (isSet) await map.registration.spread();
    else map.registration.status = 'unset';
  });
}

async function register(host: Host, map: MultipathMap, request: ReservationRequest): Promise<void> {
  const { registration } = map;
  const { key = 0n, otherKey = 0n, persists = false } = request;
  const [first, ...others] = [registration.firstSession(), ...registration.sessions().slice(1)];
  const flags = registration.registering(otherKey, persists);
  await registration.register(first, {
    ...flags,
    action: request.action,
    key,
    onAllPorts: request.onAllPorts || flags.onAllPorts,
  });
  if (registration.isKeyInFile) await storeKey(host, map, otherKey ? { key: otherKey, persists } : undefined);
  if (otherKey !== 0n && otherKey === registration.key?.key) return registration.spread(first);
  registration.status = 'unset';
  await Promise.all(others.map((session) => registration.register(session, flags)));
}

/** Only the session that reserved can release. If that is gone, preempting our own key brings the reservation here. */
async function release({ registration }: MultipathMap, request: ReservationRequest): Promise<void> {
  const first = registration.firstSession();
  await first.send(request);
  registration.hold = 'unset';
  // Whether any of them has released it is asked next.
  for (const session of registration.sessions()) if (session !== first) await session.send(request).catch(ignore);
  const { held } = await first.reservation();
  if (!held || held.key !== request.key) return;
  await first.send({ ...request, action: Action.PREEMPT, otherKey: request.key });
  await first.send(request);
  await registration.spread(first);
}

export function reserveOut(host: Host, map: MultipathMap, request: ReservationRequest): Promise<void> {
  const { registration, label } = map;
  const { action, key = 0n, otherKey = 0n } = request;
  const registers = action === Action.REGISTER || action === Action.REGISTER_ANYWAY;
  return map.turn.run(async () => {
    requireNoVolume(map);
    const ours = registration.key?.key;
    const isExempt = registers && (registration.isKeyInFile || (action === Action.REGISTER_ANYWAY && otherKey === 0n));
    if (!isExempt && key !== ours && otherKey !== ours) {
      const cause = ours ? `has the key ${keyText(ours)}, which the command does not name` : 'has no key';
      throw new SyntaxError(`${label} ${cause}; set reservation_key in multipath.conf`);
    }
    if (registers) return register(host, map, request);
    if (action === Action.RELEASE) return release(map, request);
    const first = registration.firstSession();
    await first.send(request);
    if (action === Action.RESERVE) registration.hold = 'set';
    if (action === Action.CLEAR) registration.status = registration.hold = 'unset';
    else if (action !== Action.RESERVE && otherKey === key) await registration.spread(first);
  });
}
