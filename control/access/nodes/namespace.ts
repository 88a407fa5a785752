// The mount namespace in which our devices take the place of the host's. `native/exec/enter.c` carries the plan out.
import { spawnSync } from 'node:child_process';
import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isatty } from 'node:tty';
import { attempt } from '../../../core/runtime/async.js';
import { hasAddon, nativeFolder } from '../../../core/runtime/native.js';
import { buildFix } from '../../system/host/build-tools.js';
import type { Folder } from '../../system/site/folder.js';
import type { ServerPlan } from './launch.js';

const ENTER = join(nativeFolder, 'dmstack-enter');

/** The host's nodes that lead to none of its disks. */
const HARMLESS_NODES =
  /^(null|zero|full|u?random|tty|shm|mqueue|hugepages|fd|std(in|out|err)|log|kmsg|fuse|kvm|net|vhost-.*|dri|nvidia.*)$/;
/** What the host's storage tools keep in /run, and the ways to their services. */
const STORAGE_IN_RUN = /^(lock|lvm.*|cryptsetup|udev|dbus|multipath.*|dmeventd.*|blkid|mdadm|mount|initramfs|udisks2)$/;
const SYS_AND_PROC = {
  '/sys/block': 'sys/block',
  '/sys/dev/block': 'sys/dev-block',
  '/sys/class/block': 'sys/class-block',
  '/sys/devices/virtual/block': 'sys/block',
  ...Object.fromEntries(['devices', 'misc', 'partitions'].map((name) => [`/proc/${name}`, `proc/${name}`])),
};
const DROP_CACHES = '/proc/sys/vm/drop_caches';

/** The host's ptmx cannot be bound, so we have terminals of our own. As in a container, the caller's is the console. */
const TERMINAL_NODES = [
  { name: 'pts', isFolder: true },
  { name: 'ptmx', isFolder: false, linkTo: 'pts/ptmx' },
  { name: 'console', isFolder: false },
];

export interface Namespace {
  program: string;
  /** `run` and the command may follow. Descriptor 3 must be the server's socket. */
  args: string[];
  placeholders: NonNullable<ServerPlan['placeholders']>;
}

/** Root keeps every id that it has, and anyone else becomes root. Only root can do without a user namespace. */
function idMapChoices(): string[][] {
  if (process.geteuid!() !== 0) return [[`0 ${process.geteuid!()} 1`, `0 ${process.getegid!()} 1`]];
  const unchanged = (name: string): string =>
    readFileSync(`/proc/self/${name}`, 'utf8').replace(/^ *(\d+) +\d+ +(\d+)$/gm, '$1 $1 $2');
  return [...(existsSync('/proc/self/uid_map') ? [[unchanged('uid_map'), unchanged('gid_map')]] : []), ['', '']];
}

/** The maps that work here, or why none do. */
function probe(): string[] | string {
  if (process.env.DMSTACK_EXEC === 'plain') return 'DMSTACK_EXEC is "plain"';
  if (!hasAddon || !existsSync(ENTER)) return `the native parts are missing; ${buildFix()}`;
  if (!existsSync('/dev/fuse')) return 'there is no /dev/fuse; a container needs --device /dev/fuse';
  let said = '';
  for (const maps of idMapChoices()) {
    const { status, stderr } = spawnSync(ENTER, [...maps, 'fuse', '/', '-'], {
      stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
    });
    if (status === 0) return maps;
    said ||= String(stderr).replace('dmstack: ', '').trim();
  }
  return `${said}; a container or a security profile must allow user namespaces and mounts`;
}

/** Why programs cannot open our devices on this machine, if they cannot. */
export function namespaceObstacle(): string | undefined {
  const maps = probe();
  return typeof maps === 'string' ? maps : undefined;
}

/** All programs of one daemon share this /run, and so their locks. They can read the host's, and write only to what is theirs. */
function runSteps(run: string, folder: Folder): string[] {
  const writable = ['/run/user', process.cwd(), tmpdir(), folder.config, folder.state, folder.sockets];
  const stepsIn = (parent: string): string[] =>
    (attempt(() => readdirSync(join('/run', parent))) ?? []).flatMap((entry) => {
      const name = join(parent, entry);
      const host = join('/run', name);
      const ours = join(run, name);
      if (STORAGE_IN_RUN.test(name)) return [];
      try {
        if (statSync(host).isDirectory()) mkdirSync(ours, { recursive: true });
        else closeSync(openSync(ours, 'a'));
      } catch {
        return []; // It has just gone, or is not ours to see.
      }
      // systemd's tools make folders of their own there.
      if (name === 'systemd') return stepsIn(name);
      return [writable.some((path) => `${path}/`.startsWith(`${host}/`)) ? '?bind' : '?show', host, ours];
    });
  return [...stepsIn(''), 'bind', run, '/run'];
}

function makeWorkFolder(parent: string): string {
  const work = join(parent, 'exec');
  for (const name of ['staging', 'run/lock/lvm', 'run/lvm', 'run/cryptsetup'])
    mkdirSync(join(work, name), { recursive: true, mode: 0o700 });
  accessSync(work, constants.W_OK);
  return work;
}

/** Beside the sockets, a logout would take /run away from programs that are still running. */
function workFolder({ state, sockets }: Folder): string {
  try {
    return makeWorkFolder(state);
  } catch {
    // The state folder is full or read-only.
    return makeWorkFolder(sockets);
  }
}

function mayWrite(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false; // Whatever the reason, a write would fail too.
  }
}

function terminalName(): string | undefined {
  const fd = [0, 1, 2].find(isatty);
  return fd === undefined ? undefined : readlinkSync(`/proc/self/fd/${fd}`);
}

/** Undefined where `namespaceObstacle` has one. */
export function planNamespace(folder: Folder): Namespace | undefined {
  const maps = probe();
  if (typeof maps === 'string') return undefined;
  const work = workFolder(folder);
  const staging = join(work, 'staging');
  const run = join(work, 'run');
  const placeholders = readdirSync('/dev', { withFileTypes: true })
    .filter(({ name }) => HARMLESS_NODES.test(name))
    .map((entry) => ({
      name: entry.name,
      isFolder: entry.isDirectory(),
      linkTo: entry.isSymbolicLink() ? readlinkSync(`/dev/${entry.name}`) : undefined,
    }));
  const inDev = (name: string): string => join(staging, 'dev', name);
  const terminal = terminalName();
  const args = [
    ...maps,
    ...(existsSync('/run') ? runSteps(run, folder) : []),
    ...['show', '/etc', '/etc', 'fuse', staging, '-'],
    ...Object.entries(SYS_AND_PROC).flatMap(([host, ours]) =>
      existsSync(host) ? ['bind', join(staging, ours), host] : [],
    ),
    ...(mayWrite(DROP_CACHES) ? [] : ['?bind', join(staging, 'proc/drop_caches'), DROP_CACHES]),
    ...placeholders.flatMap(({ name, linkTo }) => (linkTo ? [] : ['bind', `/dev/${name}`, inDev(name)])),
    ...['?terminals', inDev('pts'), '-', ...(terminal ? ['?bind', terminal, inDev('console')] : [])],
    ...['bind', join(staging, 'dev'), '/dev', '?drop', staging, '-'],
  ];
  return { program: ENTER, args, placeholders: [...placeholders, ...TERMINAL_NODES] };
}
