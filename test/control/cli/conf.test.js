import test from 'ava';
import { applyPatch } from 'diff';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { checkConf, diffConf, editConfFile, fixConf, readConf, setConf } from '../../../dist/control/library.js';
import { Site } from '../../support/site.js';
import { MiB } from '../../support/system.js';

const FRIENDLY = 'defaults {\n\tuser_friendly_names yes\n\tno_path_retry 5\n}\n';

function twoDisks(t, conf) {
  const site = new Site(t);
  const section = (name, disk, extra = '') => `[path.${name}]\nuri = ${disk}.img\nwwid = ${disk}\n${extra}`;
  for (const disk of ['one', 'two']) site.image(`${disk}.img`, MiB);
  return site.configure(section('sda', 'one', 'vendor = 3PARdata\nproduct = VV\n') + section('sdb', 'two'), conf);
}

test('a dry run that changes thousands of lines gives a patch that applies', async (t) => {
  const site = new Site(t);
  const entries = Array.from({ length: 1000 }, (_, i) => `  multipath {\n    wwid w${i}\n  }\n${'\n'.repeat(i % 3)}`);
  const before = `multipaths {\n${entries.join('')}}`;
  site.configure(undefined, before);
  const patch = await site.output('conf', 'fmt', '--dry-run');
  t.regex(patch, /^- {4}wwid w999\n\+\t\twwid w999$/m);
  t.is(applyPatch(before, patch), await site.output('conf', 'fmt'));
});

test('[full] check --fix, the editor and diff work on the files of the folder', async (t) => {
  const site = twoDisks(
    t,
    'defaults {\r\n\tfailbak 3\r\n\trr_min_io_r 1\r\n\tpath_selector "pref-path 1 sdz"\r\n}\r\n',
  );
  const content = () => readFileSync(site.file('multipath.conf'), 'utf8');
  const before = content();
  t.regex((await site.run(['conf', 'check', '--fix', '--dry-run'])).stdout, /^\+\tfailback 3$/m);
  t.is(content(), before);
  const fixed = await site.run(['conf', 'check', '--fix']);
  t.regex(fixed.stdout, /:2: repaired[^]*:3:2: error[^]*pref-path names sdz/);
  t.deepEqual([fixed.status, content()], [1, before.replace('failbak', 'failback')]);
  await site.output('conf', 'unset', 'defaults.rr_min_io_r');
  await site.output('conf', 'check');

  const files = [site.file('old.conf'), site.file('multipath.conf')];
  writeFileSync(files[0], content());
  t.like(await site.run(['conf', 'diff', ...files]), { status: 0 });
  await site.output('conf', 'set', 'defaults.failback', '4');
  const differing = await site.run(['conf', 'diff', '--json', ...files]);
  t.is(differing.status, 1);
  t.like(JSON.parse(differing.stdout).differences[0].changes[0], {
    old: { value: '3', file: files[0], line: 2 },
    new: { value: '4' },
  });
  t.regex((await site.run(['conf', 'diff'])).stderr, /no daemon runs/);
});

test('[full] diff foretells a reconfigure, and explain and set know the running maps', async (t) => {
  const site = await twoDisks(t, FRIENDLY).start();
  t.like(await site.run(['conf', 'diff']), { status: 0 });
  t.regex(
    await site.output('conf', 'explain', 'mpatha'),
    /vendor 3PARdata[^]*Set by the file:\nuser_friendly_names[^]*overridden[^]*:3 +no_path_retry +5[^]*^no_path_retry +18/m,
  );

  await site.output('conf', 'set', 'defaults.no_path_retry', '7');
  await site.output('conf', 'set', 'multipaths[mpathb].alias', 'data');
  await site.output('conf', 'set', 'blacklist.devnode', '^sda$');
  const { status, stdout } = await site.run(['conf', 'diff', '--json']);
  const told = JSON.parse(stdout).differences.flatMap(({ alias, changes }) =>
    changes.map((change) => `${alias} ${change.keyword} ${change.new.value}`),
  );
  t.deepEqual(
    [status, told],
    [1, ['mpatha map removed', 'mpatha path sda blacklisted', 'mpathb name data', 'mpathb no_path_retry 7']],
  );
  await site.client.multipathd('reconfigure');
  t.is(await site.client.multipathd('show maps raw format "%n %Q"'), 'data 7 chk\n');
  t.like(await site.run(['conf', 'diff']), { status: 0 });

  writeFileSync(site.file('new.conf'), `${readFileSync(site.file('multipath.conf'))}junk\n`);
  t.regex((await site.run(['conf', 'diff', site.file('new.conf')])).stdout, /accepted +yes +-> no/);
});

test('[full] diff says that a new name would take its device from a volume', async (t) => {
  const site = new Site(t);
  const path = `[path.sda]\nuri = ${site.image('disk', 64 * 2 ** 20)}\nwwid = one\n`;
  await site.configure(`${path}[volume.data]\ndevice = mpatha\n`, FRIENDLY).start();
  await site.output('conf', 'set', 'multipaths[one].alias', 'other');
  t.regex((await site.run(['conf', 'diff'])).stdout, /volume +on mpatha +-> without its device/);
});

test('[full] two maps trade names in one reconfigure, and diff foretells what it undoes', async (t) => {
  const entry = (wwid, alias) => `multipath {\nwwid ${wwid}\nalias ${alias}\n}\n`;
  const site = await twoDisks(t, `${FRIENDLY}multipaths {\n${entry('one', 'a')}${entry('two', 'b')}}\n`).start();
  const names = () => site.client.multipathd('show maps raw format "%w %n"');
  t.regex((await site.run(['conf', 'set', 'multipaths[sda].alias', 'b'])).stderr, /warning.*alias/);
  await site.output('conf', 'set', 'multipaths[two].alias', 'a');
  await site.client.multipathd('reconfigure');
  t.is(await names(), 'one b\ntwo a\n');

  await site.output('dmsetup', 'rename', 'a', 'mine');
  await site.client.multipathd('disablequeueing map b');
  t.regex((await site.run(['conf', 'diff'])).stdout, /queueing +off by a command +-> on[^]*name +mine .*-> a /);
  await site.client.multipathd('reconfigure');
  t.is(await names(), 'one b\ntwo a\n');
  t.like(await site.run(['conf', 'diff']), { status: 0 });

  await site.output('dmsetup', 'create', 'taken', '--table', '0 8 zero');
  await site.output('conf', 'set', 'multipaths[a].alias', 'taken');
  t.regex((await site.run(['conf', 'diff'])).stdout, /name +a .*-> two /);
  await site.client.multipathd('reconfigure');
  t.is(await names(), 'one b\ntwo two\n');
});

test('[full] check says to put spaces between portals with ports', async (t) => {
  const site = new Site(t).configure('[array.san]\nportals = 127.0.0.1:1,127.0.0.1:2\n');
  t.regex((await site.run(['conf', 'check'])).stdout, /put spaces between portals/);
});

test('[full] status names a preferred path that the map does not have', async (t) => {
  const preferring = (name) => `multipaths {\nmultipath {\nwwid one\npath_selector "pref-path 1 ${name}"\n}\n}\n`;
  const site = await twoDisks(t, preferring('sda')).start();
  for (const [name, isThere] of [
    ['sdz', false],
    ['8:0', true],
    ['sdb', false],
    ['8:16', false],
    ['sda', true],
  ]) {
    site.configure(undefined, preferring(name));
    await site.client.multipathd('reconfigure');
    const { well, cause = '' } = (await site.client.stackStatus()).items.find(({ id }) => id === 'map:one');
    t.deepEqual([well, cause.includes(`names ${name}`)], [isThere, !isThere], name);
  }
});

test('the library reads a file with its drop-ins, and edits it in place', async (t) => {
  const site = new Site(t).configure(undefined, 'defaults {\n\tfailbak 1\n}\n');
  const file = site.file('multipath.conf');
  mkdirSync(site.file('multipath/conf.d'), { recursive: true });
  writeFileSync(site.file('multipath/conf.d/a.conf'), setConf('', 'defaults.failback', 2));
  const before = await readConf(file);
  t.true(await editConfFile(file, (content) => fixConf(content).content));
  t.false(await editConfFile(file, (content) => fixConf(content).content));
  const after = await readConf(file);
  t.like(checkConf(after), [{ file, line: 2, code: 'overridden' }]);
  t.deepEqual(diffConf(before, after), []);
});
