import { lstatSync, readlinkSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';

/** Where one daemon keeps everything. */
export interface Folder {
  config: string;
  state: string;
  sockets: string;
  /** The disk that `dmstack up` makes. */
  data: string;
  stackIni: string;
  multipathConf: string;
  controlSocket: string;
  datagramSocket: string;
  eventSocket: string;
  multipathdSocket: string;
  nbdSocket: string;
  /** NBD by device number, for device nodes. */
  diskSocket: string;
}

function xdg(variable: string, fallback: string): string {
  const base = process.env[variable];
  return base && isAbsolute(base) ? join(base, 'dmstack') : fallback;
}

const SOCKET_FILES = {
  controlSocket: 'control.sock',
  datagramSocket: 'control.dgram',
  eventSocket: 'events.dgram',
  multipathdSocket: 'multipathd.sock',
  nbdSocket: 'nbd.sock',
  diskSocket: 'disks.sock',
};

export type SocketName = keyof typeof SOCKET_FILES;
export const SOCKET_NAMES = Object.keys(SOCKET_FILES) as SocketName[];

export function withSockets(folder: Omit<Folder, SocketName | 'sockets'>, sockets: string): Folder {
  const paths = SOCKET_NAMES.map((name) => [name, join(sockets, SOCKET_FILES[name])]);
  return { ...folder, sockets, ...(Object.fromEntries(paths) as Record<SocketName, string>) };
}

/** A link to the folder of the sockets, for commands whose XDG_RUNTIME_DIR is not the daemon's. With `--dir` there is none. */
export function signpostOf({ config, state, data, sockets }: Folder): string | undefined {
  return [config, data, sockets].every((path) => path === state) ? undefined : join(state, 'sockets');
}

/** Where a new daemon keeps things. `dir`, or `DMSTACK_DIR`, holds everything. Without either, the XDG base directories do. */
export function homeFolder(dir = process.env.DMSTACK_DIR): Folder {
  const place = (variable: string, inHome: string): string =>
    dir ? resolve(dir) : xdg(variable, join(homedir(), inHome, 'dmstack'));
  const config = place('XDG_CONFIG_HOME', '.config');
  const state = place('XDG_STATE_HOME', '.local/state');
  const data = place('XDG_DATA_HOME', '.local/share');
  const sockets = dir ? state : xdg('XDG_RUNTIME_DIR', state);
  const files = { stackIni: join(config, 'stack.ini'), multipathConf: join(config, 'multipath.conf') };
  return withSockets({ config, state, data, ...files }, sockets);
}

/** As `homeFolder`, but with the sockets of the daemon that runs there, whatever session it was started in. */
export function locateFolder(dir?: string): Folder {
  return withPresentSockets(homeFolder(dir));
}

/** They move at a logout and at a login, so a process that lasts asks before each connection. */
export function withPresentSockets(home: Folder): Folder {
  const signpost = signpostOf(home);
  if (!signpost) return home;
  try {
    const link = lstatSync(signpost, { throwIfNoEntry: false });
    const found = withSockets(home, link ? readlinkSync(signpost) : home.state);
    // After a crash the link stays, and the place that it names may have become somebody else's.
    return statSync(found.multipathdSocket).uid === (link ?? statSync(home.state)).uid ? found : home;
  } catch {
    return home;
  }
}

export function nbdUri(socket: string, name: string): string {
  return `nbd+unix:///${encodeURIComponent(name)}?socket=${encodeURIComponent(socket).replaceAll('%2F', '/')}`;
}
