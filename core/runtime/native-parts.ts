// Finds the compiled files of `native/`, and compiles them at first use if no install script has.
//
// - A build is named after its sources and the processor, so another release never loads it.
// - It appears under that name whole, by one rename. Of two processes that compile at once, both use the first to finish.
// - Outside the package, code is loaded only from a folder that no other user can change.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { homedir, tmpdir } from 'node:os';
import { delimiter, dirname, isAbsolute, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { attempt } from './async.js';

const PACKAGE = fileURLToPath(new URL('../../../', import.meta.url));
const INSTALLED = join(PACKAGE, 'dist/native');
const SCRIPT = join(PACKAGE, 'scripts/compile-native.js');
const ADDON = 'dmstack.node';
/** `INTERFACE` of native/addon.c. */
const INTERFACE = 7;
const OTHERS_MAY_WRITE = 0o022;

export type Obstacle =
  | { kind: 'no compiler' | 'build failed'; compiler: string }
  | { kind: 'no place'; places: readonly string[] }
  | { kind: 'refused'; cause: string };

export type NativeParts<Addon> =
  { folder: string; addon: Addon; obstacle?: undefined } | { folder: string; addon?: undefined; obstacle: Obstacle };

/** Undefined if the file is missing, was made for another system or release, or lies where no code may run. */
function load<Addon>(folder: string): NativeParts<Addon> | undefined {
  const file = join(folder, ADDON);
  if (!fs.existsSync(file)) return undefined;
  try {
    const addon = createRequire(import.meta.url)(file) as Addon & { interface?: number };
    return addon.interface === INTERFACE ? { folder, addon } : undefined;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    return code === 'ERR_DLOPEN_FAILED' ? undefined : { folder, obstacle: { kind: 'refused', cause: message } };
  }
}

function nameOfBuild(): string {
  const hash = createHash('sha256');
  const sources = join(PACKAGE, 'native');
  for (const name of fs.readdirSync(sources, { recursive: true, encoding: 'utf8' }).sort())
    if (/\.[ch]$/.test(name)) hash.update(fs.readFileSync(join(sources, name)));
  return `${process.arch}-${hash.digest('hex').slice(0, 16)}`;
}

/** The folders that may hold builds, best first. */
function places(): string[] {
  const { XDG_CACHE_HOME: cache, XDG_RUNTIME_DIR: runtime } = process.env;
  const caches = [cache, attempt(() => join(homedir(), '.cache')), runtime].filter((path) => path && isAbsolute(path));
  const shared = [resolve(tmpdir()), '/var/tmp'].map((path) => join(path, `dmstack-native-${process.geteuid!()}`));
  return [...new Set([INSTALLED, ...caches.map((path) => join(path!, 'dmstack-native')), ...shared])];
}

function isTrusted(place: string): boolean {
  if (place === INSTALLED) return true;
  const status = attempt(() => fs.lstatSync(place));
  return !!status?.isDirectory() && status.uid === process.geteuid!() && (status.mode & OTHERS_MAY_WRITE) === 0;
}

/** What root left in a user's package or home, that user could not remove. */
function liesWithAnotherUser(place: string): boolean {
  const status = attempt(() => fs.statSync(place));
  return status ? ![0, process.geteuid!()].includes(status.uid) : liesWithAnotherUser(dirname(place));
}

function newDraftIn(place: string): string | undefined {
  if (liesWithAnotherUser(place)) return undefined;
  return attempt(() => {
    fs.mkdirSync(place, { recursive: true, mode: place === INSTALLED ? 0o755 : 0o700 });
    return isTrusted(place) ? fs.mkdtempSync(join(place, 'draft-')) : undefined;
  });
}

/** Returns whether the compiler made the addon. */
function compile(draft: string, folder: string): boolean {
  // The options of this process, such as a debugger's port, are not for the script.
  spawnSync(process.execPath, [SCRIPT, draft], { env: { ...process.env, NODE_OPTIONS: '' }, stdio: ['ignore', 2, 2] });
  const isMade = fs.existsSync(join(draft, ADDON));
  // The rename fails if another process was first.
  attempt(() => {
    for (const name of ['.', ...fs.readdirSync(draft)]) fs.chmodSync(join(draft, name), 0o755);
    if (isMade) fs.renameSync(draft, folder);
  });
  attempt(() => fs.rmSync(draft, { recursive: true, force: true }));
  return isMade;
}

function isInstalled(program: string): boolean {
  const folders = program.includes('/') ? ['.'] : (process.env.PATH ?? '/usr/bin:/bin').split(delimiter);
  return folders.some((folder) => fs.existsSync(resolve(folder, program)));
}

export function findNativeParts<Addon>(): NativeParts<Addon> {
  const installed = load<Addon>(INSTALLED);
  if (installed) return installed;
  const lacking = (obstacle: Obstacle): NativeParts<Addon> => ({ folder: INSTALLED, obstacle });
  const name = attempt(nameOfBuild);
  if (!name) return lacking({ kind: 'refused', cause: `the sources in ${join(PACKAGE, 'native')} cannot be read` });
  const candidates = places();
  const loadFrom = (place: string): NativeParts<Addon> | undefined =>
    isTrusted(place) ? load(join(place, name)) : undefined;
  for (const place of candidates) {
    const found = loadFrom(place);
    if (found) return found;
  }
  const compiler = (process.env.CC?.trim() || 'cc').split(/\s/)[0]!;
  if (!isInstalled(compiler)) return lacking({ kind: 'no compiler', compiler });
  for (const place of candidates) {
    const draft = fs.existsSync(join(place, name)) ? undefined : newDraftIn(place);
    if (draft && !compile(draft, join(place, name))) return lacking({ kind: 'build failed', compiler });
    const found = loadFrom(place);
    if (found) return found;
  }
  return lacking({ kind: 'no place', places: candidates });
}
