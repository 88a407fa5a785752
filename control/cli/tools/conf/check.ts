import { existsSync } from 'node:fs';
import { pathMistakes } from '../../../../conf/checks/paths.js';
import { parseDocument } from '../../../../conf/document/document.js';
import { type Repair, repairDocument } from '../../../../conf/document/repair.js';
import type { Configuration } from '../../../../conf/settings/configuration.js';
import type { Stack } from '../../../../conf/stack-ini.js';
import { type Diagnostic, formatDiagnostic } from '../../../../conf/text/diagnostic.js';
import { invalid, StackError } from '../../../../core/runtime/errors.js';
import { editConfFile } from '../../../system/site/conf-editing.js';
import { isFault, readMultipathConf, readStackIni } from '../../../system/site/config-files.js';
import { readExisting } from '../../../system/site/files.js';
import { homeFolder } from '../../../system/site/folder.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { DRY_RUN, isStackIni, JSON_OPTION, USAGE } from './common.js';
import { printPatch } from './patch.js';

interface Checked {
  file: string;
  diagnostics: Diagnostic[];
  /** Those that were made, or that `--fix` would make. */
  repairs: Repair[];
  stack?: Stack;
  configuration?: Configuration;
}

interface Options {
  fix?: boolean;
  json?: boolean;
  'dry-run'?: boolean;
}

function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

function filesOfFolder(dir: string | undefined): string[] {
  const { config, stackIni, multipathConf } = homeFolder(dir);
  const files = [stackIni, multipathConf].filter((file) => existsSync(file));
  if (files.length > 0) return files;
  throw new StackError(
    'ENOENT',
    `${config} has no stack.ini and no multipath.conf; name a file, or a folder with --dir`,
  );
}

async function checkFile(file: string, options: Options): Promise<Checked> {
  let content = await readExisting(file);
  if (isStackIni(file)) {
    const checked = readStackIni(file, content);
    if (options.fix && checked.diagnostics.length > 0) complain(`${file}: --fix repairs only a multipath.conf\n`);
    return { file, repairs: [], ...checked };
  }
  let repairs: Repair[] = [];
  const repair = (bytes: Buffer): Buffer => {
    const document = parseDocument(file, bytes);
    // The check says what is wrong with a file that is not text.
    const isText = !document.diagnostics.some(({ code }) => code === 'encoding');
    const repaired = isText ? repairDocument(document) : { content: bytes, repairs: [] };
    repairs = repaired.repairs;
    return repaired.content;
  };
  const repaired = repair(content);
  if (options['dry-run'] && !options.json) await printPatch(file, content, repaired);
  if (options['dry-run']) content = repaired;
  // It reads the file again, under the lock.
  else if (options.fix && repairs.length > 0) await editConfFile(file, (bytes) => (content = repair(bytes)));
  return { file, repairs, ...(await readMultipathConf(file, content)) };
}

/** One stack.ini is checked together with each multipath.conf. */
function mistakesBetween(files: readonly Checked[]): Diagnostic[] {
  const [ini, ...others] = files.filter(({ stack }) => stack);
  if (!ini?.stack || others.length > 0 || ini.diagnostics.some(isFault)) return [];
  const { paths, arrays } = ini.stack;
  return files.flatMap(({ configuration }) =>
    configuration ? pathMistakes(configuration, paths, arrays.length > 0) : [],
  );
}

function describeRepair(file: string, { line, before, after }: Repair): string {
  const added = after === '' ? [] : after.split('\n').map((text) => `  + ${text}\n`);
  return `${file}:${line}: repaired\n  - ${before}\n${added.join('')}\n`;
}

export const check: Command = async (args, dir) => {
  const known = { ...JSON_OPTION, ...DRY_RUN, fix: { type: 'boolean' } } as const;
  const { values, positionals } = parseOptions(args, known, USAGE, [0, Infinity]);
  if (values['dry-run'] && !values.fix) throw invalid('--dry-run goes with --fix');
  const names = positionals.length > 0 ? positionals : filesOfFolder(dir);
  const files: Checked[] = [];
  for (const name of names) files.push(await checkFile(name, values));
  // A path of stack.ini may state a WWID that no disk would report.
  const stated = new Set(files.flatMap(({ stack }) => stack?.paths.map(({ wwid }) => wwid) ?? []));
  const holds = ({ code, source }: Diagnostic): boolean =>
    code !== 'wwid-spelling' || !source.split(/[\s"^$]+/).some((word) => stated.has(word));
  const diagnostics = [...files.flatMap((file) => file.diagnostics).filter(holds), ...mistakesBetween(files)];
  const repairs = files.flatMap(({ file, repairs: made }) => made.map((repair) => ({ file, ...repair })));
  const errors = diagnostics.filter(isFault).length;
  const warnings = diagnostics.length - errors;
  if (values.json) {
    printJson({ ok: errors === 0, errors, warnings, diagnostics, ...(values.fix && { repairs }) });
    return Number(errors > 0);
  }
  const counts = [...(errors ? [plural(errors, 'error')] : []), ...(warnings ? [plural(warnings, 'warning')] : [])];
  const isWritten = values.fix && !values['dry-run'];
  if (isWritten) for (const repair of repairs) print(describeRepair(repair.file, repair));
  for (const diagnostic of diagnostics) print(`${formatDiagnostic(diagnostic)}\n\n`);
  if (repairs.length > 0)
    print(`--fix ${isWritten ? 'has repaired' : 'would repair'} ${plural(repairs.length, 'line')}.\n`);
  print(`${names.join(', ')}: ${counts.join(', ') || 'ok'}\n`);
  return Number(errors > 0);
};
