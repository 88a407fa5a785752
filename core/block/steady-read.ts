// Bytes without a checksum can be checked only against a second read. Whoever makes a copy, a tag or a parity of such
// bytes reads them here, since one garbled read would otherwise last. Unlike `readAgreed`, it reads both at once, and
// into the caller's buffer.
import { returnBuffer, takeBuffer } from '../runtime/buffer-pool.js';
import { isDamage, isTransient, Outage } from '../runtime/errors.js';
import type { BlockIo, Traits } from './block-device.js';

const MAX_REREADS = 4;

export type Source = Pick<BlockIo, 'read'> & { readonly traits?: Traits | undefined };

export class Unsteady extends Outage {
  constructor(offset: number) {
    super(`each read at byte ${offset} gives other bytes; check the way to the disk`);
  }
}

/** Whether a failure tells neither of an outage nor of damage, so that only another try can show if it lasts. */
export function isUnexplained(error: unknown): boolean {
  return !isTransient(error) && !isDamage(error);
}

/** Fills `into` with bytes that two reads agree on. One failed read does not fail it, unless that says why. */
export async function readSteady(source: Source, offset: number, into: Buffer): Promise<void> {
  if (
    source.traits?.repeatsReads &&
    (await source.read(offset, into).then(
      () => true,
      () => false, // It is read again below, where a failure is judged.
    ))
  )
    return;
  const second = takeBuffer(into.length);
  try {
    const outcomes = await Promise.allSettled([source.read(offset, into), source.read(offset, second)]);
    const failures = outcomes.filter((outcome) => outcome.status === 'rejected');
    if (failures.length === 0 && into.equals(second)) return;
    for (const { reason } of failures) if (!isUnexplained(reason)) throw reason;
    await source.read(offset, into);
    for (let rereads = 0; rereads < MAX_REREADS; rereads++) {
      await source.read(offset, second);
      if (into.equals(second)) return;
      second.copy(into);
    }
    throw new Unsteady(offset);
  } finally {
    returnBuffer(second);
  }
}
