import { codeOf } from '../runtime/errors.js';
import type { Trouble } from './target.js';

/** The trouble of a target that waits for the device below, and heals by itself. */
export function stalled(cause: Error): Trouble {
  const remedy = codeOf(cause) === 'ENOSPC' ? 'free space under it' : 'bring its device back, writable';
  return { state: 'stalled', cause: cause.message, next: `${remedy}; it then goes on by itself` };
}
