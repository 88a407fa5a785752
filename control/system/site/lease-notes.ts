import { constants, readFileSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { coalesced, ignore } from '../../../core/runtime/async.js';
import { bootId, type LeaseHolder, type LeaseNotes } from '../../../core/runtime/lease-holder.js';
import type { Folder } from './folder.js';
import { lockFileOf } from './folder-lock.js';

/** Whoever wrote notes under this name held the lock that we hold now. A copy of the folder has another name. */
function nameOfLock(folder: Folder): string {
  const { dev, ino, birthtimeNs } = statSync(lockFileOf(folder), { bigint: true });
  return `${bootId()} ${dev} ${ino} ${birthtimeNs}`;
}

function readNotes(file: string, lock: string): LeaseNotes {
  try {
    const [line] = readFileSync(file, 'utf8').split('\n', 1);
    const saved = JSON.parse(line!) as { lock: string; leases: [number, number | null][] };
    return new Map(saved.lock === lock ? saved.leases : []);
  } catch {
    return new Map();
  }
}

/**
 * Lets a daemon take over at once the leases of the one before it. Call with the folder locked.
 * The notes count only within a boot, so they need no flush. Without them, a lease has to run out.
 * Returns them, for a restart to carry.
 */
export function keepLeaseNotes(folder: Folder, holder: LeaseHolder, carried?: LeaseNotes): LeaseNotes {
  const lock = nameOfLock(folder);
  const file = join(folder.state, 'leases');
  const notes = carried ?? readNotes(file, lock);
  // In place, so that a kill leaves no empty file.
  const options = { flag: constants.O_WRONLY | constants.O_CREAT, mode: 0o600 };
  const save = (): Promise<void> => writeFile(file, `${JSON.stringify({ lock, leases: [...notes] })}\n`, options);
  holder.inherit(
    notes,
    // Without the notes, the next start only waits for its own leases to run out.
    coalesced(() => save().catch(ignore)),
  );
  return notes;
}
