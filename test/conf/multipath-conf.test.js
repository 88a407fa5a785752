import test from 'ava';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildConfiguration } from '../../dist/conf/settings/configuration.js';
import { parseDocument } from '../../dist/conf/document/document.js';
import { dumpConfiguration, printDump } from '../../dist/conf/settings/dump.js';
import { keywordReference } from '../../dist/conf/keywords/help.js';
import { KEYWORDS } from '../../dist/conf/keywords/keywords.js';
import { lint } from '../../dist/conf/checks/lint.js';
import { judge, resolveSettings } from '../../dist/conf/settings/resolve.js';
import { dmstack, tempFolder } from '../support/system.js';

/** `;` stands for a line break. */
function load(text) {
  const documents = [parseDocument('f', Buffer.isBuffer(text) ? text : Buffer.from(text.replace(/ *; */g, '\n')))];
  const configuration = buildConfiguration(documents);
  return { configuration, diagnostics: lint(documents, configuration) };
}

const FINDINGS = [
  ['defaults {; user_friendly_name yes; }', 'error', 2, /did you mean "user_friendly_names"/],
  ['defaults {; path_grouping_policy multi_bus; }', 'error', 2, /did you mean "multibus"/],
  ['defaults {; polling_interval 5s; }', 'error', 2, /4294967294 seconds.*write "5"/],
  ['defaults {; polling_interval = 5; }', 'error', 2, /remove the "="/],
  ['defaults {; polling_interval=5; }', 'error', 2, /put a space/],
  ['defaults {; verbosity 9; }', 'error', 2, /uses 4 instead/],
  ['defaults {; alias x; }', 'error', 2, /move it to multipaths\/multipath/],
  ['defaults {; features "2 queue_if_no_path"; }', 'error', 2, /write "1 queue_if_no_path"/],
  ['defaults {; features queue_if_no_path; }', 'error', 2, /write "1 queue_if_no_path"/],
  ['defaults {; path_selector "round-robin"; }', 'error', 2, /write "round-robin 0"/],
  ['defaults {; path_selector "round_robin 0"; }', 'error', 2, /no map is made.*"round-robin"/],
  ['defaults {; path_selector round-robin 0; }', 'error', 2, /path_selector "round-robin 0"/],
  ['defaults {; prio_args "devname sda 1; }', 'error', 2, /not closed/],
  ['defaults {; path_checker turr; }', 'error', 2, /did you mean "tur"/],
  ['defaults {; failback immediate', 'error', 1, /never closed/],
  ['defaults {; Keep the old timeouts; }', 'error', 2, /start it with "#"/],
  ['defaults; {; }', 'error', 1, /write "defaults \{" on one line/],
  ['devices {; device {; vendor ACME,; product X; }; }', 'error', 3, /uses "ACME,"/],
  ['devices {; device {; vendor ACME; }; }', 'error', 2, /no product.*drops the whole entry/],
  ['blacklist {; wwid "(a"; }', 'error', 2, /refuses the whole file/],
  ['defaults {\r\tfailback 3\r}\r', 'error', 1, /carriage return/],
  [Buffer.from('\ufeffdefaults {\n}\n', 'utf16le'), 'error', 1, /UTF-16/],
  ['blacklist {; devnode "*"; }', 'error', 2, /dropped it/],
  ['defaults {; selector "round-robin 0"; }', 'warning', 2, /dropped it.*write path_selector/],
  ['defaults {; no_path_retry queue; }', 'warning', 2, /wait for ever/],
  ['defaults {; path_selector "pref-path 1 8:16"; }', 'warning', 2, /mainline/],
  ['defaults {; san_path_err_threshold 2; }', 'warning', 2, /only together/],
  ['multipaths {; multipath {; wwid a; alias x; }; multipath {; wwid b; alias x; }; }', 'warning', 8, /also on line 4/],
  ['blacklist {; wwid .*; }; multipaths {; multipath {; wwid a; }; }', 'warning', 6, /blacklist hides/],
  ['devices {; device {; vendor "Hewlett Packard"; product X; }; }', 'warning', 3, /at most 8 characters/],
];

for (const [text, severity, line, message] of FINDINGS) {
  test(`check: ${JSON.stringify(String(text))}`, (t) => {
    const [first] = load(text).diagnostics;
    t.like(first, { severity, line });
    t.regex(`${first.cause} | ${first.linux} | ${first.fix}`, message);
  });
}

test('precedence runs from multipaths down to what is built in', (t) => {
  const { configuration } =
    load(`defaults {; rr_min_io_rq 2; failback 2; no_path_retry 2; rr_min_io 2; dev_loss_tmo 2; }
    devices {; device {; vendor 3PAR; product .*; rr_min_io_rq 3; failback 3; rr_min_io 9; }; device {; vendor ^3; product VV; rr_min_io 3; }
    device {; vendor 3PAR; product VV; revision ^9; rr_min_io 8; }; }
    overrides {; rr_min_io_rq 4; failback 4; protocol {; type scsi:iscsi; dev_loss_tmo 7; }; }; multipaths {; multipath {; wwid w; rr_min_io_rq 5; }; }`);
  const { values } = resolveSettings(configuration, {
    wwid: 'w',
    vendor: '3PARdata',
    product: 'VV',
    revision: '1',
    protocol: 'scsi:iscsi',
  });
  const seen = (keyword) => `${values.get(keyword).text} ${values.get(keyword).origin}`;
  t.deepEqual(['rr_min_io_rq', 'failback', 'dev_loss_tmo', 'rr_min_io', 'no_path_retry', 'rr_weight'].map(seen), [
    ...['5 multipaths', '4 overrides', '7 overrides', '3 devices', '18 built-in devices', 'uniform built-in'],
  ]);
  t.is(resolveSettings(configuration, { vendor: 'X', product: 'Y' }).text('no_path_retry'), '2');
});

test('every repeated blacklist entry counts, and an exception undoes only its own kind', (t) => {
  const { configuration } =
    load(`blacklist {; devnode ^sda$; devnode ^sdb$; wwid "!^36[[:digit:]]"; device {; vendor ACME; }; }
    blacklist {; devnode ^sdc$; }; blacklist_exceptions {; devnode ^sdb$; wwid ^ok$; }; devices {; device {; vendor V; product P; product_blacklist LUNZ; }; }`);
  const by = (subject) =>
    judge(configuration, { name: 'sdz', wwid: '360', vendor: 'V', product: 'P', ...subject }).blacklistedBy?.kind;
  t.deepEqual([{}, { name: 'sda' }, { name: 'sdb' }, { name: 'sdc' }, { name: 'sda', wwid: 'ok' }].map(by), [
    undefined,
    'devnode',
    undefined,
    'devnode',
    'devnode',
  ]);
  t.deepEqual([{ wwid: '36x' }, { wwid: 'ok' }, { vendor: 'ACME' }, { product: 'LUNZ' }].map(by), [
    'wwid',
    undefined,
    'device',
    'device',
  ]);
});

test('the polling intervals follow each other', (t) => {
  const intervals = (text) =>
    Object.values(dumpConfiguration(load(`defaults {; ${text}; }`).configuration).defaults).slice(1, 3);
  t.deepEqual(
    ['polling_interval 10', 'max_polling_interval 3', 'polling_interval 9; max_polling_interval 4'].map(intervals),
    [
      ['10', '40'],
      ['1', '3'],
      ['4', '4'],
    ],
  );
});

test('a dump is itself a sound file with the same meaning', (t) => {
  const dump = dumpConfiguration(
    load('defaults {; prio_args "a ""b"" #"; }; multipaths {; multipath {; wwid 1; alias 2; }; }').configuration,
  );
  const again = load(Buffer.from(printDump(dump)));
  t.deepEqual(
    again.diagnostics.filter(({ severity }) => severity === 'error'),
    [],
  );
  t.like(dumpConfiguration(again.configuration), { defaults: dump.defaults, multipaths: dump.multipaths });
});

test('each default is a valid value, and the reference page is up to date', (t) => {
  for (const { name, type, default: value } of KEYWORDS)
    if (value !== undefined) t.deepEqual(type.read(value).value, value, name);
  t.is(
    readFileSync(new URL('../../docs/keywords.md', import.meta.url), 'utf8'),
    keywordReference(),
    'run: dmstack conf keywords > docs/keywords.md',
  );
});

test('the commands report places, read drop-ins in order, and explain', async (t) => {
  const folder = tempFolder(t);
  const file = join(folder, 'multipath.conf');
  mkdirSync(join(folder, 'extra'));
  writeFileSync(file, `defaults {\n\tconfig_dir "${folder}/extra"\n\tfailback 1\n}\n`);
  writeFileSync(join(folder, 'extra/20.conf'), 'defaults {\n\tfailback 20\n}\nblacklist {\n\twwid ^local\n}\n');
  writeFileSync(join(folder, 'extra/10.conf'), 'defaults {\n\tfailback 10\n}\n');
  writeFileSync(join(folder, 'extra/30.conf.bak'), 'junk');
  t.like(await dmstack(['conf', 'check', file]), { status: 0 });
  const { stdout } = await dmstack(['conf', 'explain', file, '--wwid', 'local1']);
  t.regex(stdout, /^Blacklisted by wwid "\^local" at .*20\.conf:5\n[^]*^failback +20 +defaults .*20\.conf:2$/m);

  writeFileSync(file, 'defaults {\n\tfailback imediate\n}\n');
  const checked = await dmstack(['conf', 'check', file]);
  t.is(checked.status, 1);
  t.regex(
    checked.stdout,
    /multipath\.conf:2:11: error: .*\n {4}\tfailback imediate\n {4}\t {9}\^\n {2}Linux: .*\n {2}Fix: did you mean "immediate"/,
  );
  t.like(JSON.parse((await dmstack(['conf', 'check', '--json', file])).stdout), {
    ok: false,
    diagnostics: [{ line: 2, column: 11, code: 'invalid-value' }],
  });
});
