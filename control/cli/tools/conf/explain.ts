import { statSync } from 'node:fs';
import type { Decision } from '../../../../conf/review/changes.js';
import { explain as explainDisk, type Explanation } from '../../../../conf/review/explain.js';
import type { Subject } from '../../../../conf/settings/resolve.js';
import { quoteIfNeeded } from '../../../../conf/text/syntax.js';
import { columns } from '../../../system/text/text.js';
import { type Command, complain, parseOptions, print, printJson } from '../../terminal/io.js';
import { JSON_OPTION, load, shownPlace, targetOf, USAGE } from './common.js';
import { subjectNamed } from './maps.js';

function isFileName(text: string): boolean {
  if (/^\/dev\/(mapper\/|dm-)/.test(text)) return false;
  return /\/|\.(conf|ini)$/i.test(text) || statSync(text, { throwIfNoEntry: false })?.isDirectory() === false;
}

function block(title: string, rows: string[][]): string {
  return rows.length > 0 ? `\n${title}:\n${columns(rows)}` : '';
}

function describe({ blacklistedBy, exceptions, settings, overridden }: Explanation): string {
  const rowsOf = (isListed: (decision: Decision) => boolean): string[][] =>
    Object.entries(settings)
      .filter(([, decision]) => isListed(decision))
      .map(([keyword, decision]) => [
        keyword,
        quoteIfNeeded(decision.value!),
        `${decision.origin} ${shownPlace(decision)}`,
      ]);
  const inVain = overridden.map((lost) => [`  ${shownPlace(lost)}`, lost.keyword, quoteIfNeeded(lost.value!)]);
  return [
    blacklistedBy
      ? `Blacklisted by ${blacklistedBy.kind} "${blacklistedBy.value}" at ${shownPlace(blacklistedBy)}\n`
      : 'Not blacklisted\n',
    ...exceptions.map(
      (rule) => `A ${rule.kind} rule is undone by the exception "${rule.value}" at ${shownPlace(rule)}\n`,
    ),
    block(
      'Set by the file',
      rowsOf(({ file }) => file !== null),
    ) || '\nNo value of this disk comes from the file.\n',
    block('Set by the file, but overridden for this disk', inVain),
    block(
      'Built in for this array',
      rowsOf(({ file, origin }) => file === null && origin === 'built-in devices'),
    ),
    block(
      'Built-in defaults',
      rowsOf(({ file, origin }) => file === null && origin !== 'built-in devices'),
    ),
  ].join('');
}

export const explain: Command = async (args, dir) => {
  const text = { type: 'string' } as const;
  const known = {
    ...JSON_OPTION,
    wwid: text,
    vendor: text,
    product: text,
    revision: text,
    devnode: text,
    protocol: text,
  };
  const { values, positionals } = parseOptions(args, known, USAGE, [0, 2]);
  const { json, devnode, ...described } = values;
  const hasFile = positionals.length === 2 || (positionals.length === 1 && isFileName(positionals[0]!));
  const [file, map] = hasFile ? positionals : [undefined, ...positionals];
  const { configuration } = await load(targetOf(file, dir));
  const named = map === undefined ? undefined : await subjectNamed(map, configuration, dir);
  const subject: Subject = { ...named, ...described, ...(devnode && { name: devnode.replace(/^\/dev\//, '') }) };
  if (named && subject.vendor === undefined)
    complain(
      `${map} is not running, so its array is unknown; add --vendor and --product to include what is set for that\n`,
    );
  const explanation = explainDisk(configuration, subject);
  if (json) return printJson({ ...explanation, disk: subject });
  const facts = (['wwid', 'vendor', 'product', 'revision', 'protocol'] as const).filter((fact) => subject[fact]);
  if (named) print(`${map}: ${facts.map((fact) => `${fact} ${subject[fact]}`).join(', ')}\n`);
  print(describe(explanation));
};
