import { codeOf, isPassing } from '../runtime/errors.js';
import type { Trouble } from './target.js';

/** The trouble of a target that waits for the device below, and heals by itself. */
export function stalled(cause: Error): Trouble {
  return { state: 'stalled', cause: cause.message, next: `${remedyFor(cause)}; it then goes on by itself` };
}

function remedyFor(cause: Error): string {
  if (codeOf(cause) === 'ENOSPC') return 'free space under it';
  return isPassing(cause) ? 'bring its device back, writable' : 'mend the device below';
}
