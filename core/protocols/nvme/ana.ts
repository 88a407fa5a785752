// Asymmetric namespace access: the state of a namespace's group on one controller.
import { TryAgain, StackError } from '../../runtime/errors.js';
import { MiB } from '../../runtime/units.js';
import type { AccessState } from '../initiator/connection.js';
import type { Controller } from './controller.js';

export const ANA_LOG = 0x0c;
const GROUPS_ONLY = 0x100;
const HEADER_BYTES = 16;
const GROUP_BYTES = 32;
const MAX_LOG_BYTES = 4 * MiB;
const MAX_READINGS = 5;
const BUSY_RETRY_BUDGET_MS = 1000;
const Group = { ID: 0, NAMESPACES: 4, STATE: 16 };
/** "Inaccessible" and "change" count as standby, and "persistent loss" as unavailable. They have those priorities. */
const STATES: Record<number, AccessState | undefined> = {
  1: 'optimized',
  2: 'non-optimized',
  3: 'standby',
  15: 'standby',
};

/** Where the groups begin, as far as `log` has them. */
function groupsIn(log: Buffer): number[] {
  const count = log.readUInt16LE(8);
  const starts: number[] = [];
  let at = HEADER_BYTES;
  while (starts.length < count && at + GROUP_BYTES <= log.length) {
    starts.push(at);
    at += GROUP_BYTES + 4 * log.readUInt32LE(at + Group.NAMESPACES);
  }
  return starts;
}

function isWhole(log: Buffer): boolean {
  return groupsIn(log).length === log.readUInt16LE(8);
}

/** Some controllers list the namespaces though they are asked not to, so the log may be as long as it is with them. */
export async function readAnaLog(controller: Controller): Promise<Buffer> {
  const { facts, maxTransfer } = controller;
  const read = (length: number, offset = 0): Promise<Buffer> =>
    controller.readLog(ANA_LOG | GROUPS_ONLY, Math.min(maxTransfer, length), offset);
  const shortest = HEADER_BYTES + GROUP_BYTES * facts.anaGroups;
  const longest = Math.min(MAX_LOG_BYTES, shortest + 4 * facts.maxNamespaces);
  const short = await read(shortest);
  if (isWhole(short)) return short;
  for (let reading = 0; reading < MAX_READINGS; reading++) {
    let log = await read(longest);
    if (isWhole(log) || log.length === longest) return log;
    while (!isWhole(log) && log.length < longest)
      log = Buffer.concat([log, await read(longest - log.length, log.length)]);
    // The parts belong together only if its count of changes has stood still.
    if ((await read(shortest)).readBigUInt64LE(0) === log.readBigUInt64LE(0)) return log;
  }
  throw new TryAgain('the ANA log keeps changing', BUSY_RETRY_BUDGET_MS);
}

export function stateIn(log: Buffer, group: number): AccessState {
  const at = groupsIn(log).find((start) => log.readUInt32LE(start + Group.ID) === group);
  if (at === undefined) throw new StackError('EINVAL', `the controller does not report its ANA group ${group}`);
  return STATES[log[at + Group.STATE]! & 15] ?? 'unavailable';
}
