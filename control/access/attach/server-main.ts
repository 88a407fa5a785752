// The server of one ublk device. Its argument is an `AttachPlan`. It prints the node, or why there is none.
import '../../system/host/private-start.js';
import { closeSync, openSync, writeSync } from 'node:fs';
import { coalesced, ignore } from '../../../core/runtime/async.js';
import { sleep, systemClock } from '../../../core/runtime/environment.js';
import { codeOf, messageOf, StackError } from '../../../core/runtime/errors.js';
import { newPeerId } from '../../../core/runtime/peer.js';
import { retriedLater } from '../../../core/runtime/dropped.js';
import type { DiskInfo } from '../../ioctl/codec/block-layer.js';
import { DaemonView, type OpenDisk, OpenDisks, stopGently } from '../nodes/index.js';
import { type Attachment, type AttachPlan, renameAttachment, saveAttachment } from '../../system/site/attachments.js';
import { type Folder, withPresentSockets } from '../../system/site/folder.js';
import { UblkControl } from './control.js';
import { serveQueue } from './queue.js';

const POLL_MS = 100;
const RENAME_POLL_MS = 1000;
const MAX_WAIT_MS = 60_000;

/** For what the kernel, or udev, does a little later. */
async function once<T>(code: string, attempt: () => T | Promise<T>): Promise<T> {
  for (const deadline = systemClock.now() + MAX_WAIT_MS; ; await sleep(systemClock, POLL_MS)) {
    try {
      return await attempt();
    } catch (error) {
      if (codeOf(error) !== code || systemClock.now() > deadline) throw error;
    }
  }
}

async function findDisk(view: DaemonView, { name, uuid, size = 0 }: AttachPlan): Promise<DiskInfo> {
  await view.refresh();
  const info = [...view.disks.values()].find(
    ({ mapped }) => mapped && (uuid ? mapped.uuid === uuid : mapped.name === name),
  );
  if (!info || info.size === 0 || info.size < size)
    throw new StackError('ENXIO', `${name} is not there with its table`);
  return info;
}

function followRenames(folder: Folder, attachment: Attachment, disk: OpenDisk): void {
  const follow = coalesced(async () => {
    const name = disk.isConnected && disk.info?.mapped?.name;
    if (name && name !== attachment.name) await renameAttachment(folder, attachment, name);
  });
  setInterval(() => void follow().catch(retriedLater), RENAME_POLL_MS).unref();
}

async function main(plan: AttachPlan): Promise<void> {
  const { folder, readOnly, recovers, client = newPeerId() } = plan;
  const control = new UblkControl();
  const view = new DaemonView(() => withPresentSockets(folder).controlSocket);
  const info = await findDisk(view, plan);
  const disk = await new OpenDisks(() => withPresentSockets(folder).diskSocket, view, client, Infinity).open(
    info.number,
  );
  const handover = recovers === undefined ? info.handover : plan.handover;
  if (recovers !== undefined) disk.succeed(handover);
  if (recovers !== undefined) await once('EBUSY', () => control.beginRecovery(recovers));
  const id = recovers ?? (await control.add({ ...info, readOnly }));
  const { name, uuid } = info.mapped!;
  const node = `/dev/ublkb${id}`;
  const attachment = {
    name,
    uuid,
    node,
    readOnly,
    size: plan.size ?? info.size,
    server: process.pid,
    client,
    handover,
  };
  const stopped = serveQueue(await once('ENOENT', () => openSync(`/dev/ublkc${id}`, 'r+')), disk);
  await saveAttachment(folder, attachment);
  await (recovers === undefined ? control.start(id) : control.endRecovery(id));
  stopGently(disk, async () => node);
  writeSync(1, `${node}\n`);
  closeSync(1);
  followRenames(folder, attachment, disk);
  await stopped;
  await disk.flush();
}

// A hang-up must not take a mounted file system's disk away.
process.on('SIGHUP', ignore);
await main(JSON.parse(process.argv[2]!) as AttachPlan).catch((error: unknown) => {
  process.exitCode = 1;
  writeSync(1, `${messageOf(error)}\n`);
});
process.exit();
