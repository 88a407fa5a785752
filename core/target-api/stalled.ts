import { codeOf, isTransient } from '../runtime/errors.js';
import type { HealthAlert } from './target.js';

/** The alert of a target that waits for the device below, and heals by itself. */
export function stalled(cause: Error): HealthAlert {
  return { state: 'stalled', cause: cause.message, next: `${remedyFor(cause)}; it then goes on by itself` };
}

function remedyFor(cause: Error): string {
  if (codeOf(cause) === 'ENOSPC') return 'free space under it';
  return isTransient(cause) ? 'bring its device back, writable' : 'mend the device below';
}
