import { setTimeout as sleep } from 'node:timers/promises';
import { StackError } from '../../../core/runtime/errors.js';
import { hasEnded } from '../../host/processes.js';
import { ToolClient } from '../../multipathd/protocol.js';
import { locateFolder } from '../../site/folder.js';
import { farewellIn } from '../../site/folder-lock.js';
import { type Command, parseOptions, wantsHelp } from '../../terminal/io.js';

const USAGE = `Usage: dmstack stop

Asks the daemon to flush and exit, and waits until it has. It exits 1 unless every write was flushed.

Example: dmstack --dir ./site stop
`;

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  parseOptions(args, {}, USAGE);
  const folder = locateFolder(dir);
  const tools = new ToolClient(folder.multipathdSocket);
  try {
    const pid = Number(/\d+/.exec((await tools.run('multipathd', ['show daemon'])).stdout));
    await tools.run('multipathd', ['shutdown']);
    while (!hasEnded(pid)) await sleep(20);
  } finally {
    tools.close();
  }
  if (farewellIn(folder) !== 'flushed')
    throw new StackError('EIO', 'the daemon ended without flushing everything; see its log');
};
