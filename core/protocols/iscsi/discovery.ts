import { MiB } from '../../block/block-device.js';
import { ignore } from '../../runtime/async.js';
import { codeOf } from '../../runtime/errors.js';
import type { ConnectOptions, FoundDisk } from '../initiator/connection.js';
import { listLuns, LogicalUnit, lunBytes, lunForUri, ScsiDisk } from '../scsi/index.js';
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
import type { LoginOptions, Portal } from './uri.js';

const MAX_LIST_BYTES = 4 * MiB;

type Timing = Pick<ConnectOptions, 'clock' | 'timeoutMs'>;

export interface FoundTarget {
  name: string;
  portals: Portal[];
}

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

export async function discoverTargets(login: LoginOptions, timing: Timing): Promise<FoundTarget[]> {
  const keys = await withLogin({ ...login, target: undefined }, newSessionId(), timing, ({ link }) =>
    sendTargets(link).finally(() => link.wire.destroy()),
  );
  const targets: FoundTarget[] = [];
  for (const [key, value] of keys) {
    if (key === 'TargetName') targets.push({ name: value, portals: [] });
    else if (key === 'TargetAddress') targets.at(-1)?.portals.push(parsePortal(value));
  }
  return targets.map(({ name, portals }) => ({
    name,
    portals: portals.length > 0 ? portals : [{ host: login.host, port: login.port }],
  }));
}

/** Leaves out LUNs that are not disks, and tells `onFailure` of those that cannot be opened. */
export async function discoverDisks(
  login: LoginOptions,
  timing: Timing,
  onFailure: (lun: number, error: unknown) => void,
): Promise<FoundDisk[]> {
  const options = { ...timing, onLost: ignore };
  let session = await openSession(login, newSessionId(), options);
  try {
    const listed = await listLuns(session, options);
    const disks: FoundDisk[] = [];
    for (const spelled of listed) {
      const lun = lunForUri(spelled, listed);
      try {
        const { size, identity } = await ScsiDisk.open(
          new LogicalUnit(session, lunBytes(spelled), options),
          login.target!,
        );
        disks.push({ lun, size, identity });
      } catch (error) {
        if (codeOf(error) !== 'ENODEV') onFailure(lun, error);
        if (codeOf(error) === 'ENOTCONN') session = await openSession(login, newSessionId(), options);
      }
    }
    return disks;
  } finally {
    await session.close();
  }
}
