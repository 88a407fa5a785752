import { spawnSync } from 'node:child_process';
import { accessSync, constants, existsSync, readFileSync } from 'node:fs';
import { mkdtemp, open, rmdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { TableLine } from '../../../../core/mapper/index.js';
import { bestEffort, secondFailure } from '../../../../core/runtime/dropped.js';
import { settlesWithin, sleep, systemClock } from '../../../../core/runtime/environment.js';
import { at, codeOf, messageOf, StackError } from '../../../../core/runtime/errors.js';
import { hasAddon } from '../../../../core/runtime/native.js';
import { newPeerId } from '../../../../core/runtime/peer.js';
import { SECTOR } from '../../../../core/runtime/units.js';
import { exportNameOf } from '../../../../core/target-api/disk-names.js';
import { hasUblk, UblkControl } from '../../../access/attach/index.js';
import { findProgram } from '../../../system/host/processes.js';
import { type DeviceInfo, DeviceMapper, socketTransport } from '../../../ioctl/client/client.js';
import { findMapped, labelOf, type Listing, withPresentLabel } from '../../../ioctl/codec/find-again.js';
import {
  isExportedReadOnly,
  mountDevice,
  requireProgram,
  serverOfMount,
  unmountDevice,
} from '../../../access/mounts/mounts.js';
import {
  type Attachment,
  deathOf,
  forgetAttachment,
  lacksServer,
  listAttachments,
  restartUblkServer,
  saveAttachment,
  startUblkServer,
  UBLK_CONTROL,
  ublkNumberOf,
} from '../../../system/site/attachments.js';
import { type Folder, locateFolder } from '../../../system/site/folder.js';
import { type Command, complain, parseOptions, print, wantsHelp } from '../../terminal/io.js';

const USAGE = `Usage: dmstack attach [--read-only] [--ublk | --loop] NAME
       dmstack detach [--force] NAME|NODE

attach gives the kernel the device as a block device, and prints its node. It needs root.
It uses ublk where the kernel has that, and otherwise a loop device over the file of "dmstack mount".
detach flushes the block device and takes it away. --force does that to one that is in use, or has no daemon,
and its unflushed writes are then lost.

Example: mount "$(dmstack attach data)" /mnt
`;

const flag = { type: 'boolean' } as const;
const ANSWER_MS = 5000;
/** udev opens a block device for a moment after each change. */
const CLOSE_MS = 2000;
const POLL_MS = 20;
/** The most that every kernel takes. */
const MAX_SECTOR_BYTES = 4096;

function losetup(...args: string[]): string {
  const { status, stdout, stderr } = spawnSync(requireProgram(['losetup'], 'mount'), args, { encoding: 'utf8' });
  if (status !== 0) throw new StackError('EIO', stderr.trim());
  return stdout.trim();
}

/** Its node may have been given to another file since. */
function isThere({ node, mountPoint }: Attachment): boolean {
  const file = `/sys/block/${basename(node)}/${mountPoint ? 'loop/backing_file' : 'size'}`;
  return existsSync(file) && (!mountPoint || readFileSync(file, 'utf8').startsWith(`${mountPoint}/`));
}

/** Empty if no daemon answers, since `detach --force` needs none. */
async function listingOf(folder: Folder): Promise<Listing> {
  const dm = new DeviceMapper(socketTransport(folder.controlSocket));
  const answer = dm.blockLayer({ ask: 'inventory' }).catch(() => ({})); // No daemon, so no listing.
  const listing = (await settlesWithin(systemClock, ANSWER_MS, answer)) ? await answer : {};
  dm.close();
  return listing;
}

async function attachmentsIn(folder: Folder, listing: Listing): Promise<Attachment[]> {
  return (await listAttachments(folder)).map((attachment) => withPresentLabel(attachment, listing));
}

/** Takes away the file of a loop device that has gone. */
async function dropFile(folder: Folder, attachment: Attachment, isForced = false): Promise<void> {
  await unmountDevice(folder, attachment.mountPoint!, isForced);
  await forgetAttachment(folder, attachment);
  await rmdir(attachment.mountPoint!);
}

/** The kernel detaches a loop device only once its last user has closed it. Until then, its record must stay. */
async function detachLoop(folder: Folder, attachment: Attachment, isForced: boolean): Promise<void> {
  const { node } = attachment;
  if (isForced) await forgetAttachment(folder, attachment);
  if (isThere(attachment)) losetup('--detach', node);
  for (
    const deadline = systemClock.now() + CLOSE_MS;
    !isForced && isThere(attachment);
    await sleep(systemClock, POLL_MS)
  )
    if (systemClock.now() > deadline)
      throw new StackError('EBUSY', `${node} is still open; close what uses it, and run this again`);
  await dropFile(folder, attachment, isForced).catch(async (error: unknown) => {
    if (codeOf(error) !== 'EBUSY') await forgetAttachment(folder, attachment);
    throw error;
  });
}

async function attachLoop(folder: Folder, device: Omit<Attachment, 'node'>, sectorSize: number): Promise<string> {
  const { name, readOnly, client } = device;
  try {
    accessSync('/dev/loop-control', constants.W_OK);
  } catch (error) {
    const fix = 'run it as root on the host, or use "dmstack mount" or "dmstack exec", which need no root';
    throw new StackError(codeOf(error), `${messageOf(at('cannot use ublk or a loop device', error))}; ${fix}`);
  }
  // The node of one that has gone may now be ours, and its record with it. What cannot be taken away is in nobody's way.
  for (const other of await listAttachments(folder))
    if (other.mountPoint && !isThere(other)) await dropFile(folder, other).catch(bestEffort);
  const mountPoint = await mkdtemp(join(folder.state, 'attached-'));
  let node;
  try {
    const file = await mountDevice(folder, name, mountPoint, readOnly, client);
    const geometry = ['--partscan', '--sector-size', String(Math.min(MAX_SECTOR_BYTES, sectorSize))];
    node = losetup('--find', '--show', ...geometry, ...(readOnly ? ['--read-only'] : []), '--', file);
    await saveAttachment(folder, { ...device, node, mountPoint, fileServer: await serverOfMount(folder, mountPoint) });
    return node;
  } catch (error) {
    if (node) losetup('--detach', node);
    await unmountDevice(folder, mountPoint).catch(secondFailure);
    await rmdir(mountPoint).catch(secondFailure);
    throw error;
  }
}

export const attach: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  const { values, positionals } = parseOptions(
    args,
    { 'read-only': { ...flag, short: 'r' }, ublk: flag, loop: flag },
    USAGE,
    [1, 1],
  );
  const folder = locateFolder(dir);
  const given = positionals[0]!.replace(/^\/dev\/mapper\//, '');
  if (!hasAddon)
    throw new StackError('ENOTSUP', 'attach needs the native addon; "dmstack doctor" says why that is missing');
  const dm = new DeviceMapper(socketTransport(folder.controlSocket));
  const lookUp = async (): Promise<[DeviceInfo, TableLine[]]> => [await dm.info(given), await dm.table(given)];
  const [{ name, uuid }, lines] = await lookUp().finally(() => dm.close());
  const readOnly = (await isExportedReadOnly(folder, name)) || Boolean(values['read-only']);
  // Two block devices would each have a page cache of their own.
  const listing = await listingOf(folder);
  const info = findMapped(listing, { name, uuid });
  const label = info ? labelOf(info) : { name, uuid };
  const known = (await attachmentsIn(folder, listing)).find(
    (other) => other.name === name && other.uuid === uuid && isThere(other),
  );
  const death = known && deathOf(known);
  if (death) throw new StackError('EIO', `${death.cause}; ${death.next}`);
  if (known && known.readOnly !== readOnly)
    throw new StackError(
      'EBUSY',
      `${name} is attached as ${known.node}, ${known.readOnly ? 'read-only' : 'writable'}; detach it first`,
    );
  if (known) return print(`${lacksServer(known) ? await restartUblkServer(folder, known) : known.node}\n`);

  const modprobe = !values.loop && !existsSync(UBLK_CONTROL) && process.getuid?.() === 0 && findProgram('modprobe');
  if (modprobe) spawnSync(modprobe, ['ublk_drv'], { stdio: 'ignore' });
  const giveWay = (error: unknown): undefined => {
    if (values.ublk) throw at(`cannot attach ${name}`, error);
    return void complain(`dmstack: ${messageOf(error)}, so a loop device is used\n`);
  };
  const triesUblk = values.ublk || (!values.loop && hasUblk());
  const client = newPeerId();
  const served = triesUblk ? await startUblkServer({ folder, ...label, readOnly, client }).catch(giveWay) : undefined;
  const size = SECTOR * lines.reduce((sum, { length }) => sum + length, 0);
  const device = { ...label, readOnly, size, client, handover: info?.handover };
  const node = served ?? (await attachLoop(folder, device, info?.sectorSize ?? SECTOR));
  // The daemon looks for new attachments before it lets a client in.
  await isExportedReadOnly(folder, name).catch(bestEffort);
  print(`${node}\n`);
};

/** Resolves with a function that lets others open the node again. */
async function claimAndFlush(folder: Folder, attachment: Attachment): Promise<() => Promise<void>> {
  const { name, node } = attachment;
  const dm = new DeviceMapper(socketTransport(folder.controlSocket));
  await dm
    .info(name)
    .catch((error: unknown) =>
      Promise.reject(at(`${node} cannot be flushed; bring ${name} back, or use --force`, error)),
    )
    .finally(() => dm.close());
  if (lacksServer(attachment)) await restartUblkServer(folder, attachment);
  const handle = await open(node, constants.O_RDONLY | constants.O_EXCL).catch((error: unknown) => {
    throw codeOf(error) === 'EBUSY' ? new StackError('EBUSY', `${node} is in use; unmount it first`) : at(node, error);
  });
  await handle.sync().catch(async (error: unknown) => {
    await handle.close();
    throw at(`${node} could not be flushed, so writes may be lost; run this again to detach it`, error);
  });
  return () => handle.close();
}

export const detach: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return;
  const { values, positionals } = parseOptions(args, { force: { ...flag, short: 'f' } }, USAGE, [1, 1]);
  const folder = locateFolder(dir);
  const given = positionals[0]!.replace(/^\/dev\/mapper\//, '');
  const named = (await attachmentsIn(folder, await listingOf(folder))).filter((one) =>
    [one.name, exportNameOf(one), one.node].includes(given),
  );
  const attachment = named.find(isThere) ?? named[0];
  if (!attachment) throw new StackError('ENXIO', `${given} is not attached; "dmstack status" lists what is`);
  const { mountPoint, server } = attachment;
  const id = ublkNumberOf(attachment);
  const control = id !== undefined && isThere(attachment) ? new UblkControl() : undefined;
  if (isThere(attachment) && !values.force) await (await claimAndFlush(folder, attachment))();
  if (mountPoint) return detachLoop(folder, attachment, values.force ?? false);
  // First, so that the daemon does not start the server again.
  await forgetAttachment(folder, attachment);
  if (control && values.force && !lacksServer(attachment)) process.kill(server!, 'SIGKILL');
  await control?.stop(id!).then(() => (values.force ? control.deleteSoon(id!) : control.delete(id!)));
};
