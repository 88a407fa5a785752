import { spawnSync } from 'node:child_process';

/** Runs npm with its output on stderr, and exits if it fails. */
export function npm(...args) {
  const { status } = spawnSync('npm', args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}
