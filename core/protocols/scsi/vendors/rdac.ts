// NetApp E-Series, and the LSI, IBM, Dell and Sun arrays of that family: one of two controllers owns a volume.
import type { LogicalUnit } from '../commands/logical-unit.js';
import { inquiryData, otherKind, pathFault, selectMode, type Vendor } from './vendor.js';

const Page = { FEATURES: 0xc2, IDENTITY: 0xc8, ACCESS: 0xc9, CONTROLLERS: 0x2c };
const Access = { FLAGS: 8, PREFERENCE: 9, STATE: 10, PARTNER_STATE: 12 };
const OWNED = 0x01;
const REPORTS_STATES = 0x10;
const SHIPS_IO = 0x20;
const MOVES_BY_ITSELF = 0x80;
const PREFERRED = 1;
const SECONDARY = 2;
const UNAVAILABLE = 3;
const TRANSITIONING = 15;
const MOST_LUNS_AT = 15;
const LUN_AT = 174;
const SHORT_PAGE_LUNS = 32;
/** After the header of the controllers' page. */
const Field = { MODE: 33, QUIESCE_SECONDS: 36, OPTIONS: 37, LUNS: 38 };

async function accessOf(unit: LogicalUnit): Promise<Buffer> {
  const access = await inquiryData(unit, Page.ACCESS);
  if (access.toString('latin1', 4, 7) !== 'vac') throw otherKind("an RDAC array's access page");
  return access;
}

async function takeOver(unit: LogicalUnit): Promise<void> {
  const lun = (await inquiryData(unit, Page.IDENTITY))[LUN_AT]!;
  const isLong = (await inquiryData(unit, Page.FEATURES))[MOST_LUNS_AT]! >= SHORT_PAGE_LUNS || lun >= SHORT_PAGE_LUNS;
  const header = isLong ? [0x40 | Page.CONTROLLERS, 1, 0x01, 0x28] : [Page.CONTROLLERS, 0x68];
  const body = Buffer.alloc(isLong ? 0x128 : 0x68);
  body[Field.MODE] = 2; // Move only the LUNs that are marked.
  body[Field.QUIESCE_SECONDS] = 20;
  body[Field.OPTIONS] = 2; // Do not wait for the other controller's requests.
  body[Field.LUNS + lun] = 0x81;
  await selectMode(unit, Buffer.concat([Buffer.from(header), body]), isLong ? 10 : 6);
}

export const rdac: Vendor = {
  senses: {
    '02/04/81': ['path', "the controllers' firmware does not match"],
    '02/04/a1': ['not ready', 'the volume is being moved'],
    '02/a1/02': ['not ready', 'the volume is being moved'],
    '05/91/36': ['busy', 'another volume is being moved'],
    '05/94/01': ['standby', 'the other controller owns the volume'],
    '06/8b/02': ['not ready', 'the volume is being moved'],
  },

  async check(unit) {
    const access = await accessOf(unit);
    const flags = access[Access.FLAGS]!;
    const state = access[Access.STATE]! & 15;
    if (access[0] !== 0) throw pathFault('the volume is not connected to this port');
    if (flags & REPORTS_STATES && state === UNAVAILABLE) throw pathFault('the controller is unavailable');
    if (flags & REPORTS_STATES && state === TRANSITIONING && (access[Access.PARTNER_STATE]! & 15) !== TRANSITIONING)
      throw pathFault('the controller is starting');
    return flags & (OWNED | SHIPS_IO) ? 'ready' : 'standby';
  },

  async priority(unit) {
    const access = await accessOf(unit);
    const flags = access[Access.FLAGS]!;
    const preference = access[Access.PREFERENCE]! & 15;
    const liking = preference === PREFERRED ? 4 : preference === SECONDARY ? 1 : 0;
    return liking + (flags & OWNED ? 2 : 0) + (flags & SHIPS_IO ? 8 : 0);
  },

  handler: {
    async isServed(unit) {
      const access = await accessOf(unit);
      const flags = access[Access.FLAGS]!;
      // A controller that passes requests on takes the volume only if it is the volume's home.
      const passesOn = (flags & SHIPS_IO) !== 0 && (access[Access.PREFERENCE]! & 15) !== PREFERRED;
      return (flags & (OWNED | MOVES_BY_ITSELF)) !== 0 || passesOn;
    },
    takeOver,
  },
};
