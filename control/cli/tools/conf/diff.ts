import { lint } from '../../../../conf/checks/lint.js';
import { configurationOf } from '../../../../conf/multipath-conf.js';
import { type Change, type Decision, type Difference, outcome } from '../../../../conf/review/changes.js';
import { differencesBetween } from '../../../../conf/review/diff.js';
import { effectsOfReconfigure } from '../../../../conf/review/running.js';
import type { Diagnostic } from '../../../../conf/text/diagnostic.js';
import { StackError } from '../../../../core/runtime/errors.js';
import { newFaults } from '../../../system/site/config-files.js';
import { homeFolder } from '../../../system/site/folder.js';
import { columns } from '../../../system/text/text.js';
import { type Command, parseOptions, print, printJson } from '../../terminal/io.js';
import { askDaemon, JSON_OPTION, load, shownPlace, targetOf, USAGE } from './common.js';

const MAX_KNOWN_ARRAYS_SHOWN = 3;

function titleOf({ kind, name, alias }: Difference): string {
  const named = alias === undefined ? name : `${alias} (${name})`;
  const titles: Record<Difference['kind'], string> = {
    file: 'The file',
    daemon: 'The daemon',
    'other-arrays': 'Every array that has no value of its own',
    array: `Array ${name}`,
    'known-array': `Known array ${name}`,
    protocol: `Protocol ${name}`,
    disk: `Disk ${named}`,
    blacklist: `Paths with ${name}`,
    map: `Map ${named}`,
  };
  return titles[kind];
}

function sideOf(decision: Decision, prefix = ''): string {
  const where = decision.file === null ? decision.origin : prefix + shownPlace(decision);
  return `${decision.value === null ? 'not set' : decision.value || '""'}${where ? ` (${where})` : ''}`;
}

function rowOf(change: Change, oldPrefix: string): string[] {
  const condition = change.onArray ? `, on some arrays, such as ${change.onArray}` : '';
  return [`  ${change.keyword}`, sideOf(change.old, oldPrefix), `-> ${sideOf(change.new)}${condition}`];
}

/** Whatever has the same changes, from the same lines, is told together. */
function describe(differences: readonly Difference[], oldPrefix: string): string {
  const groups = new Map<string, Difference[]>();
  for (const difference of differences) {
    const key = JSON.stringify(difference.changes);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(difference);
  }
  const blocks = [...groups.values()].map((group) => {
    const untold = group.filter(({ kind }) => kind === 'known-array').slice(MAX_KNOWN_ARRAYS_SHOWN);
    const titles = group.filter((difference) => !untold.includes(difference)).map(titleOf);
    if (untold.length > 0) titles.push(`and ${untold.length} more, which --json lists`);
    return `${titles.join('\n')}\n${columns(group[0]!.changes.map((change) => rowOf(change, oldPrefix)))}`;
  });
  return blocks.join('\n');
}

async function betweenFiles(files: string[], dir: string | undefined): Promise<Difference[]> {
  const before = await load(targetOf(files[0], dir));
  const after = await load(targetOf(files[1], dir));
  return differencesBetween(before.configuration, after.configuration);
}

/** The file is read as if it stood in the folder, with the drop-ins that are there. */
async function againstDaemon(file: string | undefined, dir: string | undefined): Promise<Difference[]> {
  const target = targetOf(file, dir);
  const { config, multipathConf } = homeFolder(dir);
  const next = await load(target, multipathConf);
  const running = await askDaemon(dir);
  if (!running)
    throw new StackError(
      'ECONNREFUSED',
      `no daemon runs in ${config}, so there are no maps to compare with; give both OLD and NEW`,
    );
  const configuration = configurationOf(
    running.files.map((each) => ({ file: each.file, content: Buffer.from(each.bytes, 'latin1') })),
  );
  const asInNext = (diagnostic: Diagnostic): Diagnostic =>
    diagnostic.file === running.files[0]?.file ? { ...diagnostic, file: target.file } : diagnostic;
  const [place] = newFaults(lint(configuration.documents, configuration).map(asInNext), next.diagnostics);
  const refused = outcome('no', { text: '', place });
  const refusal: Difference = {
    kind: 'file',
    name: '',
    changes: [{ keyword: 'accepted', old: outcome('yes'), new: refused }],
  };
  return [
    ...(place ? [refusal] : []),
    ...effectsOfReconfigure(configuration, next.configuration, running.disks, running.takenNames),
  ];
}

export const diff: Command = async (args, dir) => {
  const { values, positionals } = parseOptions(args, JSON_OPTION, USAGE, [0, 2]);
  const isLive = positionals.length < 2;
  const differences = await (isLive ? againstDaemon(positionals[0], dir) : betweenFiles(positionals, dir));
  if (values.json) printJson({ differs: differences.length > 0, differences });
  else if (differences.length > 0) print(describe(differences, isLive ? 'running, ' : ''));
  else print(isLive ? 'A reconfigure with this file would change no running map.\n' : 'Nothing differs in effect.\n');
  if (!values.json && isLive && differences[0]?.kind === 'file')
    print('\nA reconfigure refuses a file with a new error, and changes nothing until that is mended.\n');
  return Number(differences.length > 0);
};
