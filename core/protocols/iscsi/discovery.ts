import { MiB } from '../../block/block-device.js';
import { attempt } from '../../runtime/async.js';
import { codeOf, invalid } from '../../runtime/errors.js';
import type { ConnectOptions } from '../initiator/connection.js';
import { type NamedPort, type PortSession, reachableHost, type Timing } from '../initiator/discovery.js';
import { inquire, listLuns, LogicalUnit, lunBytes, lunForUri, ScsiDisk } from '../scsi/index.js';
import { openSession, withLogin } from './endpoint.js';
import { newSessionId, parsePortal } from './login.js';
import {
  decodeKeys,
  encodeKeys,
  Field,
  FINAL,
  newHeader,
  NO_TAG,
  notIscsi,
  Opcode,
  opcodeOf,
  type PduLink,
} from './pdu.js';
import type { LoginOptions } from './uri.js';

const MAX_LIST_BYTES = 4 * MiB;

async function sendTargets(link: PduLink): Promise<[string, string][]> {
  let text = Buffer.alloc(0);
  for (
    let transferTag = NO_TAG, keys = encodeKeys({ SendTargets: 'All' });
    text.length < MAX_LIST_BYTES;
    keys = Buffer.alloc(0)
  ) {
    const request = newHeader(Opcode.TEXT, FINAL, 1);
    request.writeUInt32BE(transferTag, Field.TRANSFER_TAG);
    const { header, data } = await link.exchange(request, keys);
    if (opcodeOf(header) !== Opcode.TEXT_RESPONSE) break;
    text = Buffer.concat([text, data]);
    if (header[1]! & FINAL) return decodeKeys(text);
    if (data.length === 0) break;
    transferTag = header.readUInt32BE(Field.TRANSFER_TAG);
  }
  throw notIscsi('no list of targets, or one over 4 MiB');
}

function portAt(address: string, target: string, login: LoginOptions): NamedPort {
  const portal = attempt(() => parsePortal(address));
  if (portal) return { target, host: reachableHost(portal.host, login.host), port: portal.port };
  return {
    target,
    host: login.host,
    port: 0,
    obstacle: invalid('the array gives an address for it that is not valid'),
  };
}

export async function discoverTargets(login: LoginOptions, timing: Timing): Promise<NamedPort[]> {
  const keys = await withLogin({ ...login, target: undefined }, newSessionId(), timing, ({ link }) =>
    sendTargets(link).finally(() => link.wire.destroy()),
  );
  const targets: { target: string; addresses: string[] }[] = [];
  for (const [key, value] of keys) {
    if (key === 'TargetName') targets.push({ target: value, addresses: [] });
    else if (key === 'TargetAddress') targets.at(-1)?.addresses.push(value);
  }
  return targets.flatMap(({ target, addresses }) =>
    addresses.length > 0
      ? addresses.map((address) => portAt(address, target, login))
      : { target, host: login.host, port: login.port },
  );
}

export async function openTarget(login: LoginOptions, options: ConnectOptions): Promise<PortSession> {
  const session = await openSession(login, newSessionId(), options);
  let spellings = new Map<number, number>();
  const unitOf = (lun: number): LogicalUnit => new LogicalUnit(session, lunBytes(spellings.get(lun) ?? lun), options);
  // Each unit takes the session's events for its own.
  const listen = (): void => {
    session.onSense = () => options.onNotice?.('identity', 'the target reports a change');
  };
  return {
    async list() {
      const listed = await listLuns(session, options).finally(listen);
      spellings = new Map(listed.map((spelled) => [lunForUri(spelled, listed), spelled]));
      return [...spellings.keys()];
    },
    identify: (lun) =>
      inquire(unitOf(lun))
        .then(
          ({ identity }) => ({ ...identity, nodeName: login.target! }),
          (error: Error) => (codeOf(error) === 'ENODEV' ? undefined : Promise.reject(error)),
        )
        .finally(listen),
    sizeOf: async (lun) => (await ScsiDisk.open(unitOf(lun), login.target!).finally(listen)).size,
    close: () => session.close(),
  };
}
