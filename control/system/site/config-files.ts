import { dirname, join, resolve } from 'node:path';
import { parseDocument } from '../../../conf/document/document.js';
import { buildConfiguration, type Configuration } from '../../../conf/settings/configuration.js';
import { lint } from '../../../conf/checks/lint.js';
import { parseStack, type Stack } from '../../../conf/stack-ini.js';
import { ConfigError, type Diagnostic, type Place, REFUSES_FILE } from '../../../conf/text/diagnostic.js';
import { codeOf, invalid, messageOf, StackError } from '../../../core/runtime/errors.js';
import { endpointFor, nameOfPortal, type Portal, portalFor } from '../../../core/transports/index.js';
import { hostFiles, readExisting, readIfExists } from './files.js';
import type { Folder } from './folder.js';

const MAX_DROP_INS = 1024;

export interface Setup {
  configuration: Configuration;
  stack: Stack;
  /** Also the errors of multipath.conf with which Linux starts. */
  warnings: Diagnostic[];
}

async function dropInsOf(folder: string): Promise<string[]> {
  const names = await hostFiles.list(folder);
  const files = names.filter((name) => name.endsWith('.conf')).sort();
  if (files.length > MAX_DROP_INS)
    throw new StackError('E2BIG', `${folder}: more than ${MAX_DROP_INS} files, which is the limit`);
  return files.map((name) => join(folder, name));
}

/** Reads a multipath.conf together with its drop-ins, which are those that it would have if it stood at `home`. */
export async function readMultipathConf(
  file: string,
  bytes: Buffer,
  home = file,
): Promise<{ configuration: Configuration; diagnostics: Diagnostic[] }> {
  const documents = [parseDocument(file, bytes)];
  const folder = buildConfiguration(documents).defaults.get('config_dir')?.text ?? 'multipath/conf.d';
  const unreadable: Diagnostic[] = [];
  const skip = (place: string, error: unknown): undefined => {
    if (codeOf(error) === 'E2BIG') throw error;
    const cause = messageOf(error);
    const fix = 'make it readable, or remove it';
    unreadable.push({
      file: place,
      line: 1,
      column: 1,
      source: '',
      severity: 'error',
      code: 'unreadable',
      cause,
      linux: 'goes on without it',
      fix,
    });
  };
  const dropInFolder = resolve(dirname(home), folder);
  const dropIns =
    folder === '' ? [] : await dropInsOf(dropInFolder).catch((error: unknown) => skip(dropInFolder, error));
  for (const dropIn of dropIns ?? []) {
    const content =
      dropIn === resolve(file) ? undefined : await readExisting(dropIn).catch((error: unknown) => skip(dropIn, error));
    if (content) documents.push(parseDocument(dropIn, content));
  }
  const configuration = buildConfiguration(documents);
  return { configuration, diagnostics: [...lint(documents, configuration), ...unreadable] };
}

function requirePortal(portal: Portal, array: string, arrayOf: Map<string, string>): void {
  const name = nameOfPortal(portal);
  if (portal.namesDisk)
    throw invalid(`${name}: a portal names no disk; end it after the port, or give that URI a section [path.NAME]`);
  if (arrayOf.has(name)) throw invalid(`${name} is a portal of [array.${arrayOf.get(name)}] already; name it once`);
  arrayOf.set(name, array);
}

export function readStackIni(file: string, bytes: Buffer): { stack: Stack; diagnostics: Diagnostic[] } {
  const { stack, diagnostics } = parseStack(file, bytes);
  const check = (place: Place, read: () => unknown): void => {
    try {
      read();
    } catch (error) {
      const [cause = '', fix = 'correct the uri'] = messageOf(error).split(/; (.*)/s);
      diagnostics.push({ ...place, severity: 'error', code: 'invalid-value', cause, fix });
    }
  };
  for (const { uri, place } of stack.paths) if (uri !== undefined) check(place, () => endpointFor(uri, dirname(file)));
  const arrayOf = new Map<string, string>();
  for (const { name, portals = [], place } of stack.arrays)
    for (const text of portals) check(place, () => requirePortal(portalFor(text, dirname(file)), name, arrayOf));
  return { stack, diagnostics: diagnostics.sort((one, other) => one.line - other.line) };
}

export function isFault({ severity }: Diagnostic): boolean {
  return severity === 'error';
}

/** Refuses whatever Linux would misread, or we cannot run. */
export function requireRunnable(diagnostics: readonly Diagnostic[]): void {
  const faults = diagnostics.filter(isFault);
  if (faults.length > 0) throw ConfigError.of(faults);
}

/** Refuses only a multipath.conf with which Linux does not start either. */
export function requireStartable(diagnostics: readonly Diagnostic[]): void {
  requireRunnable(diagnostics.filter(({ linux }) => linux === REFUSES_FILE));
}

/** A running daemon refuses a slip, which could take its maps away. What it has run with is no slip, on whichever line it now is. */
export function newFaults(running: readonly Diagnostic[], next: readonly Diagnostic[]): Diagnostic[] {
  const keyOf = ({ file, code, source }: Diagnostic): string => JSON.stringify([file, code, source.trim()]);
  const known = new Map<string, number>();
  for (const key of running.map(keyOf)) known.set(key, (known.get(key) ?? 0) + 1);
  const isKnown = (key: string): boolean => known.set(key, (known.get(key) ?? 0) - 1).get(key)! >= 0;
  return next.filter((diagnostic) => !isKnown(keyOf(diagnostic)) && isFault(diagnostic));
}

export function requireNoNewFault(running: Setup, next: Setup): void {
  requireRunnable(newFaults(running.warnings, next.warnings));
}

/** Both files of a folder; a missing one counts as empty. */
export async function readSetup({ stackIni, multipathConf }: Folder): Promise<Setup> {
  const empty = Buffer.alloc(0);
  const { configuration, diagnostics } = await readMultipathConf(
    multipathConf,
    (await readIfExists(multipathConf)) ?? empty,
  );
  const ini = readStackIni(stackIni, (await readIfExists(stackIni)) ?? empty);
  requireStartable(diagnostics);
  requireRunnable(ini.diagnostics);
  return { configuration, stack: ini.stack, warnings: diagnostics };
}
