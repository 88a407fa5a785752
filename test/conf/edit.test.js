import test from 'ava';
import fc from 'fast-check';
import { chmodSync, lstatSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildConfiguration } from '../../dist/conf/settings/configuration.js';
import { parseDocument } from '../../dist/conf/document/document.js';
import { dumpConfiguration } from '../../dist/conf/settings/dump.js';
import { getValues, setValue, unsetValue } from '../../dist/conf/document/edit.js';
import { formatFile } from '../../dist/conf/document/format.js';
import { parseKey } from '../../dist/conf/document/key.js';
import { getConf, setConf, unsetConf } from '../../dist/conf/multipath-conf.js';
import { printLines } from '../../dist/conf/text/syntax.js';
import { dmstack, tempFolder } from '../support/system.js';

const FOLDER = new URL('../recordings/conf/', import.meta.url);
const FILES = readdirSync(FOLDER)
  .filter((name) => /^(?!misread).*\.conf$/.test(name))
  .map((name) => readFileSync(new URL(name, FOLDER)));
const parse = (bytes) => parseDocument('f', Buffer.from(bytes));
const set = (bytes, key, value) => setValue(parse(bytes), parseKey(key), value);
const meaning = (bytes) => dumpConfiguration(buildConfiguration([parse(bytes)]));
const PIECES = [
  'defaults',
  'devices',
  'device',
  'prio',
  '{',
  '}',
  '"',
  '#',
  '!',
  ' ',
  '\t',
  '\n',
  '\n',
  '\r',
  '\r\n',
  '\0',
  'é',
  'x',
];

test('parse then print is the identity on arbitrary bytes', (t) => {
  const confLike = fc
    .array(fc.constantFrom(...PIECES), { maxLength: 60 })
    .map((pieces) => Buffer.from(pieces.join('')));
  const identity = (bytes) => printLines(parse(bytes).lines).equals(bytes);
  t.notThrows(() =>
    fc.assert(fc.property(fc.oneof(fc.uint8Array({ maxLength: 300 }), confLike), identity), { seed: 1, numRuns: 5000 }),
  );
});

test('set then unset restores every file exactly', (t) => {
  const edits = [
    ['defaults.checker_timeout', '9'],
    ['overrides.prio_args', 'a "b" # ü'],
    ['overrides.protocol[scsi:iscsi].dev_loss_tmo', '5'],
    ['multipaths[3600a0b80000000000000000000000001].failback', 'immediate'],
    ['multipaths[new.one].alias', 'fresh'],
    ['devices[ACME,Array.*].no_path_retry', '3'],
    ['devices[^(A|B){1,2},P[0-9]].features', '2 pg_init_retries 5'],
    ['devices[ACME,Array,^1].no_path_retry', '3'],
    ['blacklist.devnode', '^nvme'],
  ];
  for (const before of [
    ...FILES,
    ...['defaults {\n}\nmultipaths {\n}', '# only', '\ufeff', '\n\n'].map((text) => Buffer.from(text)),
  ]) {
    for (const [key, value] of edits) {
      const after = set(before, key, value);
      t.is(getValues(parse(after), parseKey(key)).at(-1), value);
      t.is(unsetValue(parse(after), parseKey(key)).toString('latin1'), before.toString('latin1'), key);
    }
  }
});

test('set changes only the value, and new lines follow the style of the file', (t) => {
  const before = 'defaults {\r\n  failback   "manual"  # why\r\n  future_keyword 1\r\n}\r\n';
  t.is(String(set(before, 'defaults.failback', '5')), before.replace('manual', '5'));
  t.is(
    String(set(before, 'defaults.path_selector', 'round-robin 0')),
    before.replace('}', '  path_selector "round-robin 0"\r\n}'),
  );
  t.is(
    String(set('defaults {\n\tpath_selector round-robin 0\n}', 'defaults.path_selector', 'queue-length 0')),
    'defaults {\n\tpath_selector "queue-length 0"\n}',
  );
});

test('bad edits are refused', (t) => {
  t.throws(() => set('', 'defaults.failback', 'soon'), { message: /not a valid value/ });
  t.throws(() => set('', 'defaults.failbak', '1'), { message: /did you mean "failback"/ });
  t.throws(() => set('', 'multipaths.alias', 'x'), { message: /is not a key/ });
  t.throws(() => set('', 'multipaths[w].alias', 'x\n}\nblacklist {'), { message: /line break/ });
  t.throws(() => set('', 'multipaths[w\tx\x01].alias', 'x'), { message: /control character/ });
  t.throws(() => set('defaults {\n', 'overrides.prio', 'const'), { message: /f:1:1: .*never closed/ });
});

test('a key for an array leaves the entries of its revisions in force', (t) => {
  const entry = (extra, retry) => `\tdevice {\n\t\tvendor A\n\t\tproduct B\n${extra}\t\tno_path_retry ${retry}\n\t}\n`;
  const special = (retry) => `\t# Old firmware.\n${entry('\t\trevision "^1"\n', retry)}`;
  const file = (...entries) => `devices {\n${entries.join('')}}\n`;
  const both = file(entry('', 5), special(30));
  t.is(setConf(both, 'devices[A,B].no_path_retry', 9), file(entry('', 9), special(30)));
  t.is(setConf(both, 'devices[A,B,^1].no_path_retry', 9), file(entry('', 5), special(9)));
  t.is(unsetConf(both, 'devices[A,B]'), file(special(30)));
  t.deepEqual(getConf(both, 'devices[A,B].no_path_retry'), ['5']);
  t.is(setConf(file(special(30)), 'devices[A,B].no_path_retry', 5).replace(' # added by dmstack', ''), both);
  const comma = file(entry('', 5)).replace('product B', 'product "B,C"');
  t.deepEqual(getConf(comma, 'devices[A,B,C].no_path_retry'), ['5']);
});

test('a map is reached by its alias, and a name is never taken for a WWID', (t) => {
  const entry = (wwid, alias) => `\tmultipath {\n\t\twwid ${wwid}\n\t\talias ${alias}\n\t}\n`;
  const file = (...entries) => `multipaths {\n${entries.join('')}}\n`;
  const wwid = '3600a098038303053453f463045727a51';
  const before = file(entry(wwid, 'redo'), entry('w', 'data'));
  for (const name of ['redo', '/dev/mapper/redo', wwid.toUpperCase()])
    t.deepEqual(getConf(setConf(before, `multipaths[${name}].failback`, 7), `multipaths[${wwid}].failback`), ['7']);
  t.is(setConf(before, 'multipaths[redo].alias', 'undo'), before.replace('redo', 'undo'));
  t.is(unsetConf(before, 'multipaths[redo]'), file(entry('w', 'data')));
  t.throws(() => setConf(before, 'multipaths[rdeo].failback', 7), { message: /did you mean "redo"/ });
  t.throws(() => setConf(before, 'multipaths[mpatha].failback', 7), { message: /give the WWID/ });
  t.throws(() => unsetConf(before.replace('data', 'redo'), 'multipaths[redo]'), { message: /both have that alias/ });
});

test('unset reaches misspelt lines, whole sections and devices of the blacklist', (t) => {
  const parts = [
    ['defaults.path_cheker', '  path_cheker tur\r\n'],
    ['defaults.failback', '  failback=5\r\n'],
    ['defaults.alias', '  alias misplaced\r\n'],
    ['line[5]', '  Keep this, says Bob\r\n'],
    [undefined, '}\r\nblacklist {\r\n'],
    ['blacklist.device[A,.*]', '  device {\r\n    vendor A\r\n    product ".*" # all\r\n  }\r\n'],
    ['blacklist.device[A]', '  device {\r\n    vendor A\r\n  }\r\n'],
    [undefined, '}\r\n'],
    ['mutipaths', 'mutipaths\r\n{\r\n  multipath {\r\n  }\r\n}\r\n'],
    ['overrides', 'overrides { prio const }\r\n'],
  ];
  const without = (gone) =>
    `\ufeffdefaults {\r\n${parts.flatMap(([key, part]) => (key === gone ? [] : part)).join('')}# end`;
  for (const [key] of parts.filter(([key]) => key)) t.is(unsetConf(without(null), key), without(key), key);
  t.regex(unsetConf(without(null), 'defaults'), /^\ufeffblacklist \{/);
  t.deepEqual(getConf(without(null), 'defaults.path_cheker'), ['tur']);
  t.throws(() => unsetConf(without(null), 'defaults.path_chekr'), { message: /did you mean "path_checker"/ });
  t.throws(() => unsetConf('defaults {\nblacklist {\n}\n', 'defaults'), { message: /no sure end/ });
});

test('a device is added to a blacklist once, edited, and taken out again', (t) => {
  const added = setConf('# mine\n', 'blacklist.device[A,B]');
  t.is(setConf(added, 'blacklist.device[A,B]'), added);
  t.is(setConf(added, 'blacklist.device[A,B].product', 'C'), added.replace('product B', 'product C'));
  t.is(unsetConf(added, 'blacklist.device[A,B].product'), added.replace('\t\tproduct B\n', ''));
  t.is(unsetConf(added, 'blacklist.device[A,B]'), '# mine\n');
});

test('fmt keeps the meaning and the comments, and settles at once', (t) => {
  for (const bytes of FILES) {
    const formatted = formatFile('f', bytes);
    t.deepEqual(meaning(formatted), meaning(bytes));
    t.deepEqual(formatFile('f', formatted), formatted);
  }
  const untidy = Buffer.from('\ufeffdefaults{ # a\r\n\r\n\r\n   # b\r\nprio    const\r\n }');
  t.is(String(formatFile('f', untidy)), 'defaults { # a\n\n\t# b\n\tprio const\n}\n');
  t.throws(() => formatFile('f', Buffer.from(String(untidy), 'utf16le')), { message: /save the file as UTF-8/ });
  const latin1 = Buffer.from('# caf\xe9\n', 'latin1');
  t.deepEqual(formatFile('f', latin1), latin1);
});

test('[full] the commands keep mode and symlink, show a diff, and lose no concurrent edit', async (t) => {
  const folder = tempFolder(t);
  const real = join(folder, 'real.conf');
  const link = join(folder, 'link.conf');
  writeFileSync(real, 'defaults {\n\tfailback 1\n}\n');
  chmodSync(real, 0o640);
  symlinkSync('real.conf', link);
  t.regex(
    (await dmstack(['conf', 'set', '--dry-run', link, 'defaults.failback', '2'])).stdout,
    /^--- .*\n\+\+\+ [^]*^-\tfailback 1\n\+\tfailback 2$/m,
  );
  t.is((await dmstack(['conf', 'get', link, 'defaults.failback'])).stdout, '1\n');
  const keys = ['rr_min_io', 'rr_min_io_rq', 'verbosity', 'polling_interval'];
  await Promise.all(keys.map((key) => dmstack(['conf', 'set', link, `defaults.${key}`, '3'])));
  t.like(meaning(readFileSync(real)).defaults, Object.fromEntries(keys.map((key) => [key, '3'])));
  t.deepEqual(
    [lstatSync(link).isSymbolicLink(), statSync(real).mode & 0o777, readdirSync(folder).length],
    [true, 0o640, 2],
  );
  t.is((await dmstack(['conf', 'get', link, 'defaults.prio'])).status, 1);
});
