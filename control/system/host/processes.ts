import { accessSync, constants, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';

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
