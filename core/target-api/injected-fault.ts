import type { HealthAlert } from './target.js';

/** A fault that is on for a rehearsal shows in the status, so that nobody forgets it. */
export function injectedFault(cause: string, cure = 'load a linear table in its place'): HealthAlert {
  return { state: 'fault injected', cause, next: `when the rehearsal is over, ${cure}`, isWarning: true };
}
