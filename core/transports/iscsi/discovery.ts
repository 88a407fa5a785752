import { ignore } from '../../async.js';
import { KiB, MiB } from '../../block-device.js';
import type { ConnectOptions, Identity } from '../connection.js';
import { ScsiDisk } from './disk.js';
import { withLogin } from './endpoint.js';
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
import { cdb, LogicalUnit, Op } from './scsi.js';
import { IscsiSession } from './session.js';
import type { LoginOptions, Portal } from './uri.js';

const MAX_LIST_BYTES = 4 * MiB;
const LUN_LIST_BYTES = 128 * KiB;

type Timing = Pick<ConnectOptions, 'clock' | 'timeoutMs'>;

export interface FoundTarget {
  name: string;
  portals: Portal[];
}

export interface FoundDisk {
  lun: number;
  size: number;
  identity: Identity;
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

/** Leaves out LUNs that are not disks. */
export async function discoverDisks(login: LoginOptions, timing: Timing): Promise<FoundDisk[]> {
  const options = { ...timing, onLost: ignore };
  const session = await withLogin(
    login,
    newSessionId(),
    timing,
    async ({ link, terms }) => new IscsiSession(link, terms, options),
  );
  try {
    const list = await new LogicalUnit(session, 0, options).query(
      cdb(Op.REPORT_LUNS, 12, (bytes) => bytes.writeUInt32BE(LUN_LIST_BYTES, 6)),
      LUN_LIST_BYTES,
    );
    const disks: FoundDisk[] = [];
    for (let at = 8; at < Math.min(list.length, 8 + list.readUInt32BE()); at += 8) {
      const lun = list.readUInt16BE(at) & 0x3fff;
      const disk = await ScsiDisk.open(new LogicalUnit(session, lun, options), login.target!).catch(
        (error: { code?: string }) => (error.code === 'ENODEV' ? undefined : Promise.reject(error as Error)),
      );
      if (disk) disks.push({ lun, size: disk.size, identity: disk.identity });
    }
    return disks;
  } finally {
    await session.close();
  }
}
