import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { defaults } from '../../support/site.js';
import { dmstack, tempFolder } from '../../support/system.js';

const conf = (...lines) => `${defaults('polling_interval 1')}devices {\ndevice {\n${lines.join('\n')}\n}\n}\n`;
const SCENARIOS =
  'scenario upgrade\nfailover 300ms\nsleep 1500ms\ngiveback 300ms\nscenario outage\nkill all\nsleep 2500ms\nrestart all\n';
const groupsOf = ({ groups }) =>
  groups.map(({ paths }) => paths.join('+')).filter((paths, i, all) => paths !== all[i - 1]);

async function drill(t, files, options) {
  const cwd = tempFolder(t);
  for (const [name, text] of Object.entries({ ...files, steps: SCENARIOS })) writeFileSync(`${cwd}/${name}`, text);
  const outcome = await dmstack(['failover', 'test', ...options.split(' ')], { cwd });
  return { ...outcome, read: (name) => readFileSync(`${cwd}/${name}`, 'utf8') };
}

for (const [kind, device, more] of [
  ['alua', ['vendor NETAPP', 'product LUN'], '--vendor NETAPP --product LUN'],
  [
    'active-passive',
    ['vendor DMSTACK', 'product drill', 'path_grouping_policy group_by_prio', 'hardware_handler "1 alua"'],
    '--volume',
  ],
]) {
  test(`[full] a drill on an ${kind} array shows the groups, and fails a wrong failback and no_path_retry`, async (t) => {
    const files = {
      good: conf('failback immediate', 'no_path_retry 30', ...device),
      bad: conf('failback manual', 'no_path_retry fail', ...device),
    };
    const options = `--conf good --compare bad --array ${kind} --scenario steps --limit failback=20s --limit failed=0`;
    const { status, stdout, read } = await drill(t, files, `${options} --json r.json --html r.html ${more}`);
    const { scenarios, compared } = JSON.parse(read('r.json'));
    t.deepEqual(
      [status, ...[...scenarios, ...compared.scenarios].map(({ passed }) => passed)],
      [1, true, true, false, false],
      stdout,
    );
    t.deepEqual(
      groupsOf(scenarios[0])
        .map((paths) => paths.slice(0, 3))
        .filter((name, i, all) => name !== all[i - 1]),
      ['sda', 'sdb', 'sda'],
    );
    t.true(scenarios[0].groups.some(({ decidedBy: [by] }) => by.keyword === 'failback' && by.source === 'good:6'));
    t.deepEqual(groupsOf(compared.scenarios[0]), ['sda+sdc', 'sdb+sdd']);
    t.like(compared.scenarios[0].measures, {
      failback: { value: null, held: false, governedBy: { source: 'bad:6' } },
      failed: { value: 0 },
    });
    t.like(compared.scenarios[1].measures, {
      failed: { held: false, governedBy: { source: 'bad:7' } },
      wrong: { value: 0 },
    });
    t.regex(stdout, /^upgrade +good +bad\n +verdict +PASS +FAIL\n[^]*groups in use +0\.0-.* sda sdc \(prio 50\)/);
    t.regex(read('r.html'), /class="pair"[^]*group in use[^]*failback manual \(bad:6\)/);
  });
}

test('[full] a drill shows that marginal_path_* takes a path that loses requests out of use', async (t) => {
  const marginal = ['double_failed_time 30', 'err_sample_time 1', 'err_rate_threshold 1', 'err_recheck_gap_time 1'];
  const files = {
    m: defaults(
      'polling_interval 1',
      'path_grouping_policy group_by_prio',
      ...marginal.map((line) => `marginal_path_${line}`),
    ),
    s: 'errors active 5%\nsleep 5s\n',
  };
  const { stdout } = await drill(t, files, '--conf m --array optimized,non-optimized,standby --scenario s --json');
  t.like(JSON.parse(stdout).scenarios[0], {
    passed: true,
    measures: { faults: { value: 2, governedBy: { source: 'm:4' } } },
  });
});

test('[full] wrong words of a drill are named', async (t) => {
  for (const [options, message] of [
    ['--scenario steps', /"failover" needs an array; add --array/],
    ['--array alu', /did you mean "alua"/],
    ['--array standby,optimized', /beginning with optimized/],
    ['--limit failbak=1s', /--limit failbak=1s: .*did you mean "failback"/],
    ['--array alua --scenario s', /s:1: "asleep" is no state of a port/],
  ])
    t.regex((await drill(t, { s: 'state sda asleep' }, options)).stderr, message);
});
