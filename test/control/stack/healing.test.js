// Outages, full volumes, read-only gateways, reconfigures and dead clients, on a real daemon.
import { randomBytes } from 'node:crypto';
import net from 'node:net';
import { A, B, Life, volumeOn } from '../../support/life.js';
import { freePort } from '../../support/ports.js';
import { defaults, pathSections } from '../../support/site.js';
import { eventually, MAIN, MiB, sleep, start } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

const test = (title, body) => testWith(['nbdkit'], title, (t) => body(t, new Life(t)));
const QUEUE = defaults('no_path_retry queue', 'polling_interval 1');
const TWO_PATHS = pathSections(['sda', 'sdb']) + volumeOn('lun0');
const succeeds = (work) =>
  work.then(
    () => true,
    () => false,
  );

async function serveBoth(site, ...options) {
  const disk = (site.disk ??= site.image('disk.img', 128 * MiB));
  return Promise.all(['sda', 'sdb'].map((name) => site.serve(name, disk, ...options)));
}

test('a volume writes again after an outage, for a client that stayed, and loses nothing', async (t, site) => {
  const gateways = await serveBoth(site);
  const device = await (await site.configure(TWO_PATHS).start()).open('data');
  await Promise.all(gateways.map((gateway) => gateway.kill()));
  await device.write(0, A);
  await t.throwsAsync(device.flush(), { code: 'EIO' });
  t.like(await site.item('data'), { state: 'stalled', well: false });
  await serveBoth(site);
  await site.untilWell();
  await device.write(MiB, B);
  await device.flush();
  await site.restart(undefined, 'SIGKILL');
  t.true(await site.holds('data', 0, Buffer.concat([A, B])));
});

test('a volume and a table on URIs that are down at the start come when those do', async (t, site) => {
  const one = site.image('1.img', 64 * MiB);
  const other = site.image('2.img', MiB);
  const serve = () => Promise.all([site.serve('one', one), site.serve('other', other)]);
  const gateways = await serve();
  await site.configure(volumeOn(site.gatewayUri('one'))).start();
  await site.create({ lin: `0 2048 linear ${site.gatewayUri('other')} 0` });
  await site.restart(() => Promise.all(gateways.map((gateway) => gateway.kill())));
  t.deepEqual([(await site.item('data')).state, (await site.item('lin')).state], ['waiting', 'waiting']);
  await serve();
  await site.untilWell();
  t.deepEqual(await site.names(), ['data', 'lin']);
});

test('a read-only path is set aside, and a stack that starts read-only follows its paths', async (t, site) => {
  const [a, b] = await serveBoth(site);
  await site.configure(TWO_PATHS, QUEUE).start();
  await site.create({ home: '0 8192 linear /dev/mapper/data 0' });
  await b.kill();
  const readOnly = await site.serve('sdb', site.disk, '-r');
  await eventually(async () => (await site.item('sdb')).state === 'read-only');
  await site.put('home', 0, A);

  let gateways;
  await site.restart(async () => {
    await Promise.all([a.kill(), readOnly.kill()]);
    gateways = await serveBoth(site, '-r');
  });
  t.true((await site.client.info('data')).readOnly && (await site.holds('home', 0, A)));
  t.like(await site.item('home'), { state: 'read-only', well: false });
  await Promise.all(gateways.map((gateway) => gateway.kill()));
  await serveBoth(site);
  await site.untilWell();
  await site.put('home', 0, B);
});

test('a volume and its paths leave in one reconfigure, and come back in the next', async (t, site) => {
  await serveBoth(site);
  await site.configure(TWO_PATHS, QUEUE).start();
  const device = await site.open('data');
  await device.write(0, A);
  await site.configure('').client.multipathd('reconfigure');
  t.like(await site.item('data'), { state: 'leaving' });
  await device.write(MiB, B);
  await device.close();
  await eventually(async () => (await site.client.stackStatus()).items.length === 0);
  await site.configure(TWO_PATHS).client.multipathd('reconfigure');
  await site.untilWell();
  t.true(await site.holds('data', 0, Buffer.concat([A, B])));
});

test('the sockets answer, and a reconfigure and a stop work, while a path hangs at the start', async (t, site) => {
  const silent = net.createServer(() => {}).listen(site.file('sda.sock'));
  t.teardown(() => silent.close());
  site.image('other.img', 64 * MiB);
  const ini = pathSections(['sda'], 'wwid = lun0\ntimeout = 600') + volumeOn('lun0');
  const daemon = start(process.execPath, [MAIN, '--dir', site.configure(ini).dir, 'daemon']);
  t.teardown(() => daemon.kill());
  await eventually(() => succeeds(site.client.list()));
  await site.configure(ini + volumeOn('other.img', 'other')).client.multipathd('reconfigure');
  await eventually(async () => (await site.names()).includes('other'));
  t.like(await site.item('data'), { state: 'waiting' });
  t.like(await daemon.kill('SIGTERM'), { status: 0 });
});

test('a pool on a full volume stays readable, and discards its way out', async (t, site) => {
  site.image('disk.img', 64 * MiB);
  await site.configure(volumeOn('disk.img')).start();
  await site.createPool('data', 4_194_304);
  await site.put('t0', 0, A);
  const device = await site.open('t1');
  const put = (offset, length) => succeeds(device.write(offset, randomBytes(length)).then(() => device.flush()));
  let offset = 0;
  for (const length of [MiB, 65_536]) while (await put(offset, length)) offset += length;
  for (let block = 0; block < 200; block++) t.true(await put(block * 4096, 4096));
  t.like(await site.item('data'), { state: 'full' });
  t.true(await site.holds('t0', 0, A));
  await device.discard(0, 30 * MiB);
  await device.flush();
  await site.put('t1', 0, B);
  await site.untilWell();
});

test("a dead client's held write never lands on its successor's", async (t, site) => {
  await site.start();
  await site.create({ lin: `0 8192 linear ${site.image('disk.img', 4 * MiB)} 0` });
  await site.client.suspend('lin');
  const dead = await site.open('lin');
  // More than the server reads ahead, so that the hang-up hides behind them.
  for (let i = 0; i < 17; i++) dead.write(0, A).catch(() => {});
  await sleep(300);
  dead.channel.wire.destroy();
  await eventually(async () => (await site.client.info('lin')).openCount === 0);
  const writing = site.put('lin', 0, B.subarray(0, 4096));
  await site.client.resume('lin');
  await writing;
  t.true(await site.holds('lin', 0, Buffer.concat([B.subarray(0, 4096), Buffer.alloc(4096)])));
});

test('clients that give up on a map with no path keep no slot and no open count', async (t, site) => {
  await site.start();
  await site.create({ queues: '0 8 multipath 1 queue_if_no_path 0 0 0', other: '0 8 zero' });
  for (let probe = 0; probe < 2100; probe++) {
    const device = await site.open('queues');
    device.read(0, Buffer.alloc(512)).catch(() => {});
    await device.close();
  }
  await eventually(async () => (await site.client.info('queues')).openCount === 0);
  t.true(await site.holds('other', 0, Buffer.alloc(512)));
});

test('a port that is taken keeps nothing down, and is served once it is free', async (t, site) => {
  const port = await freePort();
  const squatter = net.createServer();
  await new Promise((resolve) => squatter.listen(port, '127.0.0.1', resolve));
  await site.configure(`[nbd]\nlisten = ${port}\n`).start();
  t.like(await site.item(`NBD on 127.0.0.1:${port}`), { well: false });
  squatter.close();
  await site.untilWell();
});
