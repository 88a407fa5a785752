import { readFileSync, writeFileSync } from 'node:fs';
import { defaults } from '../../support/site.js';
import { dmstack, tempFolder } from '../../support/system.js';
import { fullTest as test } from '../../support/test-with.js';

const device = (...lines) => `devices {\ndevice {\n${lines.join('\n')}\n}\n}\n`;

async function drill(t, files, options) {
  const cwd = tempFolder(t);
  for (const [name, text] of Object.entries(files)) writeFileSync(`${cwd}/${name}`, text);
  const outcome = await dmstack(['--dir', cwd, 'failover', 'test', ...options.split(' ')], { cwd });
  return { ...outcome, read: (name) => readFileSync(`${cwd}/${name}`, 'utf8') };
}

test.serial('a drill runs an inherited file on all its paths, and says what it made of it', async (t) => {
  const old = `${defaults('failback imediate', 'path_grouping_policy multibus')}blacklist {\ndevnode "^sd[ab]"\nwwid .*\n}\n`;
  const { status, stdout, stderr } = await drill(
    t,
    { old, s: 'kill sda\nsleep 100ms' },
    '--conf old --paths 3 --scenario s --json',
  );
  const { warnings, scenarios } = JSON.parse(stdout);
  t.deepEqual(
    [status, scenarios[0].groups[0].paths, scenarios[0].measures.failed.value],
    [0, ['sda', 'sdb', 'sdc'], 0],
  );
  for (const text of [stderr, warnings[0]]) t.regex(text, /^old:2:\d+: error: .*imediate/);
  t.regex(scenarios[0].notes.join('\n'), /devnode "\^sd\[ab\]" \(old:6\).*\n.*wwid "\.\*" \(old:7\)/);
  const refused = await drill(t, { old }, '--conf old --wwid 3600a');
  t.is(refused.status, 1);
  t.regex(refused.stderr, /no map is made: the blacklist's wwid "\.\*" \(old:7\)/);
});

test.serial('throughput chooses a selector, and its limit is the least that passes', async (t) => {
  const using = (selector) => defaults('path_grouping_policy multibus', `path_selector "${selector}"`);
  const files = { a: using('round-robin 0'), b: using('queue-length 0'), s: 'slow sda 400ms\nsleep 2s\nclear sda' };
  const { status, stdout, read } = await drill(
    t,
    files,
    '--conf a --compare b --scenario s --limit throughput=60 --json r',
  );
  const { scenarios, compared } = JSON.parse(read('r'));
  // Eight requests at a time, of which every other one takes 0.4 s, make 40 a second.
  t.like(scenarios[0].measures.throughput, { held: false, governedBy: { source: 'a:3' } });
  t.like(compared.scenarios[0].measures.throughput, { held: true, governedBy: { source: 'b:3' } });
  t.is(status, 1);
  t.regex(stdout, /UNDER 60 requests\/s.*at least 60[^]*\n {2}b has [\d.]+ times the throughput/);
});

test.serial('only the failures that no_path_retry asks for pass', async (t) => {
  const s =
    'scenario outage\nkill all\nsleep 300ms\nscenario errors too\nerrors all 100%\nsleep 300ms\nkill all\nsleep 300ms\n';
  const { stdout } = await drill(
    t,
    { m: defaults('no_path_retry fail', 'polling_interval 1'), s },
    '--conf m --scenario s --json',
  );
  const [outage, mixed] = JSON.parse(stdout).scenarios.map(({ passed, measures }) => ({ passed, ...measures.failed }));
  t.true(outage.passed && outage.value > 0 && outage.askedFor === outage.value, JSON.stringify(outage));
  t.true(!mixed.passed && mixed.askedFor > 0 && mixed.askedFor < mixed.value, JSON.stringify(mixed));
});

test.serial('one command drills every array of a file into one report', async (t) => {
  const files = {
    m:
      device('vendor "^(ACME|ZETA)"', 'product "Box [0-9]+$"', 'no_path_retry queue') +
      device('vendor OTHER', 'product .*', 'revision ^2', 'path_grouping_policy group_by_prio', 'no_path_retry fail') +
      device('vendor a^b', 'product none'),
    s: 'kill all\nsleep 200ms\nlimit failed 0',
  };
  const { status, stdout, read } = await drill(t, files, '--conf m --all --scenario s --json j --junit x --html h');
  t.is(status, 1);
  t.like(JSON.parse(read('j')), {
    passed: false,
    arrays: [
      { passed: true, source: 'm:3', array: null, identity: { vendor: 'ACME' } },
      { passed: false, source: 'm:10', array: ['optimized', 'non-optimized'], identity: { revision: '2' } },
      { passed: false, source: 'm:19' },
    ],
  });
  t.regex(stdout, /^PASS +ACME Box \d +m:3\s+FAIL +OTHER .* m:10 +s\nFAIL .* m:19 +no name was found/m);
  t.regex(read('x'), /tests="3" failures="2"/);
  t.is(read('h').match(/<svg/g).length, 2);
});

test('a drill fails if its map lacks paths', async (t) => {
  const { status, stderr } = await drill(t, {}, '--wwid a/b --scenario kill');
  t.is(status, 1);
  t.regex(stderr, /no map is made: /);
});

test('a drill leaves the name files of its configuration alone', async (t) => {
  const folder = tempFolder(t);
  const files = ['bindings', 'wwids', 'prkeys'];
  for (const name of files) writeFileSync(`${folder}/${name}`, '# mine\n');
  const m = defaults('user_friendly_names yes', ...files.map((name) => `${name}_file ${folder}/${name}`));
  t.like(await drill(t, { m, s: 'sleep 100ms' }, '--conf m --scenario s'), { status: 0 });
  for (const name of files) t.is(readFileSync(`${folder}/${name}`, 'utf8'), '# mine\n');
});
