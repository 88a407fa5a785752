import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';

/** Without the default dependencies, a shutdown unmounts the file systems before it ends the scope. */
const OPTIONS = ['--scope', '--quiet', '--collect', '--slice=system.slice', '--property=DefaultDependencies=no', '--'];
const MAX_WAIT_MS = 10_000;

/**
 * The words that put a command outside the session or the service that starts it, whose end would end the command too.
 * There are none without root or systemd.
 */
export function ownScope(): Promise<string[]> {
  if (process.geteuid!() !== 0 || !existsSync('/run/systemd/system')) return Promise.resolve([]);
  return new Promise((resolve) => {
    execFile('systemd-run', [...OPTIONS, 'true'], { timeout: MAX_WAIT_MS }, (error) =>
      resolve(error ? [] : ['systemd-run', ...OPTIONS]),
    );
  });
}

/** A value as one argument, in which systemd finds no variable to expand. */
export function asArgument(value: object): string {
  return JSON.stringify(value).replaceAll('$', '\\u0024');
}
