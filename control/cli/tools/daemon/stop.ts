import { statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { StackError } from '../../../../core/runtime/errors.js';
import { startOf } from '../../../../core/runtime/peer.js';
import { hasEnded, untilFilesClosed } from '../../../system/host/processes.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import { type Folder, locateFolder } from '../../../system/site/folder.js';
import { farewellIn, isLocked, lockFileOf } from '../../../system/site/folder-lock.js';
import { type Command, parseOptions, wantsHelp } from '../../terminal/io.js';

const USAGE = `Usage: dmstack stop

Asks the daemon to flush and exit, and waits until it has. It exits 1 unless every write was flushed.

Example: dmstack --dir ./site stop
`;

const POLL_MS = 20;
/** A thread that waits for a file that hangs may never end. */
const LAST_THREAD_MS = 5000;

async function waitWhile(holds: () => boolean): Promise<void> {
  while (holds()) await sleep(POLL_MS);
}

/** Resolves with a function that waits for this daemon's end. In a container its process id means nothing to us. */
async function watchDaemon(tools: ToolClient, folder: Folder): Promise<() => Promise<void>> {
  const { stdout, stderr, exitCode } = await tools.run('process', []);
  if (exitCode !== 0)
    throw new StackError('EIO', `the daemon does not tell its process: ${stderr.trim()}; send it SIGTERM`);
  const { pid, startedAt } = JSON.parse(stdout) as { pid: number; startedAt?: number };
  if (startedAt !== undefined && startOf(pid) === startedAt)
    return () => waitWhile(() => !hasEnded(pid)).then(() => untilFilesClosed(pid, LAST_THREAD_MS));
  const notedAt = (): number => statSync(lockFileOf(folder)).mtimeMs;
  const since = notedAt();
  // A new note is either its farewell, or that of the next daemon, which a supervisor may start at once.
  return () => waitWhile(() => (notedAt() === since || farewellIn(folder) === 'flushed') && isLocked(folder));
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  parseOptions(args, {}, USAGE);
  const folder = locateFolder(dir);
  const tools = new ToolClient(folder.multipathdSocket);
  try {
    const untilEnded = await watchDaemon(tools, folder);
    await tools.run('multipathd', ['shutdown']);
    await untilEnded();
  } finally {
    tools.close();
  }
  if (farewellIn(folder) !== 'flushed')
    throw new StackError('EIO', 'the daemon ended without flushing everything; see its log');
};
