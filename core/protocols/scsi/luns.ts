// LUNs as numbers, and as the eight bytes by which a target knows them. An array takes only its own spelling.
import { KiB } from '../../block/block-device.js';
import type { ConnectOptions } from '../initiator/connection.js';
import { cdb, LogicalUnit, Op } from './commands/logical-unit.js';
import type { ScsiTransport } from './commands/transport.js';

const LIST_BYTES = 128 * KiB;
const FLAT = 0x4000;
/** Three levels of 16 bits. */
export const MAX_LUN = 2 ** 48 - 1;

/** From the number that Linux shows for them. */
export function lunBytes(number: number): Buffer {
  const bytes = Buffer.alloc(8);
  for (let level = 0; level < 3; level++) bytes.writeUInt16BE(Math.floor(number / 65_536 ** level) % 65_536, 2 * level);
  return bytes;
}

/** The numbers that Linux would show. */
export async function listLuns(session: ScsiTransport, options: ConnectOptions): Promise<number[]> {
  const request = cdb(Op.REPORT_LUNS, 12, (bytes) => bytes.writeUInt32BE(LIST_BYTES, 6));
  const list = await new LogicalUnit(session, lunBytes(0), options).query(request, LIST_BYTES);
  const numbers: number[] = [];
  for (let at = 8; at < Math.min(list.length, 8 + list.readUInt32BE()); at += 8)
    numbers.push([0, 1, 2].reduce((sum, level) => sum + list.readUInt16BE(at + 2 * level) * 65_536 ** level, 0));
  return numbers;
}

/** The listed LUN that a URI's number means. tgt spells 300 with the flag of flat addressing, and LIO without. */
export function lunMeant(number: number, listed: readonly number[]): number {
  if (number >= FLAT) return number;
  if (listed.includes(number)) return number;
  return number > 255 || listed.includes(FLAT + number) ? FLAT + number : number;
}

/** The shortest number that means a listed LUN. */
export function lunForUri(lun: number, listed: readonly number[]): number {
  return lun >= FLAT && lun < 2 * FLAT && lunMeant(lun - FLAT, listed) === lun ? lun - FLAT : lun;
}
