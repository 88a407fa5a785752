// The other end of `native/exec/mounts.c`.
import { closeSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../../../core/runtime/async.js';
import { sleep, systemClock } from '../../../../core/runtime/environment.js';
import { tryLock } from '../../../../core/runtime/syscalls.js';
import type { Folder } from '../../../system/site/folder.js';
import { complain } from '../../terminal/io.js';

const WRITE_OUT_MS = 30_000;
const POLL_MS = 10;

/** Each fuse2fs holds it until it ends. */
function lockOf({ sockets }: Folder): string {
  return join(sockets, `mounts-${process.pid}.lock`);
}

export function mountSettings(folder: Folder): NodeJS.ProcessEnv {
  return {
    DMSTACK_EXEC_PID: String(process.pid),
    DMSTACK_MOUNT_LOCK: lockOf(folder),
    // Otherwise mount(8) would use calls that the library does not stand in front of.
    LIBMOUNT_FORCE_MOUNT2: 'always',
  };
}

/** Call once the program has ended. What it has left mounted is being written out then. */
export async function awaitMounts(folder: Folder): Promise<void> {
  const file = lockOf(folder);
  const fd = attempt(() => openSync(file, 'r+'));
  if (fd === undefined) return;
  const deadline = systemClock.now() + WRITE_OUT_MS;
  while (!tryLock(fd, 'exclusive') && systemClock.now() < deadline) await sleep(systemClock, POLL_MS);
  if (!tryLock(fd, 'exclusive'))
    complain('dmstack: a device is still mounted, and is complete only once the programs that use it have ended\n');
  closeSync(fd);
  rmSync(file, { force: true });
}
