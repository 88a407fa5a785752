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

/** `dir`, or `DMSTACK_DIR`, holds everything. Without either, the XDG base directories do. */
export function locateFolder(dir = process.env.DMSTACK_DIR): Folder {
  const place = (variable: string, inHome: string): string =>
    dir ? resolve(dir) : xdg(variable, join(homedir(), inHome, 'dmstack'));
  const [config, state, data] = [
    place('XDG_CONFIG_HOME', '.config'),
    place('XDG_STATE_HOME', '.local/state'),
    place('XDG_DATA_HOME', '.local/share'),
  ];
  const sockets = dir ? state : xdg('XDG_RUNTIME_DIR', state);
  return {
    ...{ config, state, sockets, data },
    stackIni: join(config, 'stack.ini'),
    multipathConf: join(config, 'multipath.conf'),
    controlSocket: join(sockets, 'control.sock'),
    datagramSocket: join(sockets, 'control.dgram'),
    eventSocket: join(sockets, 'events.dgram'),
    multipathdSocket: join(sockets, 'multipathd.sock'),
    nbdSocket: join(sockets, 'nbd.sock'),
    diskSocket: join(sockets, 'disks.sock'),
  };
}

export function nbdUri(socket: string, name: string): string {
  return `nbd+unix:///${encodeURIComponent(name)}?socket=${encodeURIComponent(socket).replaceAll('%2F', '/')}`;
}
