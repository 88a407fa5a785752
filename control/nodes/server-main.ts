// The server's process. Its argument is a `ServerPlan`, and descriptor 3 is the socket that brings /dev/fuse.
import { closeSync } from 'node:fs';
import { native } from '../../core/runtime/native.js';
import { DaemonView } from './daemon-view.js';
import { FileSystem } from './file-system.js';
import { serveFuse } from './fuse.js';
import type { ServerPlan } from './launch.js';
import { OpenDisks } from './open-disks.js';
import { singleFile, systemFolders } from './trees.js';

const SOCKET = 3;

async function main({ folder, single, client, placeholders = [] }: ServerPlan): Promise<void> {
  const view = new DaemonView(folder.controlSocket);
  const disks = new OpenDisks(folder.diskSocket, view, client);
  await view.refresh();
  const tree = single
    ? singleFile(single.name, await disks.open(single.number), single.readOnly)
    : systemFolders(placeholders);
  const fuse = native.now.receiveDescriptor(SOCKET);
  closeSync(SOCKET);
  if (fuse < 0) return;
  await serveFuse(fuse, new FileSystem(tree, view, disks));
}

await main(JSON.parse(process.argv[2]!) as ServerPlan);
process.exit();
