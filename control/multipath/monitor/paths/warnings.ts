import type { Logger } from '../../../../core/runtime/environment.js';
import type { Path } from './path.js';

const warnedOf = new WeakMap<Path, string>();

/** For what every check would find again. */
export function warnOnce(path: Path, warning: string, log: Logger): void {
  if (warnedOf.get(path) !== warning) log.warn(`${path.name}: ${warning}`);
  warnedOf.set(path, warning);
}
