import { ignore } from '../../runtime/async.js';
import { invalid } from '../../runtime/errors.js';
import { type ConnectOptions, printable } from '../initiator/connection.js';
import { type NamedPort, type PortSession, reachableHost, type Timing } from '../initiator/discovery.js';
import { ALL_NAMESPACES, Controller } from './controller.js';
import { subscribe } from './events.js';
import { activeNamespaces, describeNamespace } from './namespace.js';
import { notNvme } from './pdu.js';
import { lacks, type NvmeLogin } from './uri.js';

const DISCOVERY_LOG = 0x70;
const RECORD_BYTES = 1024;
const MAX_RECORDS = 4096;
const MAX_NAMESPACES = 65_536;
const MAX_READINGS = 10;
const TCP = 3;
const SUBSYSTEM = 2;
const REFERRAL = 1;
const TLS_IS_REQUIRED = 1;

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

function obstacleOf(record: Buffer): Pick<NamedPort, 'obstacle'> {
  if (record[2] === REFERRAL)
    return { obstacle: invalid('it is another discovery controller; give its host and port too') };
  return (record[3]! & 3) === TLS_IS_REQUIRED ? { obstacle: lacks('TLS') } : {};
}

/** Leaves out what is not reached over TCP. */
export async function discoverSubsystems(login: NvmeLogin, timing: Timing): Promise<NamedPort[]> {
  const records = await Controller.open(
    { ...login, subsystem: undefined },
    { ...timing, onLost: ignore },
    (controller) => readRecords(controller).finally(() => controller.close()),
  );
  return records
    .filter(([transport, , kind]) => transport === TCP && (kind === SUBSYSTEM || kind === REFERRAL))
    .map((record) => ({
      target: printable(record.subarray(256, 512)),
      host: reachableHost(printable(record.subarray(512, 768)).replace(/%.*/, ''), login.host),
      port: Number(printable(record.subarray(32, 64))),
      ...obstacleOf(record),
    }));
}

async function allNamespaces(controller: Controller): Promise<number[]> {
  const numbers: number[] = [];
  for (let more; numbers.length < MAX_NAMESPACES; numbers.push(...more))
    if ((more = await activeNamespaces(controller, numbers.at(-1) ?? 0)).length === 0) break;
  return numbers;
}

export function openSubsystem(login: NvmeLogin, options: ConnectOptions): Promise<PortSession> {
  return Controller.open(login, options, async (controller) => {
    await subscribe(controller, ALL_NAMESPACES);
    return {
      list: () => allNamespaces(controller),
      async identify(nsid) {
        const { wwid } = await describeNamespace(controller, nsid);
        return { ...controller.facts.described, wwid, nodeName: login.subsystem! };
      },
      sizeOf: async (nsid) => (await describeNamespace(controller, nsid)).size,
      close: async () => controller.close(),
    };
  });
}
