import { existsSync, realpathSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { GiB } from '../../../../core/block/block-device.js';
import type { VolumeStatistics } from '../../../../core/volume/index.js';
import { ignore } from '../../../../core/runtime/async.js';
import { messageOf } from '../../../../core/runtime/errors.js';
import { MAX_SOCKET_PATH_BYTES } from '../../../../core/transports/index.js';
import type { Daemon } from '../../../daemon/daemon.js';
import { DeviceMapper, socketTransport } from '../../../ioctl/client/client.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import { readSetup } from '../../../system/site/config-files.js';
import { syncFolder, writeAtomically } from '../../../system/site/files.js';
import { type Folder, nbdUri } from '../../../system/site/folder.js';
import { makePrivate } from '../../../system/site/folder-lock.js';
import { detach, DETACH_HELP } from '../../terminal/detach.js';
import { GatewayProcess } from '../../../system/host/gateway-process.js';
import { type Command, parseOptions, wantsHelp } from '../../terminal/io.js';
import { standardError } from '../../../system/text/outlet.js';
import { printable } from '../../../system/text/text.js';
import { announce, exitSoon, serve } from './daemon.js';

const USAGE = `Usage: dmstack up [--detach]

Runs the daemon over a sparse disk and two gateway processes, with a volume named "data".
It writes stack.ini and multipath.conf if they are missing, and never changes them. Ctrl-C stops everything.

${DETACH_HELP}

Example: dmstack --dir ./demo up
`;

const DISK_BYTES = 16 * GiB;
const GATEWAYS = ['gateway-a.sock', 'gateway-b.sock'];
/** Long enough to see the path fail. */
const RESTART_DELAY_MS = 5000;

const MULTIPATH_CONF = `# This is Linux's format. "dmstack conf keywords" lists every keyword.
defaults {
\t# Name the map mpatha rather than by its WWID.
\tuser_friendly_names yes
\t# Use both paths at once, and send each request down the less busy one.
\tpath_grouping_policy multibus
\tpath_selector "service-time 0"
\tpolling_interval 1
\t# With no path left, hold requests for 30 checks before failing them.
\tno_path_retry 30
}
`;

/** stack.ini lasts, and the folder of the daemon's sockets differs from one session to the next. */
function lastingSocket({ state, sockets }: Folder, name: string): string {
  const socket = join(state, name);
  return Buffer.byteLength(socket) <= MAX_SOCKET_PATH_BYTES ? socket : join(sockets, name);
}

function stackIni(folder: Folder): string {
  const socketOf = (name: string): string => (folder.sockets === folder.config ? name : lastingSocket(folder, name));
  return `; Two paths to one disk. "dmstack up" runs a gateway for each, over disk.img.
; Paths with the same wwid form one multipath map.
[path.sda]
uri = ${nbdUri(socketOf(GATEWAYS[0]!), 'disk')}
wwid = demo-disk

[path.sdb]
uri = ${nbdUri(socketOf(GATEWAYS[1]!), 'disk')}
wwid = demo-disk

; A deduplicating, compressing volume on that map, served over NBD as "data".
[volume.data]
device = demo-disk
; The size that clients see. It may be raised, and may exceed the disk.
size = 100G
; auto writes fast and packs later. The others are off, lz4, zstd and zstd:LEVEL.
compression = auto
deduplication = on
`;
}

function shellWord(text: string): string {
  return /^[\w./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** What runs this program from any folder. Under npm it is not in the user's PATH, and npx would ask the registry for it. */
function ownCommand(): string {
  return process.env.npm_command ? shellWord(realpathSync(process.argv[1]!)) : 'dmstack';
}

/** Whether a copy onto the start of the volume would destroy nothing. */
async function isUntouched(folder: Folder, volume: string): Promise<boolean> {
  const dm = new DeviceMapper(socketTransport(folder.controlSocket));
  try {
    const { logicalBytesUsed } = JSON.parse((await dm.message(volume, 'stats-json'))!) as VolumeStatistics;
    return logicalBytesUsed === 0 && (await dm.info(volume)).openCount === 0;
  } catch {
    return false; // What cannot be asked may be in use.
  } finally {
    dm.close();
  }
}

class Demo {
  private readonly running = new Map<string, GatewayProcess>();
  private readonly stopping = new AbortController();
  private volume: string | undefined;

  readonly prepare = async (folder: Folder): Promise<void> => {
    if (!existsSync(folder.stackIni)) {
      makePrivate(folder.config);
      if (!existsSync(folder.multipathConf)) await writeAtomically(folder.multipathConf, MULTIPATH_CONF);
      await writeAtomically(folder.stackIni, stackIni(folder));
    }
    const { paths, volumes } = (await readSetup(folder)).stack;
    this.volume = volumes[0]?.name;
    const wanted = GATEWAYS.flatMap((name) => {
      const path = paths.find(({ uri }) => uri.endsWith(name) && uri.startsWith('nbd+unix:///disk?'));
      const lasting = lastingSocket(folder, name);
      if (!path) return [];
      return path.uri === nbdUri(lasting, 'disk') ? lasting : join(folder.sockets, name);
    });
    if (wanted.length === 0) return;
    const image = await createDisk(folder);
    await Promise.all(wanted.map((socket) => this.supervise(image, socket)));
  };

  async greet({ folder }: Daemon, dir: string | undefined): Promise<void> {
    const tools = new ToolClient(folder.multipathdSocket);
    const { stdout: topology } = await tools.run('multipath', ['-ll']).finally(() => tools.close());
    announce(`\n${topology}\n`);
    const tool = `${ownCommand()}${dir ? ` --dir ${shellWord(folder.config)}` : ''}`;
    const [gateway] = this.running.values();
    if (this.volume !== undefined) {
      const uri = shellWord(nbdUri(folder.nbdSocket, this.volume));
      announce(
        `The volume "${this.volume}" is at ${nbdUri(folder.nbdSocket, this.volume)}\nIts configuration is in ${folder.config}\n\nTry, in another terminal:\n`,
      );
      const first = (await isUntouched(folder, this.volume))
        ? `Copy an image in:   nbdcopy --flush IMAGE ${uri}`
        : `See what uses it:   ${tool} status`;
      announce(`  1. ${first}\n  2. See what it saved:  ${tool} vdo stats ${this.volume}\n`);
      announce(
        `  3. Lose a path:        ${gateway ? `kill -9 ${gateway.pid}` : `${tool} multipathd fail path PATH`}; ${tool} multipath -ll\n\n`,
      );
    }
    announce(`${process.env.DMSTACK_DETACHED ? `"${tool} stop"` : 'Ctrl-C'} stops everything.\nready\n`);
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all([...this.running.values()].map((gateway) => gateway.stop()));
  }

  private async supervise(image: string, socket: string): Promise<void> {
    const gateway = new GatewayProcess(image, socket);
    this.running.set(socket, gateway);
    void gateway.exited
      .then(() => sleep(RESTART_DELAY_MS, undefined, { signal: this.stopping.signal }))
      .then(
        () =>
          this.supervise(image, socket).catch((error: unknown) =>
            standardError.write(printable(`${messageOf(error)}\n`)),
          ),
        ignore, // The sleep was cut short by a stop.
      );
    await gateway.ready;
  }
}

async function createDisk(folder: Folder): Promise<string> {
  makePrivate(folder.data);
  const image = join(folder.data, 'disk.img');
  const handle = await open(image, 'a', 0o600);
  if ((await handle.stat()).size === 0) await handle.truncate(DISK_BYTES);
  await handle.sync().finally(() => handle.close());
  await syncFolder(folder.data);
  return image;
}

export const run: Command = async (args, dir) => {
  if (wantsHelp(args, USAGE)) return 0;
  if (parseOptions(args, { detach: { type: 'boolean' } }, USAGE).values.detach) return detach(dir);
  const demo = new Demo();
  return serve(
    { dir, prepare: demo.prepare },
    (daemon) => demo.greet(daemon, dir ?? process.env.DMSTACK_DIR),
    () => demo.stop(),
  )
    .finally(() => demo.stop())
    .finally(exitSoon);
};
