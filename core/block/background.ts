import { type Environment, sleep } from '../runtime/environment.js';
import { isTransient } from '../runtime/errors.js';
import type { Party } from '../runtime/turns.js';

const RETRY_MS = 250;

export interface BackgroundWork {
  /** With it, the steps take turns with clients. Work that clients wait for has none. */
  party?: Party;
  /** Asked before each step. */
  mayGoOn(): boolean;
  /** Does a bounded piece of the work, and resolves with whether there is more. It must be safe to repeat. */
  step(): Promise<boolean>;
  /** Told after each step, with the failure if that will pass. */
  onOutcome?(stall: Error | undefined): void;
}

/**
 * Runs long work, such as copying regions, beside the clients' requests. One step runs at a time and waiting requests go
 * ahead of the next, which bounds its rate. A step that meets an outage or a full disk is tried again. Any other failure rejects.
 */
export async function inBackground(
  { clock, failStop }: Pick<Environment, 'clock' | 'failStop'>,
  work: BackgroundWork,
): Promise<void> {
  while (work.mayGoOn()) {
    const hold = work.party?.pass();
    if (hold) {
      await hold;
      continue;
    }
    try {
      const step = work.step();
      const hasMore = await (work.party?.count(step) ?? step);
      work.onOutcome?.(undefined);
      if (!hasMore) return;
    } catch (failure) {
      const error = failStop?.contain(failure) ?? failure;
      if (!isTransient(error)) throw error;
      work.onOutcome?.(error as Error);
      await sleep(clock, RETRY_MS);
    }
    await clock.yield();
  }
}
