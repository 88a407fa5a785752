import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { GiB, MiB, SECTOR } from '../core/block/block-device.js';
import { ignore } from '../core/runtime/async.js';
import type { Logger } from '../core/runtime/environment.js';
import { invalid } from '../core/runtime/errors.js';
import { type Client, connect } from './client.js';
import { Daemon } from './daemon/daemon.js';
import { Gateways, MAX_PATHS, NAME_FILES, pathNames } from './drills/index.js';

const WWID = 'scratch';
const NAME_FILE_LINES = new RegExp(`^[ \\t]*(${NAME_FILES.join('|')})\\s.*`, 'gm');
/** A blacklist speaks of the user's disks, and not of names that are made up here. */
const EXCEPTIONS = `
blacklist_exceptions {
\tdevnode ".*"
\twwid ".*"
\tprotocol ".*"
\tdevice {
\t\tvendor ".*"
\t\tproduct ".*"
\t}
}
`;

export interface ScratchOptions {
  /** They are named sda, sdb and so on. The default is 2. */
  paths?: number;
  /** In bytes. The default is 1 GiB, of which only what is written takes space. */
  size?: number;
  /** The text of a multipath.conf. The disk's WWID is `scratch`. */
  multipathConf?: string;
  /** By default nothing is logged. */
  log?: Logger;
}

export interface ScratchStack {
  dm: Client;
  /** The name of the map. */
  map: string;
  /** Where NBD clients find it. */
  uri: string;
  /** What commands take as `--dir`. */
  dir: string;
}

/** A stop would wait out the time-out of each frozen path. */
async function clearFaults(dm: Client): Promise<void> {
  for (const { path } of await dm.faults()) await dm.clearFault(path);
}

/** Runs `use` with a daemon of its own, whose one map leads over gateways to a blank disk. Nothing of it is left afterwards. */
export async function withScratchStack<T>(
  { paths = 2, size = GiB, multipathConf = '', log = { warn: ignore, info: ignore, debug: ignore } }: ScratchOptions,
  use: (stack: ScratchStack) => T | Promise<T>,
): Promise<T> {
  if (!Number.isInteger(paths) || paths < 1 || paths > MAX_PATHS)
    throw invalid(`a scratch stack cannot have ${paths} paths; give it 1 to ${MAX_PATHS}`);
  if (!Number.isSafeInteger(size) || size < MiB || size % SECTOR !== 0)
    throw invalid(`a scratch disk cannot have ${size} bytes; give it whole sectors, and at least 1 MiB`);
  const names = pathNames(paths);
  const dir = await mkdtemp(join(tmpdir(), 'dmstack-scratch-'));
  const gateways = new Gateways(dir, names, size);
  let daemon: Daemon | undefined;
  let dm: Client | undefined;
  try {
    await gateways.start();
    const sections = names.map((name) => `[path.${name}]\nuri = ${gateways.uriOf(name)}\nwwid = ${WWID}\n`);
    await writeFile(join(dir, 'stack.ini'), sections.join(''));
    await writeFile(join(dir, 'multipath.conf'), multipathConf.replace(NAME_FILE_LINES, '') + EXCEPTIONS);
    daemon = await Daemon.start({ dir, log });
    dm = connect(dir);
    let map = WWID;
    for (const name of names) map = (await dm.waitForPath(name, 'active')).map!;
    return await use({ dm, map, uri: dm.uri(map), dir });
  } finally {
    // The test may have stopped the daemon itself.
    if (dm) await clearFaults(dm).catch(ignore);
    dm?.close();
    await daemon?.stop();
    await gateways.close();
    await rm(dir, { recursive: true, force: true });
  }
}
