// The devices that the kernel has from this daemon: one file for each, in the state folder, which a logout leaves.
// Earlier releases kept it beside the sockets. So do we while the state folder is full, and that copy is then the newer.
import { spawn } from 'node:child_process';
import { rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { StackError } from '../../../core/runtime/errors.js';
import { asArgument, ownScope } from '../host/own-scope.js';
import { bootId } from '../../../core/runtime/lease-holder.js';
import { hasEnded } from '../host/processes.js';
import { hostFiles, readIfExists, writeAtomically } from './files.js';
import { type Folder, withPresentSockets } from './folder.js';

export const UBLK_CONTROL = '/dev/ublk-control';
const SERVER = fileURLToPath(new URL('../../access/attach/server-main.js', import.meta.url));
const RECORD = /^attached-(ublkb|loop)\d+\.json$/;

export interface Attachment {
  name: string;
  uuid: string;
  /** `/dev/ublkbN` or `/dev/loopN`. */
  node: string;
  size: number;
  readOnly: boolean;
  /** Who its servers say that they are. */
  client?: string;
  /** What its device showed when it was attached. */
  handover?: string | null | undefined;
  /** The process that serves a ublk device. */
  server?: number;
  /** The folder of the file under a loop device. */
  mountPoint?: string;
  /** The process that serves that file. */
  fileServer?: number | undefined;
}

export interface AttachPlan extends Pick<Attachment, 'name' | 'uuid' | 'readOnly' | 'client' | 'handover'> {
  folder: Folder;
  /** For a device whose server has ended: its number and its size. */
  recovers?: number;
  size?: number;
}

function placesOf(folder: Folder): string[] {
  return [...new Set([folder.state, withPresentSockets(folder).sockets])];
}

function recordsOf(folder: Folder, node: string): string[] {
  return placesOf(folder).map((place) => join(place, `attached-${basename(node)}.json`));
}

export function ublkNumberOf({ node }: Attachment): number | undefined {
  return node.startsWith('/dev/ublkb') ? Number(node.slice('/dev/ublkb'.length)) : undefined;
}

export function lacksServer({ server }: Attachment): boolean {
  return server !== undefined && hasEnded(server);
}

/** Set for a loop device whose file no longer answers. Unlike a ublk device, it cannot be given a new server. */
export function deathOf({ fileServer, node }: Attachment): { cause: string; next: string } | undefined {
  if (fileServer === undefined || !hasEnded(fileServer)) return undefined;
  return { cause: `the server of ${node} has ended, so its requests fail`, next: howToRenew(node) };
}

export function howToRenew(node: string): string {
  return `unmount it, run "dmstack detach --force ${node}" as root, and attach it again`;
}

/** A daemon that is not root's must be able to read it. */
export async function saveAttachment(folder: Folder, attachment: Attachment): Promise<void> {
  const [lasting, fallback] = recordsOf(folder, attachment.node);
  const saveAs = (file: string): Promise<void> =>
    writeAtomically(file, JSON.stringify({ ...attachment, boot: bootId() }), 0o644);
  try {
    await saveAs(lasting!);
  } catch (error) {
    if (!fallback) throw error;
    return saveAs(fallback);
  }
  if (fallback) await rm(fallback, { force: true });
}

/** After a failure it keeps its old name, so that the change is still seen to be due. */
export async function renameAttachment(folder: Folder, attachment: Attachment, name: string): Promise<void> {
  await saveAttachment(folder, { ...attachment, name });
  attachment.name = name;
}

export async function forgetAttachment(folder: Folder, { node }: Attachment): Promise<void> {
  for (const file of recordsOf(folder, node)) await rm(file, { force: true });
}

async function attachmentsIn(place: string): Promise<Attachment[]> {
  const read = async (name: string): Promise<Attachment[]> => {
    const record = JSON.parse(String(await readIfExists(join(place, name)))) as Attachment & { boot: string };
    return record.boot === bootId() && name === `attached-${basename(record.node)}.json` ? [record] : [];
  };
  const names = (await hostFiles.list(place)).filter((name) => RECORD.test(name));
  return (await Promise.all(names.map((name) => read(name).catch(unlessMomentary)))).flat();
}

/** A record that is gone, damaged or not ours to read stands for no device. One that may be read next time still does. */
function unlessMomentary(error: unknown): never[] {
  if (error instanceof StackError && ['EMFILE', 'ENOMEM', 'EIO'].includes(error.code)) throw error;
  return [];
}

export async function listAttachments(folder: Folder): Promise<Attachment[]> {
  const all = (await Promise.all(placesOf(folder).map(attachmentsIn))).flat();
  return [...new Map(all.map((attachment) => [attachment.node, attachment])).values()];
}

/** Resolves with the node, once it takes requests. */
export async function startUblkServer(plan: AttachPlan): Promise<string> {
  const [program, ...args] = [...(await ownScope()), process.execPath, SERVER, asArgument(plan)];
  const child = spawn(program, args, {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'pipe', process.env.DMSTACK_DEBUG ? 'inherit' : 'ignore'],
  });
  child.on('error', () => child.stdout.destroy()).unref();
  const { value = 'its server has ended' } = (await createInterface(child.stdout)[Symbol.asyncIterator]().next()) as {
    value?: string;
  };
  child.stdout.destroy();
  if (/^\/dev\/ublkb\d+$/.test(value)) return value;
  throw new StackError('EIO', value);
}

export function restartUblkServer(folder: Folder, attachment: Attachment): Promise<string> {
  return startUblkServer({ ...attachment, folder, recovers: ublkNumberOf(attachment)! });
}
