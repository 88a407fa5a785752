import {
  chmodSync,
  cpSync,
  renameSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DatagramSocket } from '../../dist/control/system/host/datagram.js';
import { openNbd, readBytes, Site } from '../support/site.js';
import { eventually, MiB, run, succeed, tempFolder } from '../support/system.js';
import { fullTest as test } from '../support/test-with.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** What npm would pack. A copy without scripts is asked, since `prepare` would rebuild under the other tests. */
async function packedFiles(t) {
  const copy = tempFolder(t);
  for (const name of readdirSync(ROOT).filter((name) => !['.git', 'node_modules'].includes(name)))
    cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  await succeed(run('npm', ['pkg', 'delete', 'scripts'], { cwd: copy }));
  const { stdout } = await run('npm', ['pack', '--dry-run', '--json'], { cwd: copy });
  return Object.values(JSON.parse(stdout))[0].files.map(({ path }) => path);
}

let packing;

/** Every place for a build is the test's own. */
function dmstackOf(t, installed, site, variables) {
  const HOME = tempFolder(t);
  const TMPDIR = tempFolder(t);
  const env = { ...process.env, HOME, TMPDIR, XDG_CACHE_HOME: '', XDG_RUNTIME_DIR: '', ...variables };
  const program = [join(installed, manifest.bin.dmstack), '--dir', site.dir];
  return (...args) => run(process.execPath, [...program, ...args], { env });
}

/** As a package manager leaves it that runs no script. It has none of the optional libraries. */
async function unpack(t) {
  const installed = tempFolder(t);
  for (const file of await (packing ??= packedFiles(t))) cpSync(join(ROOT, file), join(installed, file));
  for (const name of Object.keys(manifest.dependencies)) {
    const link = join(installed, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), link);
  }
  return installed;
}

test('the package holds no tests, and runs without a compiler on what a full installation wrote', async (t) => {
  const installed = await unpack(t);
  const files = await packing;
  t.deepEqual(
    files.filter((file) => /^(test|bench)\/|\.(node|so)$/.test(file)),
    [],
  );

  const site = new Site(t);
  const plain = dmstackOf(t, installed, site, { CC: 'no-cc' });
  const [first, second] = ['written by one ', 'and by the other '].map((text) => Buffer.alloc(MiB, text));
  async function withVolume(dmstack, use) {
    await succeed(dmstack('daemon', '--detach'));
    const volume = await openNbd(t, site.uri('data'));
    await use(volume);
    await volume.close();
    await succeed(dmstack('stop'));
  }
  const full = (...args) => site.run(args);
  t.teardown(() => full('stop'));
  site.configure(`[volume.data]\ndevice = ${site.image('disk', 128 * MiB)}\ncompression = zstd\n`, '');

  await withVolume(full, (volume) => volume.write(0, first));
  await withVolume(plain, async (volume) => {
    t.true((await readBytes(volume, 0, MiB)).equals(first));
    await volume.write(MiB, second);
    t.is((await plain('daemon')).status, 1, 'the folder is locked');
    t.regex(await succeed(plain('doctor')), /native addon is missing.*lacks no-cc.*no events.*libzstd is missing/s);
  });
  await withVolume(full, async (volume) => t.true((await readBytes(volume, MiB, MiB)).equals(second)));

  const failing = dmstackOf(t, installed, site, { CC: 'false' });
  t.regex(await succeed(failing('doctor')), /native addon is missing.*false failed/);
  t.deepEqual(readdirSync(join(installed, 'dist/native')), []);
});

/** A compiler that hands out what the tests' own build has made. */
function quickCompiler(t) {
  const program = join(tempFolder(t), 'cc');
  const script = `while [ "$1" != -o ]; do shift; done; cp "${ROOT}/dist/native/$(basename "\${2%.*.new}")" "$2"`;
  writeFileSync(program, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  return program;
}

test('with no install script, the first use compiles all that events, notices and zstd need', async (t) => {
  const installed = await unpack(t);
  const site = new Site(t);
  const notices = [];
  const manager = new DatagramSocket((bytes) => notices.push(String(bytes))).bind(`\0${site.dir}`);
  t.teardown(() => manager.close());
  const dmstack = dmstackOf(t, installed, site, { NOTIFY_SOCKET: `@${site.dir}` });
  const first = await dmstack('doctor');
  t.regex(first.stderr, /compiling dmstack.node \(4 of 4\)/);
  t.regex(first.stdout, /liblz4, libzstd/);
  t.notRegex(first.stdout, /is missing/);
  t.is((await dmstack('doctor')).stderr, '');

  site.configure('', '');
  t.teardown(() => site.run(['stop']));
  await succeed(dmstack('daemon', '--detach'));
  const events = [];
  const subscriber = new DatagramSocket((bytes) => events.push(String(bytes))).bind(`\0\xff${site.dir}`);
  t.teardown(() => subscriber.close());
  subscriber.send(Buffer.from('subscribe'), site.file('events.dgram'));
  await eventually(() => events.includes('subscribed'));
  await succeed(dmstack('dmsetup', 'create', 'nothing', '--table', '0 8 zero'));
  await eventually(() => events.some((event) => event.includes('DM_NAME=nothing')) && notices.includes('READY=1'));
  await succeed(dmstack('stop'));
});

test('first uses at the same time share one build, in the cache if the package cannot take it', async (t) => {
  const installed = await unpack(t);
  const cache = tempFolder(t);
  writeFileSync(join(installed, 'dist/native'), ''); // Permissions would not stop root.
  const dmstack = dmstackOf(t, installed, new Site(t), { CC: quickCompiler(t), XDG_CACHE_HOME: cache });
  for (const { stdout } of await Promise.all([1, 2, 3].map(() => dmstack('doctor')))) t.notRegex(stdout, /is missing/);
  t.is(readdirSync(join(cache, 'dmstack-native')).length, 1);
  writeFileSync(join(installed, 'native/addon.c'), '\n', { flag: 'a' });
  await dmstack('doctor');
  t.is(readdirSync(join(cache, 'dmstack-native')).length, 2, 'other sources get a build of their own');
});

test('a build that does not load is replaced, and none is taken from a folder that others can write', async (t) => {
  const installed = await unpack(t);
  const site = new Site(t);
  const cache = tempFolder(t);
  const folder = join(installed, 'dist/native');
  const open = join(cache, 'dmstack-native');
  mkdirSync(folder);
  writeFileSync(join(folder, 'dmstack.node'), 'for another machine');
  t.notRegex(await succeed(dmstackOf(t, installed, site, { CC: quickCompiler(t) })('doctor')), /is missing/);

  renameSync(folder, open);
  const doctor = () => succeed(dmstackOf(t, installed, site, { CC: 'no-cc', XDG_CACHE_HOME: cache })('doctor'));
  t.notRegex(await doctor(), /is missing/);
  chmodSync(open, 0o777);
  t.regex(await doctor(), /native addon is missing/);
});
