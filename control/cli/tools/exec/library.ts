// The library that a program under "dmstack exec" is given, and that each program which it starts loads anew.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { ignore } from '../../../../core/runtime/async.js';
import { nativeFolder } from '../../../../core/runtime/native.js';
import { namespaceObstacle } from '../../../access/nodes/index.js';
import { writeAtomically } from '../../../system/site/files.js';
import type { Folder } from '../../../system/site/folder.js';

const NAME = 'libdmstack-preload';
export const INSTALLED_LIBRARY = join(nativeFolder, `${NAME}.so`);
const PROBE_STATUS = 77;
/** The loader splits LD_PRELOAD at these. */
const SEPARATOR = /[ :]/;

/** The variables that make a program load `library`, in place of that of an exec around this one. */
export function preloading(library: string): NodeJS.ProcessEnv {
  const { LD_PRELOAD: preloaded = '', LD_LIBRARY_PATH: folders } = process.env;
  const others = preloaded.split(SEPARATOR).filter((other) => !basename(other).startsWith(NAME));
  const list = (...names: (string | undefined)[]): string => names.filter(Boolean).join(':');
  return SEPARATOR.test(library)
    ? { LD_PRELOAD: list(basename(library), ...others), LD_LIBRARY_PATH: list(dirname(library), folders) }
    : { LD_PRELOAD: list(library, ...others) };
}

function loads(library: string): boolean {
  const env = { ...process.env, ...preloading(library), DMSTACK_PRELOAD_PROBE: '1' };
  return spawnSync('/bin/sh', ['-c', ':'], { env }).status === PROBE_STATUS;
}

/** An upgrade removes the installed library for a while, and then brings another. A script that is running keeps this copy. */
async function lastingCopy({ state }: Folder): Promise<string | undefined> {
  const user = process.geteuid!();
  if (SEPARATOR.test(state) || statSync(state).uid !== user) return undefined;
  // Root's programs may turn into users who cannot enter the folder. Its namespace hides the host's disks in any case.
  if (user === 0 && !namespaceObstacle()) return undefined;
  const content = readFileSync(INSTALLED_LIBRARY);
  const copy = join(state, 'exec', `${NAME}-${createHash('sha256').update(content).digest('hex').slice(0, 16)}.so`);
  mkdirSync(dirname(copy), { recursive: true, mode: 0o700 });
  if (!existsSync(copy)) await writeAtomically(copy, content);
  return copy;
}

/** Undefined if none can be loaded. */
export async function findLibrary(folder: Folder): Promise<string | undefined> {
  // The state folder may be missing, full or read-only, or may lie where no code can run.
  const copy = await lastingCopy(folder).catch(ignore);
  return [copy, INSTALLED_LIBRARY].find((library): library is string => !!library && loads(library));
}
