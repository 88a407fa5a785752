// The server's process. Its argument is a `ServerPlan`, and descriptor 3 is the socket that brings /dev/fuse.
import '../../system/host/private-start.js';
import { closeSync } from 'node:fs';
import { retriedLater } from '../../../core/runtime/dropped.js';
import { native } from '../../../core/runtime/native.js';
import { newPeerId } from '../../../core/runtime/peer.js';
import { TOOL_CLIENT } from '../../ioctl/codec/block-layer.js';
import { listAttachments } from '../../system/site/attachments.js';
import { withPresentSockets } from '../../system/site/folder.js';
import { DaemonView } from './daemon-view.js';
import { FileSystem } from './file-system.js';
import { serveFuse } from './fuse.js';
import { stopGently } from './gentle-stop.js';
import type { ServerPlan } from './launch.js';
import { type OpenDisk, OpenDisks } from './open-disks.js';
import { singleFile, systemFolders } from './trees.js';

const SOCKET = 3;
const POLL_MS = 1000;

/** After `detach --force` with no daemon, the requests that wait must fail. */
function endOnceForgotten(disk: OpenDisk, findNode: () => Promise<string | undefined>): void {
  const look = async (): Promise<void> => {
    if (!disk.isConnected && !(await findNode())) process.exit();
  };
  setInterval(() => void look().catch(retriedLater), POLL_MS).unref();
}

async function main({ folder, single, client, placeholders = [] }: ServerPlan): Promise<void> {
  const view = new DaemonView(() => withPresentSockets(folder).controlSocket);
  const peer = single ? client : `${newPeerId()} ${TOOL_CLIENT}`;
  // Under a block device, a failed write is lost to the file system, so it waits for the daemon as ublk does.
  const disks = new OpenDisks(() => withPresentSockets(folder).diskSocket, view, peer, client ? Infinity : undefined);
  await view.refresh();
  const disk = single && (await disks.open(single.number));
  const tree = disk ? singleFile(single.name, disk, single.readOnly) : systemFolders(placeholders, view);
  const findNode = async (): Promise<string | undefined> =>
    client && (await listAttachments(folder)).find((other) => other.client === client)?.node;
  if (disk) stopGently(disk, findNode);
  if (disk && client) endOnceForgotten(disk, findNode);
  const fuse = native.now.receiveDescriptor(SOCKET);
  closeSync(SOCKET);
  if (fuse < 0) return;
  await serveFuse(fuse, new FileSystem(tree, view, disks));
}

await main(JSON.parse(process.argv[2]!) as ServerPlan);
process.exit();
