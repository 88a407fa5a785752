import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { parseDocument } from '../../../../conf/document/document.js';
import { getValues, setValue, unsetValue } from '../../../../conf/document/edit.js';
import { formatFile } from '../../../../conf/document/format.js';
import { type Key, looksLikeKey, mapNamedBy, parseKey, withWwid } from '../../../../conf/document/key.js';
import { occurrences, settle } from '../../../../conf/document/locate.js';
import { formatDiagnostic } from '../../../../conf/text/diagnostic.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { editConfFile } from '../../../system/site/conf-editing.js';
import { readMultipathConf } from '../../../system/site/config-files.js';
import { type Command, complain, parseOptions, print } from '../../terminal/io.js';
import { contentOf, DRY_RUN, type Target, targetOf, USAGE } from './common.js';
import { printPatch } from './patch.js';
import { wwidNamed } from './maps.js';

/** `[FILE] KEY [VALUE]`, of which there are at most `most`. */
function operandsOf(
  words: string[],
  most: number,
  dir: string | undefined,
): { target: Target; key: Key; value?: string } {
  const [first, second] = words as [string, string?];
  const isFile = !looksLikeKey(first) || (second !== undefined && looksLikeKey(second) && existsSync(first));
  if (second === undefined && isFile && existsSync(first))
    throw invalid(`the key is missing\n${USAGE.split('\n\n', 1)[0]}`);
  const hasFile = words.length === most || (second !== undefined && isFile);
  const [file, key, value] = hasFile ? words : [undefined, ...words];
  return { target: targetOf(file, dir), key: parseKey(key!), value };
}

/** A map may have its name from a drop-in, from the file of which this is a drop-in, or from the daemon. */
async function resolveMap(key: Key, file: string, content: Buffer, dir: string | undefined): Promise<Key> {
  const name = mapNamedBy(key);
  if (name === undefined) return key;
  const folder = dirname(resolve(file));
  const parent = { file: resolve(folder, '../../multipath.conf'), mayBeMissing: true };
  const { configuration } = folder.endsWith('/multipath/conf.d')
    ? await readMultipathConf(parent.file, await contentOf(parent))
    : await readMultipathConf(file, content);
  const wwid = await wwidNamed(name, configuration, dir);
  return wwid === undefined ? key : withWwid(key, wwid);
}

/** Resolves with whether anything changes. */
async function edit(
  target: Target,
  dryRun: boolean | undefined,
  change: (content: Buffer) => Buffer | Promise<Buffer>,
): Promise<boolean> {
  const before = await contentOf(target);
  if (!dryRun) return editConfFile(target.file, change);
  const after = await change(before);
  await printPatch(target.file, before, after);
  return !after.equals(before);
}

/** The mistakes for which a value does not do what it was set for. */
const IN_VAIN = ['overridden', 'unanchored', 'wwid-spelling', 'alias-clash'];

async function warnIfInVain(file: string, content: Buffer, key: Key): Promise<void> {
  const { configuration, diagnostics } = await readMultipathConf(file, content);
  const document = configuration.documents[0]!;
  const line = occurrences(document, settle(document, key)).at(-1)?.setting.line.number;
  for (const diagnostic of diagnostics) {
    const isAtLine = diagnostic.file === file && diagnostic.line === line;
    // Of two entries with one alias, the other may be the one that is blamed.
    if (
      (isAtLine && IN_VAIN.includes(diagnostic.code)) ||
      (key.word === 'alias' && diagnostic.code === 'duplicate-alias')
    )
      complain(`${formatDiagnostic(diagnostic)}\n`);
  }
}

export const get: Command = async (args, dir) => {
  const { target, key } = operandsOf(parseOptions(args, {}, USAGE, [1, 2]).positionals, 2, dir);
  const content = await contentOf(target);
  const values = getValues(parseDocument(target.file, content), await resolveMap(key, target.file, content, dir));
  if (values.length > 0) return print(values.map((value) => `${value}\n`).join(''));
  const fallback = key.keyword?.default === undefined ? '' : `; the built-in value is "${key.keyword.default}"`;
  complain(`${target.file} does not set ${key.text}${fallback}\n`);
  return 1;
};

export const set: Command = async (args, dir) => {
  // A value may be a negative number.
  const last = /^-\d/.test(args.at(-1) ?? '') && !args.includes('--') ? ['--', args.pop()!] : [];
  const { values, positionals } = parseOptions([...args, ...last], DRY_RUN, USAGE, [1, 3]);
  const { target, key, value } = operandsOf(positionals, 3, dir);
  const { file } = target;
  if (target.mayBeMissing && !values['dry-run']) await mkdir(dirname(file), { recursive: true, mode: 0o700 });
  await edit({ file, mayBeMissing: true }, values['dry-run'], async (content) => {
    const resolved = await resolveMap(key, file, content, dir);
    const edited = setValue(parseDocument(file, content), resolved, value);
    await warnIfInVain(file, edited, resolved);
    return edited;
  });
};

export const unset: Command = async (args, dir) => {
  const { values, positionals } = parseOptions(args, DRY_RUN, USAGE, [1, 3]);
  const { target, key, value } = operandsOf(positionals, 3, dir);
  const { file } = target;
  const hasChanged = await edit(target, values['dry-run'], async (content) =>
    unsetValue(parseDocument(file, content), await resolveMap(key, file, content, dir), value),
  );
  if (!hasChanged)
    complain(`${file} has no ${key.text}${value === undefined ? '' : ` ${value}`}, so it stays as it is\n`);
};

export const fmt: Command = async (args, dir) => {
  const known = { ...DRY_RUN, write: { type: 'boolean', short: 'w' }, check: { type: 'boolean' } } as const;
  const { values, positionals } = parseOptions(args, known, USAGE, [0, 1]);
  const target = targetOf(positionals[0], dir);
  const { file } = target;
  if (values.write || values['dry-run'])
    return void (await edit(target, values['dry-run'], (content) => formatFile(file, content)));
  const before = await contentOf(target);
  const after = formatFile(file, before);
  if (values.check) await printPatch(file, before, after);
  else if (process.stdout.isTTY) print(after.toString());
  else process.stdout.write(after);
  return Number(values.check === true && !after.equals(before));
};
