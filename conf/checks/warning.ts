import type { Value } from '../settings/configuration.js';
import type { Diagnostic } from '../text/diagnostic.js';

/** `value` is one that a file sets. */
export function warningAt(value: Value, code: string, cause: string, linux: string, fix: string): Diagnostic {
  return { ...value.place!, severity: 'warning', code, cause, linux, fix };
}
