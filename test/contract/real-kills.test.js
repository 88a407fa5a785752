// The ring in its real place, with real processes.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, realpathSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { A, B, Life, volumeOn } from '../support/life.js';
import { nodeTest, Shell } from '../support/shell.js';
import { eventually, MiB, run, start } from '../support/system.js';
import { testWith } from '../support/test-with.js';
import { FULL } from '../support/tiers.js';

const NO_ADDON = `--require ${fileURLToPath(new URL('../support/no-addon.cjs', import.meta.url))}`;

function ringFolderOf(site) {
  const isIts = (folder) => {
    try {
      return realpathSync(readFileSync(join(folder, 'owner'), 'utf8')).startsWith(realpathSync(site.dir));
    } catch {
      return false;
    }
  };
  return readdirSync('/dev/shm')
    .map((name) => join('/dev/shm', name))
    .find(isIts);
}

async function mountedWithUnflushedWrite(t) {
  const site = new Shell(t, { asRoot: true });
  site.image('disk.img', 128 * MiB);
  await site.configure(volumeOn('disk.img')).start();
  const file = (await site.output('mount', 'data', site.file('point'))).trim();
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  writeFileSync(file, A.subarray(0, 8192), { flag: 'r+' });
  return { site, file };
}

async function withUnflushedWrite(t, options) {
  const site = new Life(t);
  site.image('disk.img', 128 * MiB);
  await site.configure(volumeOn('disk.img')).start(options);
  await (await site.open('data')).write(0, A.subarray(0, 8192));
  return site;
}

test.serial(`${FULL}a client hears of its lost write when the state was deleted after a kill`, async (t) => {
  const site = await withUnflushedWrite(t);
  await site.daemon.kill('SIGKILL');
  for (const name of readdirSync(site.dir))
    if (!['stack.ini', 'disk.img'].includes(name)) rmSync(site.file(name), { recursive: true });
  await site.start();
  await site.untilWell();
  const device = await site.open('data');
  await t.throwsAsync(device.flush(), { code: 'EIO' });
  await device.flush();
});

for (const [mode, options] of Object.entries({
  'with the addon': {},
  'without the addon': { env: { ...process.env, NODE_OPTIONS: NO_ADDON } },
}))
  test.serial(`${options.env ? FULL : ''}an unflushed write outlives kill -9, ${mode}`, async (t) => {
    const site = await withUnflushedWrite(t, options);
    t.is(statSync(ringFolderOf(site)).mode & 0o777, 0o700);
    await site.daemon.kill('SIGKILL');
    await site.start(options);
    const device = await site.open('data');
    await device.flush();
    await device.close();
    t.true(await site.holds('data', 0, A.subarray(0, 8192)));
    await eventually(async () => (await site.client.info('data')).openCount === 0);
    await site.daemon.kill('SIGTERM');
    t.is(ringFolderOf(site), undefined);
  });

testWith(['qemu-io'], 'if the ring is gone too, the writer gets one error, and a later process none', async (t) => {
  const site = await withUnflushedWrite(t);
  await site.restart(() => rmSync(ringFolderOf(site), { recursive: true }), 'SIGKILL');
  t.is((await start('qemu-io', ['-f', 'raw', '-c', 'write 1M 4k', '-c', 'flush', site.uri('data')]).done).status, 0);
  const device = await site.open('data');
  await t.throwsAsync(device.flush(), { code: 'EIO' });
  await device.flush();
});

test.serial(`${FULL}a ring is missed even if a daemon has stopped in between without its device`, async (t) => {
  const site = await withUnflushedWrite(t);
  await site.restart(() => site.configure(''), 'SIGKILL');
  await site.restart(() => {
    rmSync(ringFolderOf(site), { recursive: true });
    site.configure(volumeOn('disk.img'));
  }, 'SIGTERM');
  await t.throwsAsync((await site.open('data')).flush(), { code: 'EIO' });
});

testWith(['qemu-io'], 'QEMU with reconnect-delay goes on through kill -9', async (t) => {
  const site = await withUnflushedWrite(t);
  const socket = new URL(site.uri('data')).searchParams.get('socket');
  const image = `driver=nbd,server.type=unix,server.path=${socket},export=data,reconnect-delay=30`;
  const qemu = start('qemu-io', ['--image-opts', '-t', 'writeback', image], { keepsInput: true });
  t.teardown(() => qemu.kill());
  let printed = '';
  qemu.child.stdout.on('data', (text) => (printed += text));
  qemu.child.stdin.write('write -P 7 1M 64k\n');
  await eventually(() => printed.includes('wrote'));
  await site.restart(undefined, 'SIGKILL');
  qemu.child.stdin.end('flush\nread -P 7 1M 64k\n');
  const { status, stdout } = await qemu.done;
  t.is(status, 0, stdout);
  t.regex(stdout, /read 65536\/65536/);
});

nodeTest(['fusermount3'], 'a file of "dmstack mount" keeps an unflushed write through kill -9', async (t) => {
  const { site } = await mountedWithUnflushedWrite(t);
  await site.restart(undefined, 'SIGKILL');
  await site.output('umount', site.file('point'));
  t.true(await site.holds('data', 0, A.subarray(0, 8192)));
});

test.serial(`${FULL}a volume that gets another’s name after a kill does not get its writes`, async (t) => {
  const site = new Life(t);
  for (const name of ['a.img', 'b.img']) site.image(name, 128 * MiB);
  await site.configure(volumeOn('a.img', 'one') + volumeOn('b.img', 'two')).start();
  await site.put('two', 0, B.subarray(0, 8192));
  await (await site.open('one')).write(0, A.subarray(0, 8192));
  await site.restart(() => site.configure(volumeOn('b.img', 'one')), 'SIGKILL');
  await site.run(['accept', 'one']);
  t.true(await site.holds('one', 0, B.subarray(0, 8192)));
});

testWith(['nbdkit'], 'a claim covers each spelling of a URI', async (t) => {
  const site = new Life(t);
  await site.serve('gate', site.image('disk.img', 128 * MiB));
  symlinkSync(site.file('gate.sock'), site.file('other.sock'));
  await site.configure(volumeOn(site.gatewayUri('gate'))).start();
  await site.create({ raw: `0 2048 linear ${site.gatewayUri('other')} 0` });
  await t.throwsAsync(site.put('raw', 0, A), { code: 'EPERM' });
});

nodeTest(['nbdkit', 'fusermount3'], 'a write with O_DSYNC does not use up the report of a loss', async (t) => {
  const site = new Shell(t, { asRoot: true });
  const serve = () => site.gateway('gate', 'memory', '4M');
  const gateway = await serve();
  await site.configure('[multipath]\nreplay = off\n').start();
  await site.create({ disk: `0 8192 linear ${site.gatewayUri('gate')} 0` });
  const file = (await site.output('mount', 'disk', site.file('point'))).trim();
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  writeFileSync(file, A.subarray(0, 8192), { flag: 'r+' });
  await gateway.kill('SIGKILL');
  await serve();
  const options = ['if=/dev/zero', `of=${file}`, 'seek=512', 'count=1', 'oflag=dsync', 'conv=notrunc'];
  t.is((await run('dd', options)).status, 0);
  t.regex((await site.run(['umount', site.file('point')])).stderr, /could not be flushed/);
});

test.serial(`${FULL}unflushed writes that pass the ring's size outlive kill -9, whole and in order`, async (t) => {
  const site = new Life(t);
  site.image('disk.img', 256 * MiB);
  await site.configure(volumeOn('disk.img')).start();
  const device = await site.open('data');
  const parts = [];
  for (let i = 0; i < 300; i++) await device.write((i % 200) * 2 ** 18, (parts[i % 200] = randomBytes(2 ** 18)));
  await site.restart(undefined, 'SIGKILL');
  await (await site.open('data')).flush();
  for (const [i, part] of parts.entries()) t.true(await site.holds('data', i * 2 ** 18, part), `part ${i}`);
});

testWith(['nbdkit'], 'large writes that were in flight or unflushed are known to the next daemon', async (t) => {
  const site = new Life(t);
  const image = site.image('disk.img', 8 * MiB);
  await site.serve('gate', image);
  await site.start();
  await site.create({ disk: `0 16384 linear ${site.gatewayUri('gate')} 0` });
  await site.put('disk', 4 * MiB, B);
  const device = await site.open('disk');
  for (const bytes of [A, B]) await device.write(0, bytes);
  // As if a cache had lost the second.
  await site.restart(() => writeFileSync(image, A, { flag: 'r+' }), 'SIGKILL');
  await (await site.open('disk')).flush();
  t.true(readFileSync(image).subarray(0, MiB).equals(B));
});

nodeTest(
  ['fusermount3'],
  'a file of "dmstack mount" fails an fsync if a restart may have lost its write',
  async (t) => {
    const { site, file } = await mountedWithUnflushedWrite(t);
    await site.restart(() => rmSync(ringFolderOf(site), { recursive: true }), 'SIGKILL');
    t.regex((await run('dd', ['if=/dev/null', `of=${file}`, 'conv=notrunc,fsync'])).stderr, /fsync failed/);
  },
);
