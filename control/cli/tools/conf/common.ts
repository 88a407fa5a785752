import { requireReadable } from '../../../../conf/document/document.js';
import type { Decision } from '../../../../conf/review/changes.js';
import type { Configuration } from '../../../../conf/settings/configuration.js';
import { ConfigError, type Diagnostic } from '../../../../conf/text/diagnostic.js';
import { codeOf, invalid, StackError } from '../../../../core/runtime/errors.js';
import { ToolClient } from '../../../multipath/multipathd/protocol.js';
import type { Running } from '../../../multipath/multipathd/running.js';
import { isFault, readMultipathConf } from '../../../system/site/config-files.js';
import { readExisting, readIfExists } from '../../../system/site/files.js';
import { homeFolder, locateFolder } from '../../../system/site/folder.js';
import { complain } from '../../terminal/io.js';

export const USAGE = `Usage: dmstack conf check [--json] [--fix [--dry-run]] [FILE...]
       dmstack conf diff [--json] [[OLD] NEW]
       dmstack conf explain [--json] [FILE] [MAP] [--wwid W] [--vendor V] [--product P] [--revision R] [--devnode N] [--protocol P]
       dmstack conf dump [--json] [FILE]
       dmstack conf get [FILE] KEY
       dmstack conf set [--dry-run] [FILE] KEY [VALUE]
       dmstack conf unset [--dry-run] [FILE] KEY [VALUE]
       dmstack conf fmt [--write | --dry-run | --check] [FILE]
       dmstack conf keywords [KEYWORD]

Without FILE, each takes the folder's multipath.conf. check also takes a stack.ini: any file whose name ends in .ini.
check --fix repairs each error that has only one candidate, and changes no other byte.
diff says what differs in effect, and exits with 1 if anything does. Without OLD, it compares with the running maps.
explain shows each value that a disk gets, with its line. MAP is a running map or path, or an alias of the file.

KEY is a section, or a section and .KEYWORD. The sections are:
  defaults, overrides, overrides.protocol[TYPE]
  devices, devices[VENDOR,PRODUCT], devices[VENDOR,PRODUCT,REVISION]
  multipaths, multipaths[WWID], multipaths[ALIAS]
  blacklist, blacklist.device[VENDOR,PRODUCT], and the same for blacklist_exceptions
get and unset also take a misspelt keyword, and line[NUMBER].

Example: dmstack conf set /etc/multipath.conf defaults.polling_interval 2
`;

export const JSON_OPTION = { json: { type: 'boolean' } } as const;
export const DRY_RUN = { 'dry-run': { type: 'boolean' } } as const;

/** A file that a command is about. The folder's own may be missing, and is then empty, as it is for the daemon. */
export interface Target {
  file: string;
  mayBeMissing: boolean;
}

export function isStackIni(file: string): boolean {
  return /\.ini$/i.test(file);
}

export function targetOf(file: string | undefined, dir: string | undefined): Target {
  if (file !== undefined && isStackIni(file))
    throw invalid(`${file}: this command is for multipath.conf; "conf check" also reads stack.ini`);
  return { file: file ?? homeFolder(dir).multipathConf, mayBeMissing: file === undefined };
}

export async function contentOf({ file, mayBeMissing }: Target): Promise<Buffer> {
  return mayBeMissing ? ((await readIfExists(file)) ?? Buffer.alloc(0)) : readExisting(file);
}

/** Mistakes are only mentioned: the point is to show what Linux makes of the file. */
export async function load(
  target: Target,
  home?: string,
): Promise<{ configuration: Configuration; diagnostics: Diagnostic[] }> {
  const loaded = await readMultipathConf(target.file, await contentOf(target), home);
  requireReadable(loaded);
  const errors = loaded.diagnostics.filter(isFault);
  if (errors.length > 0) complain(`${ConfigError.of(errors).message}\n`);
  return loaded;
}

/** Undefined if none runs. */
export async function askDaemon(dir: string | undefined): Promise<Running | undefined> {
  const client = new ToolClient(locateFolder(dir).multipathdSocket);
  try {
    const { stdout, stderr, exitCode } = await client.run('running', []);
    if (exitCode !== 0) throw new StackError('EIO', stderr.trim());
    return JSON.parse(stdout) as Running;
  } catch (error) {
    if (codeOf(error) === 'ECONNREFUSED') return undefined;
    throw error;
  } finally {
    client.close();
  }
}

export function shownPlace({ file, line }: Pick<Decision, 'file' | 'line'>): string {
  return file === null ? '' : `${file}:${line}`;
}
