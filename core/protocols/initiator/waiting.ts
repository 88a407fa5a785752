import type { ConnectOptions } from './connection.js';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

export function retryDelayMs(failures: number): number {
  return Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS * 2 ** failures);
}

/** Waits, but not past the end of the endpoint's use. */
export function sleepWhileInUse(
  { clock, signal }: Pick<ConnectOptions, 'clock' | 'signal'>,
  milliseconds: number,
  until?: Promise<void>,
): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const end = (): void => {
      timer.cancel();
      signal?.removeEventListener('abort', end);
      resolve();
    };
    const timer = clock.after(milliseconds, end);
    signal?.addEventListener('abort', end);
    void until?.then(end);
  });
}
