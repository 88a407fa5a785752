import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { drill, withScratchStack } from '../../dist/control/library.js';
import { read, ROOT } from '../support/manual.js';
import { defaults } from '../support/site.js';
import { blankImage, eventually, MiB, run, succeed, tempFolder } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

/** Runs the example that mentions `word` twice in one folder, in which the package is installed. */
async function runTwice(t, page, word, prepare = () => {}) {
  const cwd = tempFolder(t);
  const [, example] = [...read(page).matchAll(/^```js\n(.*?)^```/gms)].find(([block]) => block.includes(word));
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/dmstack'));
  writeFileSync(join(cwd, 'example.mjs'), example);
  prepare(cwd);
  const once = () => succeed(run(process.execPath, ['example.mjs'], { cwd }));
  return [await once(), await once()];
}

testWith(['qemu-io'], "the manual's program fails a path under an application, twice", async (t) => {
  for (const printed of await runTwice(t, 'docs/library.md', 'withScratchStack'))
    t.regex(printed, /name: 'sda',[^]*state: 'failed'/);
});

test("the manual's program runs a drill, twice", async (t) => {
  const prepare = (cwd) => writeFileSync(join(cwd, 'multipath.conf'), defaults('no_path_retry queue'));
  for (const printed of await runTwice(t, 'docs/library.md', 'drill(', prepare)) t.regex(printed, /held: true/);
});

test("the manual's program loads a table, twice", async (t) => {
  const prepare = (cwd) => {
    for (const name of ['a.img', 'b.img']) blankImage(cwd, name, MiB);
  };
  for (const printed of await runTwice(t, 'docs/dmsetup.md', 'Daemon.start', prepare)) t.regex(printed, /PATH_FAILED/);
});

test('faults, statuses and events have their types, and a scratch stack leaves nothing', async (t) => {
  const wwids = join(tempFolder(t), 'wwids');
  const multipathConf = defaults('user_friendly_names yes', 'polling_interval 1', `wwids_file ${wwids}`);
  let folder;
  const use = async ({ dm, map, dir }) => {
    folder = dir;
    const events = [];
    const unsubscribe = await dm.subscribeToPaths((event) => events.push(event));
    await dm.fault('sdc', { kind: 'errors', percent: 100 });
    await dm.fault('sdc', { kind: 'drop' });
    t.deepEqual(await dm.faults(), [{ path: 'sdc', kind: 'drop' }]);
    t.like(await dm.waitForPath('sdc', 'failed'), { number: '8:32', check: 'faulty', wwid: 'scratch', map });
    await t.throwsAsync(dm.waitForPath('sdc', 'active', 50), { code: 'ETIMEDOUT' });
    await t.throwsAsync(dm.waitForPath('sdx', 'active'), { code: 'ENODEV' });
    await t.throwsAsync(dm.fault('sda', { kind: 'slow', ms: -1 }), { code: 'EINVAL', message: /milliseconds/ });
    await dm.clearFault('sdc');
    await eventually(() => events.length >= 2);
    t.deepEqual(events, [
      { path: 'sdc', map: 'mpatha', state: 'failed', activePaths: 2 },
      { path: 'sdc', map: 'mpatha', state: 'active', activePaths: 3 },
    ]);
    unsubscribe();
    throw new Error('the test of the user has failed');
  };
  await t.throwsAsync(withScratchStack({ paths: 3, multipathConf }, use), { message: /test of the user/ });
  t.deepEqual([existsSync(folder), existsSync(wwids)], [false, false]);
});

test('a scratch stack ends without waiting for its frozen paths', async (t) => {
  const multipathConf = defaults('fast_io_fail_tmo 100', 'no_path_retry queue');
  let endedAt;
  await withScratchStack({ multipathConf }, async ({ dm }) => {
    for (const path of ['sda', 'sdb']) await dm.fault(path, { kind: 'freeze' });
    endedAt = Date.now();
  });
  t.true(Date.now() - endedAt < 50_000);
});

test("a scratch stack takes a file whose blacklist hides its user's other disks", async (t) => {
  const multipathConf = 'blacklist {\ndevnode "^sda"\nwwid ".*"\n}';
  t.is(await withScratchStack({ multipathConf }, ({ map }) => map), 'scratch');
});

test("a drill says that it has tried none of the file's arrays", async (t) => {
  const conf = join(tempFolder(t), 'multipath.conf');
  writeFileSync(conf, 'devices {\ndevice {\nvendor ACME\nproduct box\nno_path_retry 3\n}\n}\n');
  const { scenarios } = await drill({ conf, scenarios: [{ name: 'calm', script: 'sleep 1ms' }] });
  t.regex(scenarios[0].notes.join(), /no device entry.*--all/);
});
