// What a logical unit says of itself: INQUIRY and its vital product data pages.
import { StackError, unlessDisconnected, unlessUnsupported } from '../../../runtime/errors.js';
import { type Identity, printable } from '../../initiator/connection.js';
import { cdb, type LogicalUnit, Op } from './logical-unit.js';

const PAGE_BYTES = 1024;
const Designator = { VENDOR: 0, T10: 1, EUI: 2, NAA: 3, PORT_GROUP: 5 } as const;
const BINARY = 1;

export interface Inquiry {
  identity: Omit<Identity, 'nodeName'>;
  /** ALUA: 0 for none; bit 0 if the array changes states itself, bit 1 if hosts may. */
  accessModes: number;
  portGroup: number;
  /** In blocks; 0 if it states no limit, or for `maxUnmap`, cannot unmap. */
  maxTransfer: number;
  maxUnmap: number;
  maxWriteSame: number;
}

interface Descriptor {
  type: number;
  isBinary: boolean;
  isOfUnit: boolean;
  value: Buffer;
}

function descriptorsOf(page: Buffer): Descriptor[] {
  const descriptors: Descriptor[] = [];
  for (let at = 0; at + 4 <= page.length; at += 4 + page[at + 3]!) {
    const value = page.subarray(at + 4, at + 4 + page[at + 3]!);
    descriptors.push({
      type: page[at + 1]! & 15,
      isBinary: (page[at]! & 15) === BINARY,
      isOfUnit: (page[at + 1]! & 0x30) === 0,
      value,
    });
  }
  return descriptors;
}

/** As udev's scsi_id spells ID_SERIAL: the kind of the best designator, then its value. `page` is the body of page 0x83. */
export function wwidOf(
  page: Buffer,
  { vendor, product, serial }: Pick<Identity, 'vendor' | 'product' | 'serial'>,
): string {
  const rank = ({ type, value }: Descriptor): number => 16 * type + (type === Designator.NAA ? value[0]! >> 4 : 0);
  const [best] = descriptorsOf(page)
    .filter(({ isOfUnit, type, value }) => isOfUnit && type <= Designator.NAA && value.length > 0)
    .sort((one, other) => rank(other) - rank(one));
  const maker = vendor.padEnd(8) + product.padEnd(16);
  const id = best
    ? `${best.type}${best.type === Designator.VENDOR ? maker : ''}${best.isBinary ? best.value.toString('hex') : best.value.toString('latin1').replace(/\0.*/s, '')}`
    : serial && `S${maker}${serial}`;
  return id
    .trim()
    .replace(/\s+/g, '_')
    .replace(/[^\w#+.:=@-]/g, '_');
}

/** Empty if the disk lacks the page, or `excuse` lets its failure pass. */
async function pageBody(unit: LogicalUnit, page: number, excuse = unlessUnsupported): Promise<Buffer> {
  const request = cdb(Op.INQUIRY, 6, (command) => command.set([1, page, PAGE_BYTES >> 8, 0], 1));
  const bytes = await unit.query(request, PAGE_BYTES).catch(excuse);
  return bytes?.[1] === page ? bytes.subarray(4, 4 + bytes.readUInt16BE(2)) : Buffer.alloc(0);
}

/** Some arrays put another disk behind a LUN without a word. */
export async function stillHasWwid(unit: LogicalUnit, identity: Identity): Promise<boolean> {
  return wwidOf(await pageBody(unit, 0x83), identity) === identity.wwid;
}

export async function inquire(unit: LogicalUnit): Promise<Inquiry> {
  const standard = await unit.query(
    cdb(Op.INQUIRY, 6, (command) => (command[4] = 96)),
    96,
  );
  if (standard[0] !== 0)
    throw new StackError('ENODEV', 'that LUN is missing, or is not a disk; "dmstack discover" lists the disks');
  const [vendor, product, revision] = [
    [8, 16],
    [16, 32],
    [32, 36],
  ].map(([start, end]) => printable(standard.subarray(start, end))) as [string, string, string];
  const names = await pageBody(unit, 0x83);
  const needsSerial = wwidOf(names, { vendor, product, serial: '' }) === '';
  const serialPage = await pageBody(unit, 0x80, needsSerial ? unlessUnsupported : unlessDisconnected);
  const limits = await pageBody(unit, 0xb0, unlessDisconnected);
  const described = { vendor, product, revision, serial: printable(serialPage) };
  const group = descriptorsOf(names).find(({ type, value }) => type === Designator.PORT_GROUP && value.length >= 4);
  const limit = (at: number): number => (limits.length >= at + 4 ? limits.readUInt32BE(at) : 0);
  return {
    identity: { ...described, wwid: wwidOf(names, described) },
    accessModes: group ? (standard[5]! >> 4) & 3 : 0,
    portGroup: group?.value.readUInt16BE(2) ?? 0,
    maxTransfer: limit(4),
    maxUnmap: limit(16),
    maxWriteSame: limit(32) > 0 ? 0 : limit(36),
  };
}
