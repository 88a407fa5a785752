import { printable } from '../../initiator/connection.js';
import type { LogicalUnit } from '../commands/logical-unit.js';
import { inquiryData } from './vendor.js';

const VOLUME_PAGE = 0xc0;
const FIRST_REVISION_WITH_NAME = 4;
const LENGTH_AT = 40;
const NAME_AT = 44;

/** What an HPE 3PAR calls the volume; empty if it does not say. */
export async function volumeNameOf(unit: LogicalUnit): Promise<string> {
  const page = await inquiryData(unit, VOLUME_PAGE);
  if (page[4]! < FIRST_REVISION_WITH_NAME) return '';
  return printable(page.subarray(NAME_AT, NAME_AT + page.readUInt32BE(LENGTH_AT)));
}
