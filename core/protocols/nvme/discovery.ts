import { ignore } from '../../runtime/async.js';
import { codeOf } from '../../runtime/errors.js';
import { type ConnectOptions, type FoundDisk, printable } from '../initiator/connection.js';
import { Controller } from './controller.js';
import { activeNamespaces, describeNamespace } from './namespace.js';
import { notNvme } from './pdu.js';
import type { NvmeLogin } from './uri.js';

const DISCOVERY_LOG = 0x70;
const RECORD_BYTES = 1024;
const MAX_RECORDS = 4096;
const MAX_NAMESPACES = 65_536;
const MAX_READINGS = 10;
const TCP = 3;
const SUBSYSTEM = 2;
const REFERRAL = 1;
const TLS_IS_REQUIRED = 1;
const ANY_ADDRESS = ['0.0.0.0', '::'];

type Timing = Pick<ConnectOptions, 'clock' | 'timeoutMs'>;

export interface FoundSubsystem {
  name: string;
  host: string;
  port: number;
  needsTls: boolean;
  /** It is another discovery controller. */
  isReferral: boolean;
}

async function visit<T>(login: NvmeLogin, timing: Timing, work: (controller: Controller) => Promise<T>): Promise<T> {
  const controller = await Controller.open(login, { ...timing, onLost: ignore }, async (opened) => opened);
  return work(controller).finally(() => controller.close());
}

/** The log is read again if it changed meanwhile. */
async function readRecords(controller: Controller): Promise<Buffer[]> {
  const readHeader = (): Promise<Buffer> => controller.readLog(DISCOVERY_LOG, RECORD_BYTES);
  for (let reading = 0; reading < MAX_READINGS; reading++) {
    const header = await readHeader();
    const count = Number(header.readBigUInt64LE(8));
    if (count > MAX_RECORDS) throw notNvme(`a discovery log of over ${MAX_RECORDS} entries`);
    const records: Buffer[] = [];
    while (records.length < count)
      records.push(await controller.readLog(DISCOVERY_LOG, RECORD_BYTES, RECORD_BYTES * (1 + records.length)));
    if ((await readHeader()).readBigUInt64LE(0) === header.readBigUInt64LE(0)) return records;
  }
  throw notNvme('a discovery log that never stands still');
}

/** Leaves out what is not reached over TCP. */
export async function discoverSubsystems(login: NvmeLogin, timing: Timing): Promise<FoundSubsystem[]> {
  const records = await visit({ ...login, subsystem: undefined }, timing, readRecords);
  return records
    .filter(([transport, , kind]) => transport === TCP && (kind === SUBSYSTEM || kind === REFERRAL))
    .map((record) => {
      const address = printable(record.subarray(512, 768));
      return {
        name: printable(record.subarray(256, 512)),
        host: ANY_ADDRESS.includes(address) ? login.host : address,
        port: Number(printable(record.subarray(32, 64))),
        needsTls: (record[3]! & 3) === TLS_IS_REQUIRED,
        isReferral: record[2] === REFERRAL,
      };
    });
}

/** Tells `onFailure` of the namespaces that cannot be used. */
export function discoverNamespaces(
  login: NvmeLogin,
  timing: Timing,
  onFailure: (nsid: number, error: unknown) => void,
): Promise<FoundDisk[]> {
  return visit(login, timing, async (controller) => {
    const numbers: number[] = [];
    for (let more; numbers.length < MAX_NAMESPACES; numbers.push(...more))
      if ((more = await activeNamespaces(controller, numbers.at(-1) ?? 0)).length === 0) break;
    const disks: FoundDisk[] = [];
    for (const nsid of numbers) {
      try {
        const { size, wwid } = await describeNamespace(controller, nsid);
        disks.push({ lun: nsid, size, identity: { ...controller.facts.described, wwid, nodeName: login.subsystem! } });
      } catch (error) {
        if (codeOf(error) === 'ENOTCONN') throw error;
        onFailure(nsid, error);
      }
    }
    return disks;
  });
}
