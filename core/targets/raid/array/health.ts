import { KiB } from '../../../block/block-device.js';
import { isTransient, NotOurs, Swapped } from '../../../runtime/errors.js';
import { stalled } from '../../../target-api/stalled.js';
import type { HealthAlert } from '../../../target-api/target.js';
import type { MemberSet } from './member-set.js';
import type { Sync } from './sync.js';

const REPLACE = 'load a table with another device in its place';

/** The worst of what is wrong with an array. A resync or a scrub that makes progress is no fault. */
export function healthAlertOf(
  { state, stall, failing }: MemberSet,
  sync: Sync,
  hasParity: boolean,
  name: string,
): HealthAlert | undefined {
  const { members, torn, size } = state;
  const acceptParity = `run "dmstack dmsetup message ${name} 0 accept" to take what parity gives, and check the data`;
  if (hasParity && [...torn.runs()].some((run) => !members.every((member) => state.holds(member, ...run))))
    return {
      state: 'damaged',
      cause: `writes to ${Math.ceil((torn.count * torn.unit) / KiB)} KiB of each member were cut short while a member was missing, so its data there cannot be read`,
      next: acceptParity,
    };
  if (stall && members.some(({ owes }) => owes)) return stalled(stall);
  const mend = `mend it, then suspend and resume ${name}; or ${REPLACE}`;
  const out = members.find(({ isUp }) => !isUp);
  if (out) {
    const error = out.fault?.error;
    const next = !error
      ? REPLACE
      : error instanceof NotOurs || error instanceof Swapped
        ? `put the right disk back, or rebuild on this one with "dmstack accept ${name}"`
        : isTransient(error)
          ? `bring it back, and it catches up by itself; or ${REPLACE}`
          : mend;
    return {
      state: 'degraded',
      cause: `member ${out.index} ${error ? `has failed: ${error.message}` : 'is missing'}`,
      next,
      isWarning: true,
    };
  }
  if (sync.stall && !isTransient(sync.stall) && hasParity && !torn.isEmpty)
    return { ...unreadable(sync), next: `mend the member, or ${acceptParity}` };
  if (sync.stall) return isTransient(sync.stall) ? stalled(sync.stall) : unreadable(sync);
  const [needed] = failing.values();
  if (needed) return stalled(needed.error);
  if (state.isMismatched)
    return {
      state: 'mismatched',
      cause: 'a check has found that its members differ, so a read may give either content',
      next: `scrub each volume on it with "dmstack vdo scrub", which keeps the good copy; then run "dmstack dmsetup message ${name} 0 repair"`,
    };
  const behind = members.find(({ isRecordedInSync }) => !isRecordedInSync);
  if (behind)
    return {
      state: 'rebuilding',
      cause: `member ${behind.index} is behind; ${Math.floor((100 * sync.position) / size)}% is done`,
      next: sync.isFrozen ? `run "dmstack dmsetup message ${name} 0 idle" to let it go on` : 'wait',
      isWarning: true,
    };
  const avoided = members.find(({ hasFailedRead }) => hasFailedRead);
  return (
    avoided && { state: 'degraded', cause: `member ${avoided.index} has failed a read`, next: mend, isWarning: true }
  );
}

function unreadable({ action, position, stall }: Sync): HealthAlert {
  return {
    state: 'stalled',
    cause: `the ${action} cannot read its source after byte ${position}: ${stall!.message}`,
    next: 'mend the member, or write the bad sectors again; it then goes on by itself',
  };
}
