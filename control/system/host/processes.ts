import { accessSync, constants, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt } from '../../../core/runtime/async.js';

const POLL_MS = 10;

/** Debian leaves the folders of dmsetup and multipathd out of a user's PATH. */
export function searchPath(): string {
  return `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`;
}

function isExecutable(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return statSync(file).isFile();
  } catch {
    return false; // The search goes on in the next folder.
  }
}

export function findProgram(command: string): string | undefined {
  return (
    command.includes('/')
      ? [command]
      : searchPath()
          .split(':')
          .map((folder) => join(folder, command))
  ).find(isExecutable);
}

/** Also true of a zombie, which a container without an init keeps for ever. */
export function hasEnded(pid: number): boolean {
  try {
    return /\) [ZX] [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return true;
  }
}

/** A process shows as a zombie once its first thread has ended, but keeps its files and their locks until its last has. */
export async function untilFilesClosed(pid: number, limitMs: number): Promise<void> {
  const hasThreads = (): boolean => (attempt(() => readdirSync(`/proc/${pid}/task`))?.length ?? 0) > 1;
  for (const deadline = Date.now() + limitMs; (!hasEnded(pid) || hasThreads()) && Date.now() < deadline;)
    await sleep(POLL_MS);
}
