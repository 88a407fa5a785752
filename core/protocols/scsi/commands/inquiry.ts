// What a logical unit says of itself: INQUIRY and its vital product data pages.
import { StackError, unlessDisconnected, unlessUnsupported } from '../../../runtime/errors.js';
import { type Identity, printable } from '../../initiator/connection.js';
import { cdb, type LogicalUnit, Op } from './logical-unit.js';
import { type Naming, needsSerial, portGroupOf, wwidOf, wwidsOf } from './wwid.js';

const PAGE_BYTES = 1024;
const ALIGNMENT_VALID = 2 ** 31;

/** In blocks; 0 if it states none, or for `maxUnmap`, cannot unmap. */
export interface BlockLimits {
  maxTransfer: number;
  maxUnmap: number;
  maxWriteSame: number;
  /** The size of the pages that it frees, and where one of them begins. */
  unmapGranularity: number;
  unmapAlignment: number;
}

export interface Inquiry {
  identity: Omit<Identity, 'nodeName'>;
  naming: Naming;
  /** ALUA: 0 for none; bit 0 if the array changes states itself, bit 1 if hosts may. */
  accessModes: number;
  portGroup: number;
  limits: BlockLimits;
}

/** Empty if the disk lacks the page, or `excuse` lets its failure pass. */
export async function pageBody(unit: LogicalUnit, page: number, excuse = unlessUnsupported): Promise<Buffer> {
  const request = cdb(Op.INQUIRY, 6, (command) => command.set([1, page, PAGE_BYTES >> 8, 0], 1));
  const bytes = await unit.query(request, PAGE_BYTES).catch(excuse);
  return bytes?.[1] === page ? bytes.subarray(4, 4 + bytes.readUInt16BE(2)) : Buffer.alloc(0);
}

/** Some arrays put another disk behind a LUN without a word. */
export async function stillHasWwid(unit: LogicalUnit, naming: Naming, identity: Identity): Promise<boolean> {
  const now = { ...naming, names: await pageBody(unit, 0x83) };
  return wwidOf(now) === (identity.standardWwid ?? identity.wwid);
}

function limitsOf(page: Buffer): BlockLimits {
  const field = (at: number): number => (page.length >= at + 4 ? page.readUInt32BE(at) : 0);
  return {
    maxTransfer: field(4),
    maxUnmap: field(16),
    maxWriteSame: field(32) > 0 ? 0 : field(36),
    unmapGranularity: field(24),
    unmapAlignment: Math.max(0, field(28) - ALIGNMENT_VALID),
  };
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
  const serial = await pageBody(unit, 0x80, needsSerial(names) ? unlessUnsupported : unlessDisconnected);
  const limits = limitsOf(await pageBody(unit, 0xb0, unlessDisconnected));
  const naming = { maker: standard.subarray(8, 32), names, serial };
  const wwids = wwidsOf(naming, unit.options.keepsFormerWwid);
  const portGroup = portGroupOf(names);
  return {
    identity: { vendor, product, revision, serial: printable(serial), ...wwids },
    naming,
    accessModes: portGroup === undefined ? 0 : (standard[5]! >> 4) & 3,
    portGroup: portGroup ?? 0,
    limits,
  };
}
