#!/usr/bin/env node
import '../system/host/private-start.js';
import { didYouMean } from '../../conf/text/diagnostic.js';
import { invalid, messageOf } from '../../core/runtime/errors.js';
import { keepMemoryOutOfCoreFiles } from '../system/host/privacy.js';
import { type Command, complain, print } from './terminal/io.js';

/** Loaded on demand, so that a short command starts fast. */
const COMMANDS: Record<string, [summary: string, load: () => Promise<{ run: Command }>]> = {
  up: ['Run a demo stack: a volume over two gateways', () => import('./tools/daemon/up.js')],
  daemon: ['Run the stack that stack.ini and multipath.conf describe', () => import('./tools/daemon/daemon.js')],
  stop: ['Flush and stop the daemon', () => import('./tools/daemon/stop.js')],
  restart: [
    'Replace the running code with the installed one, and keep the clients',
    () => import('./tools/daemon/restart.js'),
  ],
  status: [
    'Show the stack, and what to do about all that is not well',
    async () => ({ run: (await import('./tools/status/main.js')).status }),
  ],
  accept: [
    'Take a disk that was refused as blank, swapped or shrunken',
    async () => ({ run: (await import('./tools/status/main.js')).accept }),
  ],
  takeover: ['Fence the holder of a volume, and serve it here', () => import('./tools/takeover/main.js')],
  gateway: ['Serve one image over NBD', () => import('./tools/gateway/main.js')],
  dmsetup: ["Manage mapped devices, as Linux's dmsetup does", () => import('./tools/dmsetup/main.js')],
  multipath: ["List and manage maps, as Linux's multipath does", () => import('./tools/multipath/multipath.js')],
  multipathd: ["Command the path monitor, as Linux's multipathd does", () => import('./tools/multipath/multipathd.js')],
  mpathpersist: [
    "Manage persistent reservations, as Linux's mpathpersist does",
    () => import('./tools/multipath/mpathpersist.js'),
  ],
  disk: ["Make, snapshot, clone and send a volume's disks", () => import('./tools/vdo/disk.js')],
  vdo: ['Format, import, estimate, inspect, check and scrub volumes', () => import('./tools/vdo/main.js')],
  thin: ['Check, dump, restore and repair the metadata of a thin pool', () => import('./tools/thin/main.js')],
  cache: [
    'Check, dump and repair the metadata of a cache, and write its dirty blocks back',
    () => import('./tools/cache/main.js'),
  ],
  era: [
    'Check, dump and restore the metadata of an era device, and list what has changed',
    () => import('./tools/era/main.js'),
  ],
  zoned: ['Format and check a zoned device, or an image of one', () => import('./tools/zoned/main.js')],
  'log-writes': ['List or replay the log of a log-writes device', () => import('./tools/log-writes/main.js')],
  attach: [
    'Give the kernel a device as a block device',
    async () => ({ run: (await import('./tools/attach/main.js')).attach }),
  ],
  detach: [
    'Flush such a block device, and take it away',
    async () => ({ run: (await import('./tools/attach/main.js')).detach }),
  ],
  mount: ['Show a device as a file', async () => ({ run: (await import('./tools/mount/main.js')).mount })],
  umount: [
    'Flush such a file, and take it away',
    async () => ({ run: (await import('./tools/mount/main.js')).umount }),
  ],
  conf: ['Check, explain and edit a multipath.conf or stack.ini', () => import('./tools/conf/main.js')],
  discover: ['List the disks of an iSCSI or NVMe/TCP array', () => import('./tools/discover/main.js')],
  rescan: ['Ask the arrays for new disks, and give those their maps', () => import('./tools/rescan/main.js')],
  fault: ['Make a live path misbehave', () => import('./tools/multipath/fault.js')],
  failover: ['Rehearse failures under a multipath.conf', () => import('./tools/failover/main.js')],
  top: ['Watch devices, paths and savings', () => import('./tools/top/main.js')],
  monitor: ['Print events as they happen', () => import('./tools/monitor/main.js')],
  exec: ['Run LVM, cryptsetup, dmsetup or any program on our devices', () => import('./tools/exec/main.js')],
  doctor: ['Report what is installed, running and wrong', () => import('./tools/doctor/main.js')],
  setup: ['Print a systemd unit, or bash completion', () => import('./tools/daemon/setup.js')],
};

const GROUPS = {
  'Running a stack': ['up', 'daemon', 'stop', 'restart', 'setup', 'gateway'],
  'Watching and mending it': ['status', 'top', 'monitor', 'doctor', 'accept', 'takeover'],
  'Making and using devices': ['disk', 'dmsetup', 'exec', 'attach', 'detach', 'mount', 'umount'],
  'Paths and arrays': ['discover', 'rescan', 'conf', 'multipath', 'multipathd', 'mpathpersist', 'fault', 'failover'],
  'Tools for what lies on disks': ['vdo', 'thin', 'cache', 'era', 'zoned', 'log-writes'],
};

const USAGE = `Usage: dmstack [--dir DIR] COMMAND [ARGUMENT...]

${Object.entries(GROUPS)
  .map(
    ([title, names]) => `${title}:\n${names.map((name) => `  ${name.padEnd(14)}${COMMANDS[name]![0]}\n`).join('')}\n`,
  )
  .join('')}DIR, or DMSTACK_DIR, holds the configuration, state and sockets. Without either, the XDG folders do.
"dmstack COMMAND --help" tells more. The exit code is 0 for success, and 1 for a failure or a fault that was found.
`;

async function main(args: string[]): Promise<number | void> {
  let dir: string | undefined;
  if (args[0] === '--dir' || args[0]?.startsWith('--dir=')) {
    const option = args.shift()!;
    dir = option === '--dir' ? args.shift() : option.slice('--dir='.length);
    if (!dir) throw invalid('--dir needs a folder');
  }
  const [name, ...rest] = args[0] === 'help' && args[1] ? [args[1], '--help'] : args;
  if (name === undefined || ['help', '--help', '-h'].includes(name)) return print(USAGE);
  if (name === '--version') return print(`dmstack ${(await import('../system/text/version.js')).VERSION}\n`);
  // What exec runs is the user's own program, which would inherit this.
  if (name !== 'exec') keepMemoryOutOfCoreFiles();
  if (Object.hasOwn(COMMANDS, name)) return (await COMMANDS[name]![1]()).run(rest, dir);
  throw invalid(
    `there is no command "${name}"; ${didYouMean(name, Object.keys(COMMANDS), '"dmstack --help" lists them')}`,
  );
}

main(process.argv.slice(2)).then(
  (exitCode) => (process.exitCode = exitCode || process.exitCode),
  (error: unknown) => {
    complain(`dmstack: ${process.env.DMSTACK_DEBUG ? (error as Error).stack : messageOf(error)}\n`);
    process.exitCode = 1;
  },
);
