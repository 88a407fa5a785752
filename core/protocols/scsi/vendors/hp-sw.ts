// HP MSA 1000 and 1500, early EVAs and the HSG80: the passive controller looks stopped, and starting it fails over.
import { Standby } from '../../../runtime/errors.js';
import { cdb, type LogicalUnit, Op } from '../commands/logical-unit.js';
import type { Vendor } from './vendor.js';

async function isActive(unit: LogicalUnit): Promise<boolean> {
  try {
    await unit.run({ cdb: cdb(Op.TEST_UNIT_READY, 6) });
    return true;
  } catch (error) {
    if (error instanceof Standby) return false;
    throw error;
  }
}

export const hpSw: Vendor = {
  senses: {
    '02/04/02': ['standby', 'the controller is passive'],
    '02/04/03': ['not ready', 'the controllers are switching over'],
  },
  check: async (unit) => ((await isActive(unit)) ? 'ready' : 'standby'),
  priority: async (unit) => ((await isActive(unit)) ? 4 : 2),
  handler: {
    isServed: isActive,
    takeOver: async (unit) =>
      void (await unit.run({ cdb: cdb(Op.START_STOP_UNIT, 6, (bytes) => (bytes[4] = 1)), slow: true })),
  },
};
