import { createInterface } from 'node:readline';
import { pipeline } from 'node:stream/promises';
import { formatSize, parseSize } from '../../../../conf/text/sizes.js';
import { codeOf, invalid, StackError } from '../../../../core/runtime/errors.js';
import type { DiskListing } from '../../../../core/volume/index.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import { locateFolder } from '../../../system/site/folder.js';
import { columns } from '../../../system/text/text.js';
import { type Command, complain, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { Progress } from '../../terminal/progress.js';
import { DiskClient, type TransferOptions } from './disk-client.js';

const USAGE = `Usage: dmstack disk list [--json] [VOLUME[/DISK]]
       dmstack disk create VOLUME/DISK --size SIZE
       dmstack disk import [--raw] FILE|URI VOLUME/DISK
       dmstack disk resize VOLUME/DISK SIZE
       dmstack disk rename NAME NEW
       dmstack disk destroy NAME
       dmstack disk snapshot VOLUME/DISK@SNAP...
       dmstack disk clone VOLUME/DISK@SNAP VOLUME/NEW
       dmstack disk rollback VOLUME/DISK@SNAP
       dmstack disk send [--from @OLD] VOLUME/DISK@SNAP
       dmstack disk receive VOLUME/DISK

  list      Show disks, snapshots and clones, with what each uses and what destroying it would free.
  create    Make an empty, thin disk. It is served at once as the export VOLUME/DISK.
  import    Copy an image, a URI or a volume into a new disk, and verify it. --raw takes the bytes as they are.
  resize    Grow a disk, also while it is in use. Shrinking one gives up all that lies past its new end,
            so on a terminal that asks first.
  rename    Rename a disk with its snapshots, or one snapshot.
  destroy   Destroy a disk or a snapshot, in any order. A disk's snapshots and a snapshot's clones stay.
  snapshot  Take read-only snapshots, all at one instant.
  clone     Make a disk that starts as a copy of a snapshot.
  rollback  Give a disk the content of its snapshot, and give up its present one. All snapshots stay.
  send      Write a snapshot to stdout. With --from, write only its changes since that snapshot.
  receive   Read such a stream from stdin. The disk gets that snapshot, and its content.

A disk that is in use is not destroyed, shrunk or rolled back.

Example: dmstack disk snapshot data/golden@v1 && dmstack disk clone data/golden@v1 data/vm1
`;

const MAX_INDENT = 12;

/** Snapshots stand under their disks, and clones under their origins. */
function treeOf(disks: readonly DiskListing[]): string {
  const names = new Set(disks.map(({ name }) => name));
  const children = new Map<string | undefined, DiskListing[]>();
  for (const disk of disks) {
    const wanted = disk.type === 'snapshot' ? disk.name.slice(0, disk.name.lastIndexOf('@')) : disk.origin;
    const parent = wanted !== null && names.has(wanted) ? wanted : undefined;
    if (!children.get(parent)?.push(disk)) children.set(parent, [disk]);
  }
  const rows = [['Name', 'Size', 'Used', 'Would free', 'Created', 'Origin']];
  const shown = new Set<DiskListing>();
  // A disk that is made again from its own snapshot has that above and below it.
  const waiting = [...(children.get(undefined) ?? []), ...disks].reverse().map((disk) => ({ disk, depth: 0 }));
  for (let next; (next = waiting.pop());) {
    const { disk, depth } = next;
    if (shown.has(disk)) continue;
    shown.add(disk);
    rows.push([
      `${'  '.repeat(Math.min(depth, MAX_INDENT))}${disk.name}${disk.isDamaged ? ' (damaged)' : ''}`,
      formatSize(disk.sizeBytes),
      formatSize(disk.usedBytes),
      `${disk.isEstimate ? '~' : ''}${formatSize(disk.exclusiveBytes)}`,
      `${disk.created.slice(0, 16).replace('T', ' ')} UTC`,
      disk.origin ?? '-',
    ]);
    for (const child of (children.get(disk.name) ?? []).toReversed()) waiting.push({ disk: child, depth: depth + 1 });
  }
  return columns(rows, [1, 2, 3]);
}

async function withClient(dir: string | undefined, work: (client: DiskClient) => Promise<void>): Promise<void> {
  const folder = locateFolder(dir);
  const tools = new ToolClient(folder.multipathdSocket);
  await work(new DiskClient(tools, folder)).finally(() => tools.close());
}

function shown<T>(label: string, work: (options: TransferOptions) => Promise<T>): Promise<T> {
  const progress = new Progress(label, { speaksToLogs: true });
  return work({ onProgress: progress.update }).finally(progress.end);
}

/** One wrong letter turns a growth into a loss. */
async function confirmShrinking(client: DiskClient, name: string, size: string): Promise<void> {
  const bytes = parseSize(size.trim()) ?? Infinity;
  const disk = (await client.list(name)).find(({ type }) => type === 'disk');
  if (!disk?.usedBytes || bytes >= disk.sizeBytes) return;
  const sizes = `from ${formatSize(disk.sizeBytes)} to ${formatSize(bytes)}`;
  complain(`This shrinks ${disk.name} ${sizes}, and destroys what lies past that. Go on? [y/N] `);
  let answer = '';
  for await (answer of createInterface({ input: process.stdin })) break;
  process.stdin.destroy();
  if (!/^y(es)?$/i.test(answer.trim())) throw invalid(`${disk.name} is left as it was`);
}

/** A command that takes so many names, and no option. */
function plain(count: [number, number], work: (client: DiskClient, ...names: string[]) => Promise<void>): Command {
  return (args, dir) => withClient(dir, (client) => work(client, ...parseOptions(args, {}, USAGE, count).positionals));
}

const COMMANDS: Record<string, Command> = {
  list: (args, dir) =>
    withClient(dir, async (client) => {
      const { values, positionals } = parseOptions(args, { json: { type: 'boolean' } }, USAGE, [0, 1]);
      const disks = await client.list(positionals[0]);
      if (values.json) printJson(disks);
      else print(disks.length > 0 ? treeOf(disks) : 'There are no disks; "dmstack disk create" makes one.\n');
      for (const name of positionals.length === 0 ? await client.absentVolumes() : [])
        complain(`${name} is not running, so its disks are not listed; "dmstack status" says why.\n`);
    }),

  create: (args, dir) =>
    withClient(dir, async (client) => {
      const { values, positionals } = parseOptions(args, { size: { type: 'string' } }, USAGE, [1, 1]);
      if (values.size === undefined) throw invalid('--size is missing; give one such as --size 20G');
      await client.create(positionals[0]!, values.size);
    }),

  import: (args, dir) =>
    withClient(dir, async (client) => {
      const { values, positionals } = parseOptions(args, { raw: { type: 'boolean' } }, USAGE, [2, 2]);
      const [source, name] = positionals as [string, string];
      await shown('importing', (options) => client.import(source, name, { ...options, raw: values.raw }));
      print(`Imported and verified ${name}.\n`);
    }),

  resize: plain([2, 2], async (client, name, size) => {
    if (process.stdin.isTTY && process.stderr.isTTY) await confirmShrinking(client, name, size);
    await client.resize(name, size);
  }),
  rename: plain([2, 2], (client, name, newName) => client.rename(name, newName)),
  destroy: plain([1, 1], (client, name) => client.destroy(name)),
  snapshot: plain([1, Infinity], (client, ...names) => client.snapshot(...names)),
  clone: plain([2, 2], (client, name, newName) => client.clone(name, newName)),
  rollback: plain([1, 1], (client, name) => client.rollback(name)),

  send: (args, dir) =>
    withClient(dir, async (client) => {
      const { values, positionals } = parseOptions(args, { from: { type: 'string' } }, USAGE, [1, 1]);
      if (process.stdout.isTTY) throw invalid('the stream is not for a terminal; send it to a file or a pipe');
      const send = (options: TransferOptions): Promise<void> =>
        pipeline(client.send(positionals[0]!, { ...options, from: values.from }), process.stdout);
      await shown('sending', send).catch((error: NodeJS.ErrnoException) => {
        if (error.code !== 'EPIPE') throw error;
        throw new StackError(codeOf(error), 'the reader of the stream has left before its end');
      });
    }),

  receive: plain([1, 1], async (client, name) => {
    if (process.stdin.isTTY) throw invalid('the stream comes on stdin; give it a file or a pipe');
    const receiving = shown('receiving', (options) => client.receive(name, process.stdin, options));
    print(`Received ${await receiving.finally(() => process.stdin.destroy())}.\n`);
  }),
};

export const run: Command = (args, dir) => runSubcommand(COMMANDS, USAGE, args, dir);
