import type { HealthAlert } from './target.js';

const NEARLY_FULL = 0.9;

/** A warning once nine tenths of `what` are in use. */
export function nearlyFull(what: string, used: number, total: number, next: string): HealthAlert | undefined {
  if (total === 0 || used < NEARLY_FULL * total) return undefined;
  return { state: 'nearly full', cause: `over ${100 * NEARLY_FULL}% of ${what} is in use`, next, isWarning: true };
}
