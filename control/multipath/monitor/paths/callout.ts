import { commandWords, outputOf } from '../../../system/host/commands.js';
import type { Path } from './path.js';

/** Substitution comes after the splitting, so a value is always one argument. */
export function calloutArguments(command: string, path: Pick<Path, 'name' | 'number'>): string[] {
  const values: Record<string, string> = { n: path.name, d: path.number, b: path.number };
  return commandWords(command).map((word) => word.replace(/%([ndb])/g, (_, letter: string) => values[letter]!));
}

/** Runs a command of multipath.conf, and resolves with the first line that it prints. */
export async function runCallout(command: string, path: Path): Promise<string> {
  return String(await outputOf(calloutArguments(command, path), path.checkTimeoutMs))
    .split('\n', 1)[0]!
    .trim();
}
