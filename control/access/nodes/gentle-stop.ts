// What the server of a block device or a mounted file does when it is told to end, as at the stop of its scope.
import { spawn } from 'node:child_process';
import { ignore } from '../../../core/runtime/async.js';
import { sleep, systemClock } from '../../../core/runtime/environment.js';
import { isMounted } from '../../system/host/mounted.js';
import type { OpenDisk } from './open-disks.js';

const POLL_MS = 200;

/** Another process does it, since the kernel waits for this one to take the writes. */
function writeBackCaches(): Promise<unknown> {
  return new Promise((resolve) => spawn('sync', { stdio: 'ignore' }).on('error', resolve).on('exit', resolve));
}

async function settle(disk: OpenDisk, node: string | undefined): Promise<void> {
  if (node) await writeBackCaches();
  await disk.flush().catch(() => (disk.owesFailure = true));
}

/**
 * Makes durable what the kernel still holds, and then serves what is mounted or open for as long as it is let.
 * `findNode` gives the kernel's block device, if there is one.
 */
export function stopGently(disk: OpenDisk, findNode: () => Promise<string | undefined>): void {
  let isStopping = false;
  const stop = async (): Promise<void> => {
    if (isStopping) return;
    isStopping = true;
    // Without its node, the open files say whether it is in use.
    const node = await findNode().catch(() => undefined);
    const isInUse = (): boolean => (node ? isMounted(node) : disk.hasOpenFiles);
    if (isInUse()) await settle(disk, node);
    while (isInUse()) await sleep(systemClock, POLL_MS);
    if (disk.isConnected) await settle(disk, node);
    process.exit();
  };
  process.on('SIGHUP', ignore);
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => void stop());
}
