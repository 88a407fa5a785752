// EMC CLARiiON and VNX: one of two storage processors owns a LUN, and a "trespass" moves it.
import { TryAgain } from '../../../runtime/errors.js';
import { type LogicalUnit, RETRY_BUDGET_MS } from '../commands/logical-unit.js';
import { inquiryData, otherKind, pathFault, selectMode, type Vendor } from './vendor.js';

const PATH_REPORT = 0xc0;
const Report = { STATE: 4, DEFAULT_OWNER: 5, PROCESSOR: 8, FORMAT: 9, HOST_TYPE: 27, MODE: 28, FLAGS: 30, UPGRADE: 48 };
const UNBOUND = 0;
const OWNED = 2;
const OPEN_SYSTEMS_HOST = 3;
const FAILOVER_MODES = [4, 6];
const COMM_PATH = 0x04;
const TRESPASS_PAGE = 0x22;
const PAGE_FORMAT = 0x10;
const UPGRADING = 'the storage processor is being upgraded';

async function reportOf(unit: LogicalUnit): Promise<Buffer> {
  const report = await inquiryData(unit, PATH_REPORT);
  if (report[Report.FORMAT] !== 0 || report[Report.STATE]! > OWNED) throw otherKind("a CLARiiON's path report");
  return report;
}

/** The old FC series takes only the short page. It names no model, or one that begins with "FC". */
async function isFcSeries(unit: LogicalUnit): Promise<boolean> {
  const data = await inquiryData(unit);
  const modelAt = 161 + data[160]!;
  return data[4]! + 5 < 160 || data.toString('latin1', modelAt, modelAt + 2) === 'FC';
}

export const emc: Vendor = {
  senses: {
    '02/04/03': ['standby', 'the other storage processor owns the LUN'],
    '05/04/00': ['not ready', 'the array is copying the LUN'],
    '05/25/01': ['path', 'the LUN is a snapshot that is not active'],
  },

  async check(unit) {
    const report = await reportOf(unit);
    const isSetUp = report[Report.HOST_TYPE] === OPEN_SYSTEMS_HOST && report[Report.FLAGS]! & COMM_PATH;
    if (!isSetUp || !FAILOVER_MODES.includes(report[Report.MODE]! & 7))
      throw pathFault('the array is not set up for failover; give this host failover mode 1 or 4, and ArrayCommPath');
    if (report[Report.UPGRADE] !== 0) throw pathFault(UPGRADING);
    if (report[Report.STATE] === UNBOUND) throw pathFault('the LUN is not bound');
    return report[Report.STATE] === OWNED ? 'ready' : 'standby';
  },

  async priority(unit) {
    const report = await reportOf(unit);
    return report[Report.STATE]! + (report[Report.DEFAULT_OWNER] === report[Report.PROCESSOR] ? 2 : 0);
  },

  handler: {
    isServed: async (unit) => (await reportOf(unit))[Report.STATE] === OWNED,
    async takeOver(unit, [wantsShortPage, honoursReservations]) {
      if ((await reportOf(unit))[Report.UPGRADE] !== 0) throw new TryAgain(UPGRADING, RETRY_BUDGET_MS);
      const code = honoursReservations ? 0x01 : 0x81;
      return (wantsShortPage ?? (await isFcSeries(unit)))
        ? selectMode(unit, Buffer.from([TRESPASS_PAGE, 2, code, 0xff]), 6, PAGE_FORMAT)
        : selectMode(unit, Buffer.from([TRESPASS_PAGE, 9, code, 0xff, 0xff, 0, 0, 0, 0, 0, 0]), 10);
    },
  },
};
