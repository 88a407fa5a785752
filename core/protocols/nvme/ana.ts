// Asymmetric namespace access: the state of a namespace's group on one controller.
import { StackError } from '../../runtime/errors.js';
import type { AccessState } from '../initiator/connection.js';
import type { Controller } from './controller.js';

export const ANA_LOG = 0x0c;
const GROUPS_ONLY = 0x100;
const [HEADER_BYTES, GROUP_BYTES] = [16, 32];
const Group = { ID: 0, NAMESPACES: 4, STATE: 16 };
/** "Inaccessible" and "change" count as standby, and "persistent loss" as unavailable. They have those priorities. */
const STATES: Record<number, AccessState | undefined> = {
  1: 'optimized',
  2: 'non-optimized',
  3: 'standby',
  15: 'standby',
};

export function readAnaLog(controller: Controller): Promise<Buffer> {
  const length = Math.min(controller.maxTransfer, HEADER_BYTES + GROUP_BYTES * controller.facts.anaGroups);
  return controller.readLog(ANA_LOG | GROUPS_ONLY, length);
}

export function stateIn(log: Buffer, group: number): AccessState {
  let at = HEADER_BYTES;
  for (let left = log.readUInt16LE(8); left > 0 && at + GROUP_BYTES <= log.length; left--) {
    if (log.readUInt32LE(at + Group.ID) === group) return STATES[log[at + Group.STATE]! & 15] ?? 'unavailable';
    at += GROUP_BYTES + 4 * log.readUInt32LE(at + Group.NAMESPACES);
  }
  throw new StackError('EINVAL', `the controller does not report its ANA group ${group}`);
}
