// What somebody who does not hold a lease makes of the ones that a device shows.
import { createHash } from 'node:crypto';
import { type Environment, settlesWithin, sleep } from '../../runtime/environment.js';
import { LeaseHeld } from '../../runtime/errors.js';
import type { LeaseFormat } from './lease-format.js';
import { LEASE_PLACES, type LeaseRecord, recordIn } from './lease-record.js';

/** A lease that has not changed for so long has run out. */
export const RUNS_OUT_MS = 3000;
const POLL_MS = 100;

function recordsIn(head: Buffer): LeaseRecord[] {
  return LEASE_PLACES.flatMap((place) => recordIn(head, place) ?? []);
}

export function inUse({ kind, refusal }: LeaseFormat, head: Buffer): LeaseHeld {
  const [record] = recordsIn(head);
  const by = record?.pid ? ` by process ${record.pid}${record.host && ` of ${record.host}`}` : '';
  return new LeaseHeld(`the ${kind} is in use${by}; remove the device that uses it, or stop its daemon`, refusal);
}

/** Stands for a head among the epochs, which are positive. */
export function keyOf(head: Buffer): number {
  return -1 - createHash('sha256').update(head).digest().readUIntLE(0, 6);
}

/** Whether the writer of that lease might wake up, and take it for its own. */
export function mayWake(record: LeaseRecord | undefined, { holder }: Environment): boolean {
  return record !== undefined && !holder.running.has(record.epoch) && !holder.hasEnded(record);
}

/** Resolves with the head once no lease in it, of whatever format, is being renewed. Rejects as soon as one is. */
export async function awaitVacancy(
  format: LeaseFormat,
  read: () => Promise<Buffer>,
  environment: Environment,
): Promise<Buffer> {
  const { clock, holder } = environment;
  let head = await read();
  const first = recordsIn(head);
  const deadline = clock.now() + RUNS_OUT_MS;
  const readAgain = async (): Promise<void> => {
    head = await read();
    const isSame = (record: LeaseRecord): boolean =>
      first.some(({ epoch, count }) => epoch === record.epoch && count === record.count);
    if (!recordsIn(head).every(isSame)) throw inUse(format, head);
  };
  // A lease of this process can show at once whether this is its device or a copy.
  const keys = [keyOf(head), ...first.map(({ epoch }) => epoch)];
  for (const renew of keys.flatMap((key) => holder.running.get(key) ?? [])) {
    let isRenewed = false;
    await settlesWithin(
      clock,
      RUNS_OUT_MS,
      renew().then(() => (isRenewed = true)),
    );
    if (!isRenewed) throw inUse(format, head);
    await readAgain();
  }
  for (let isLast = false; !isLast && recordsIn(head).some((record) => mayWake(record, environment));) {
    await sleep(clock, POLL_MS);
    isLast = clock.now() >= deadline;
    await readAgain();
  }
  return head;
}
