import { open, realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Document, parseDocument } from '../../../../conf/document/document.js';
import { getValues, setValue, unsetValue } from '../../../../conf/document/edit.js';
import { formatFile } from '../../../../conf/document/format.js';
import { parseKey } from '../../../../conf/document/key.js';
import { describeKeyword, keywordReference } from '../../../../conf/keywords/help.js';
import { KEYWORDS } from '../../../../conf/keywords/keywords.js';
import type { Configuration, Value } from '../../../../conf/settings/configuration.js';
import { dumpConfiguration, printDump } from '../../../../conf/settings/dump.js';
import { judge, resolveSettings } from '../../../../conf/settings/resolve.js';
import { ConfigError, type Diagnostic, didYouMean, formatDiagnostic } from '../../../../conf/text/diagnostic.js';
import { quoteIfNeeded } from '../../../../conf/text/syntax.js';
import { at, invalid, StackError } from '../../../../core/runtime/errors.js';
import { tryLock } from '../../../../core/runtime/syscalls.js';
import { readMultipathConf, readStackIni } from '../../../system/site/config-files.js';
import { readExisting, readIfExists, writeAtomically } from '../../../system/site/files.js';
import { type Command, complain, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { columns } from '../../../system/text/text.js';

const USAGE = `Usage: dmstack conf check [--json] FILE...
       dmstack conf dump [--json] FILE
       dmstack conf explain [--json] FILE [--wwid W] [--vendor V] [--product P] [--revision R] [--devnode N] [--protocol P]
       dmstack conf get FILE KEY
       dmstack conf set [--dry-run] FILE KEY VALUE
       dmstack conf unset [--dry-run] FILE KEY [VALUE]
       dmstack conf fmt [--write | --dry-run | --check] FILE
       dmstack conf keywords [KEYWORD]

check also takes a stack.ini: any file whose name ends in .ini. None of these needs a daemon.
KEY is defaults.KEYWORD, overrides.KEYWORD, multipaths[WWID].KEYWORD, devices[VENDOR,PRODUCT].KEYWORD or blacklist.KEYWORD.

Example: dmstack conf set /etc/multipath.conf defaults.polling_interval 2
`;

const LOCK_WAIT_MS = 10_000;
const JSON_OPTION = { json: { type: 'boolean' } } as const;
const DRY_RUN = { 'dry-run': { type: 'boolean' } } as const;

function isStackIni(file: string): boolean {
  return /\.ini$/i.test(file);
}

function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

async function diagnose(file: string): Promise<Diagnostic[]> {
  const bytes = await readExisting(file);
  return (isStackIni(file) ? readStackIni(file, bytes) : await readMultipathConf(file, bytes)).diagnostics;
}

function requireMultipathConf(file: string): void {
  if (isStackIni(file)) throw invalid(`${file}: this command is for multipath.conf; "conf check" also reads stack.ini`);
}

/** Mistakes are only mentioned: the point is to show what Linux makes of the file. */
async function load(file: string): Promise<Configuration> {
  requireMultipathConf(file);
  const { configuration, diagnostics } = await readMultipathConf(file, await readExisting(file));
  const errors = diagnostics.filter(({ severity }) => severity === 'error');
  if (errors.some(({ code }) => code === 'encoding'))
    throw ConfigError.of(errors.filter(({ code }) => code === 'encoding'));
  if (errors.length > 0) complain(`${ConfigError.of(errors).message}\n`);
  return configuration;
}

async function printDiff(file: string, before: Buffer, after: Buffer): Promise<void> {
  const { createTwoFilesPatch } = await import('diff');
  if (!before.equals(after))
    print(
      createTwoFilesPatch(file, file, before.toString(), after.toString()).replace(/^(Index: .*\n)?=+\n|\r(?=\n)/g, ''),
    );
}

/** Two edits at once must not lose one. The folder is locked, because an edit replaces the file. */
async function withEditLock(file: string, task: () => Promise<void>): Promise<void> {
  const folder = await open(dirname(file)).catch((error: unknown) => Promise.reject(at(file, error)));
  try {
    for (const deadline = Date.now() + LOCK_WAIT_MS; !tryLock(folder.fd, 'exclusive'); await sleep(10)) {
      if (Date.now() > deadline)
        throw new StackError('EBUSY', `${dirname(file)} is locked by another process; try again`);
    }
    await task();
  } finally {
    await folder.close();
  }
}

async function edit(
  file: string,
  dryRun: boolean | undefined,
  mayCreate: boolean,
  change: (document: Document, bytes: Buffer) => Buffer,
): Promise<void> {
  requireMultipathConf(file);
  await withEditLock(await realpath(file).catch(() => file), async () => {
    const before = mayCreate ? ((await readIfExists(file)) ?? Buffer.alloc(0)) : await readExisting(file);
    const after = change(parseDocument(file, before), before);
    if (dryRun) await printDiff(file, before, after);
    else if (!after.equals(before)) await writeAtomically(file, after, 0o644);
  });
}

function whereFrom({ place }: Value): string {
  return place ? `${place.file}:${place.line}` : '';
}

const COMMANDS: Record<string, Command> = {
  async check(args) {
    const { values, positionals } = parseOptions(args, JSON_OPTION, USAGE, [1, Infinity]);
    const diagnostics = (await Promise.all(positionals.map(diagnose))).flat();
    const errors = diagnostics.filter(({ severity }) => severity === 'error').length;
    const warnings = diagnostics.length - errors;
    const summary =
      diagnostics.length === 0
        ? 'ok'
        : [...(errors ? [plural(errors, 'error')] : []), ...(warnings ? [plural(warnings, 'warning')] : [])].join(', ');
    if (values.json) printJson({ ok: errors === 0, errors, warnings, diagnostics });
    else
      print(
        `${diagnostics.map((diagnostic) => `${formatDiagnostic(diagnostic)}\n\n`).join('')}${positionals.join(', ')}: ${summary}\n`,
      );
    return Number(errors > 0);
  },

  async dump(args) {
    const { values, positionals } = parseOptions(args, JSON_OPTION, USAGE, [1, 1]);
    const dump = dumpConfiguration(await load(positionals[0]!));
    if (values.json) printJson(dump);
    else print(printDump(dump));
  },

  async explain(args) {
    const text = { type: 'string' } as const;
    const options = {
      ...JSON_OPTION,
      wwid: text,
      vendor: text,
      product: text,
      revision: text,
      devnode: text,
      protocol: text,
    };
    const { values, positionals } = parseOptions(args, options, USAGE, [1, 1]);
    const configuration = await load(positionals[0]!);
    const subject = { ...values, name: values.devnode?.replace(/^\/dev\//, '') };
    const { blacklistedBy, exceptions } = judge(configuration, subject);
    const settings = [...resolveSettings(configuration, subject).values];
    if (values.json) {
      const located = ({ text: value, place }: Value): object => ({
        value,
        file: place?.file ?? null,
        line: place?.line ?? null,
      });
      const rule = ({ kind, rule: value }: (typeof exceptions)[0]): object => ({ kind, ...located(value) });
      const effective = settings.map(
        ([keyword, value]) => [keyword, { ...located(value), origin: value.origin }] as const,
      );
      return printJson({
        blacklisted: blacklistedBy !== undefined,
        blacklistedBy: blacklistedBy ? rule(blacklistedBy) : null,
        exceptions: exceptions.map(rule),
        settings: Object.fromEntries(effective),
      });
    }
    print(
      blacklistedBy
        ? `Blacklisted by ${blacklistedBy.kind} "${blacklistedBy.rule.text}" at ${whereFrom(blacklistedBy.rule)}\n`
        : 'Not blacklisted\n',
    );
    for (const { kind, rule } of exceptions)
      print(`A ${kind} rule is undone by the exception "${rule.text}" at ${whereFrom(rule)}\n`);
    print(
      `\n${columns(settings.map(([keyword, value]) => [keyword, quoteIfNeeded(value.text), `${value.origin} ${whereFrom(value)}`]))}`,
    );
  },

  async get(args) {
    const [file, name] = parseOptions(args, {}, USAGE, [2, 2]).positionals as [string, string];
    requireMultipathConf(file);
    const key = parseKey(name);
    const values = getValues(parseDocument(file, await readExisting(file)), key);
    if (values.length > 0) return print(values.map((value) => `${value}\n`).join(''));
    complain(
      `${file} does not set ${name}${key.keyword.default === undefined ? '' : `; the built-in value is "${key.keyword.default}"`}\n`,
    );
    return 1;
  },

  async set(args) {
    // A value may be a negative number.
    const last = /^-\d/.test(args.at(-1) ?? '') && !args.includes('--') ? ['--', args.pop()!] : [];
    const { values, positionals } = parseOptions([...args, ...last], DRY_RUN, USAGE, [3, 3]);
    const [file, key, value] = positionals as [string, string, string];
    await edit(file, values['dry-run'], true, (document) => setValue(document, parseKey(key), value));
  },

  async unset(args) {
    const { values, positionals } = parseOptions(args, DRY_RUN, USAGE, [2, 3]);
    const [file, key, value] = positionals as [string, string, string?];
    await edit(file, values['dry-run'], false, (document) => unsetValue(document, parseKey(key), value));
  },

  async fmt(args) {
    const { values, positionals } = parseOptions(
      args,
      { ...DRY_RUN, write: { type: 'boolean', short: 'w' }, check: { type: 'boolean' } },
      USAGE,
      [1, 1],
    );
    const file = positionals[0]!;
    if (values.write || values['dry-run'])
      return edit(file, values['dry-run'], false, (_document, bytes) => formatFile(file, bytes));
    requireMultipathConf(file);
    const before = await readExisting(file);
    const after = formatFile(file, before);
    if (values.check) await printDiff(file, before, after);
    else if (process.stdout.isTTY) print(after.toString());
    else process.stdout.write(after);
    return Number(values.check === true && !after.equals(before));
  },

  async keywords(args) {
    const [name] = parseOptions(args, {}, USAGE, [0, 1]).positionals;
    if (name === undefined) return print(keywordReference());
    const found = KEYWORDS.filter((keyword) => keyword.name === name);
    if (found.length === 0)
      throw invalid(
        `there is no keyword "${name}"; ${didYouMean(
          name,
          KEYWORDS.map((keyword) => keyword.name),
          '"dmstack conf keywords" lists them',
        )}`,
      );
    print(found.map((keyword) => `${describeKeyword(keyword)}\n`).join('\n'));
  },
};

export const run: Command = (args, dir) => runSubcommand(COMMANDS, USAGE, args, dir);
