import test from 'ava';
import { chmodSync, existsSync, renameSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { DatagramSocket } from '../../../dist/control/system/host/datagram.js';
import { Daemon } from '../../../dist/control/library.js';
import { defaults, openNbd, pathSections, readBytes, Site } from '../../support/site.js';
import { dmstack, eventually, MAIN, MiB, start, startUntilReady } from '../../support/system.js';

const gateway = (site, name, image) =>
  startUntilReady(site.t, ['gateway', image, '--socket', site.file(`${name}.sock`)]);
const VOLUME = '[volume.data]\ndevice = disk.img\nsize = 1G\n';

const REFUSALS = {
  'a multipath.conf that Linux refuses': [
    (site) => site.configure('', 'defaults {\n\treservation_key nonsense\n}\n'),
    /multipath\.conf:2:18: .*not a reservation key/s,
  ],
  'a wrong stack.ini': [(site) => site.configure('[path.sda]\nurl = x\n'), /stack\.ini:\d+:1: /],
  'a URI that is not supported': [
    (site) => site.configure('[path.sda]\nuri = nvme://127.0.0.1/x\n'),
    /stack\.ini:2:7: .*"nvme" URIs are not supported/,
  ],
  'a folder in use': [(site) => site.start(), /already in use by a running daemon \(pid \d+\)/],
  'a socket that is alive': [
    (site) => gateway(site, 'nbd', site.image('other.img', MiB)),
    /nbd\.sock is already in use/,
  ],
};

for (const [what, [prepare, message]] of Object.entries(REFUSALS)) {
  test.serial(`${what} gets one clear message`, async (t) => {
    const site = new Site(t);
    await prepare(site);
    const { status, stdout, stderr } = await site.run(['daemon']);
    t.deepEqual([status, stdout], [1, '']);
    t.regex(stderr, message);
    t.notRegex(stderr, /^\s+at /m);
  });
}

const BAD_VOLUMES = {
  'a volume on nothing': [
    (site) => site.configure('[volume.data]\ndevice = mpathz\n'),
    /stack\.ini:2: volume data: .*"mpathz" is not a map, a path or a file/,
  ],
  'a volume on a file system': [
    (site) =>
      writeFileSync(
        site.configure(VOLUME).file('disk.img'),
        Buffer.alloc(64 * MiB).fill('\x53\xef', 1080, 1082, 'latin1'),
      ),
    /not blank: it holds an ext2, ext3 or ext4 file system/,
  ],
};

for (const [what, [prepare, message]] of Object.entries(BAD_VOLUMES)) {
  test.serial(`${what} is reported, and the daemon runs`, async (t) => {
    const site = new Site(t);
    prepare(site);
    await site.start();
    await eventually(() => message.test(site.daemon.stderr));
    t.like((await site.client.stackStatus()).items[0], { id: 'volume:data', state: 'failed', well: false });
  });
}

test.serial('a client says how to start a daemon that is not there', async (t) => {
  const site = new Site(t);
  for (const args of [['dmsetup', 'ls'], ['multipath', '-ll'], ['vdo', 'stats'], ['monitor'], ['exec', 'true']]) {
    t.like(await site.run(args), { status: 1 });
    t.regex((await site.run(args)).stderr, /no daemon is listening on .*"dmstack daemon"/);
  }
});

test.serial('the folder becomes private, and without --dir the XDG folders are used', async (t) => {
  const site = new Site(t);
  chmodSync(site.dir, 0o755);
  await site.start();
  t.is(statSync(site.dir).mode & 0o777, 0o700);
  const env = { PATH: process.env.PATH, HOME: site.file('home'), XDG_RUNTIME_DIR: site.file('run') };
  await startUntilReady(t, ['daemon'], { env });
  t.true(
    existsSync(site.file('run/dmstack/control.sock')) && existsSync(site.file('home/.local/state/dmstack/daemon.lock')),
  );
  t.is((await dmstack(['dmsetup', 'ls'], { env })).stdout, 'No devices found\n');
});

test.serial('paths that are down at the start are picked up, and the volume with them', async (t) => {
  const site = new Site(t);
  const disk = site.image('disk.img', 64 * MiB);
  await site
    .configure(`${pathSections(['sda', 'other'])}[volume.data]\ndevice = mpatha\n`, defaults('user_friendly_names yes'))
    .start();
  t.regex(site.daemon.stderr, /volume data: waiting for mpatha/);
  await gateway(site, 'other', disk);
  await eventually(async () => (await site.client.list()).length === 2);
  await gateway(site, 'sda', disk);
  await eventually(async () => (await site.pathStates()).sda === 'active');
  t.regex(
    await site.output('multipathd', 'show', 'paths'),
    /sda +8:0 .* active ready .*\n.* other 259:0 .* active ready /,
  );
});

test.serial('a path keeps its number when others are added before it', async (t) => {
  const site = new Site(t);
  site.image('disk.img', MiB);
  const paths = (...names) => names.map((name) => `[path.${name}]\nuri = disk.img\nwwid = w\n`).join('');
  await site.configure(paths('left', 'sdq', 'sdaa')).start();
  await site.daemon.kill();
  await site.configure(paths('first', 'left', 'sdq', 'sdaa')).start();
  t.is(
    await site.client.multipathd('show paths raw format "%d %D"'),
    'first 259:1\nleft 259:0\nsdq 65:0\nsdaa 65:160\n',
  );
});

test.serial('tables come back after a crash, in dependency order; one that cannot stops no other', async (t) => {
  const site = new Site(t);
  const { client } = site;
  site.image('disk.img', 64 * MiB);
  await site.configure(VOLUME).start();
  await client.create('top', undefined, { uuid: 'U-top' });
  site.image('my image', MiB);
  await site.run(['dmsetup', 'create', 'low', '--table', '0 2048 linear my\\ image 0'], { cwd: site.dir });
  await client.replace('top', '0 8 linear /dev/mapper/low 8\n8 8 linear /dev/mapper/data 0', { readOnly: true });
  await client.rename('low', 'lower');
  await client.create('orphan', `0 8 linear ${site.image('gone.img', MiB)} 0`);
  await client.create('removed', '0 8 zero');
  await client.remove('removed');
  await (await site.open('lower')).write(4096, Buffer.alloc(4096, 5));
  const before = await client.info('top');
  await site.daemon.kill();
  renameSync(site.file('gone.img'), site.file('moved.img'));

  await site.start();
  t.deepEqual(
    (await client.list()).map(({ name }) => name),
    ['data', 'lower', 'top'],
  );
  t.deepEqual(await client.info('top'), before);
  t.deepEqual(await readBytes(await site.open('top'), 0, 4096), Buffer.alloc(4096, 5));
  t.regex(site.daemon.stderr, /orphan: not restored: .*gone\.img: No such file/);

  t.is((await site.daemon.kill('SIGTERM')).status, 0);
  renameSync(site.file('moved.img'), site.file('gone.img'));
  await site.start();
  t.deepEqual(
    (await client.list()).map(({ name }) => name),
    ['data', 'lower', 'orphan', 'top'],
  );
});

test.serial('[full] an image is locked against a second daemon and the offline tools', async (t) => {
  const one = await new Site(t).start();
  const other = await new Site(t).start();
  const table = `0 8 linear ${one.image('disk.img', MiB)} 0`;
  await one.client.create('d', table);
  await t.throwsAsync(other.client.create('d', table), { code: 'EBUSY', message: /another process has it locked/ });
  t.regex((await one.run(['vdo', 'format', '--force', one.file('disk.img')])).stderr, /locked/);
  await one.client.remove('d');
  await other.client.create('d', table);
});

test.serial(
  '[full] editing stack.ini grows a volume under a connected client; a broken edit changes nothing',
  async (t) => {
    const site = new Site(t);
    const disk = site.image('disk.img', 64 * MiB);
    await site.configure(VOLUME).start();
    const device = await site.open('data');
    await device.write(0, Buffer.alloc(4096, 1));
    site.configure(VOLUME.replace('1G', 'huge')).daemon.child.kill('SIGHUP');
    await eventually(() => /reconfigure failed: .*stack\.ini:3/.test(site.daemon.stderr));
    site.configure(VOLUME.replace('1G', '512M'));
    await t.throwsAsync(site.client.multipathd('reconfigure'), { message: /cannot shrink/ });

    truncateSync(disk, 128 * MiB);
    site.configure(`${VOLUME.replace('1G', '2G')}compression = zstd:5\n`).daemon.child.kill('SIGHUP');
    await eventually(() => site.daemon.stderr.includes('reconfigured'));
    t.like(await site.client.volumeStatistics('data'), {
      logicalBytes: 2048 * MiB,
      physicalBytes: 128 * MiB,
      compression: 'zstd:5',
    });
    t.deepEqual(await readBytes(device, 0, 4096), Buffer.alloc(4096, 1));

    await site.daemon.kill();
    await site.configure(VOLUME.replace('1G', '3G')).start();
    t.like(await site.client.volumeStatistics('data'), { logicalBytes: 3072 * MiB, logicalBytesUsed: 4096 });
  },
);

test.serial('TCP is opt-in, and on loopback', async (t) => {
  const site = new Site(t);
  await site.configure('[nbd]\nlisten = 0\n').start();
  await site.client.create('z', '0 8 zero');
  const [, address] = /serving NBD on (127\.0\.0\.1:\d+)/.exec(site.daemon.stderr);
  t.is((await openNbd(t, `nbd://${address}/z`)).size, 4096);
  await site.configure('').client.multipathd('reconfigure');
  await t.throwsAsync(openNbd(t, `nbd://${address}/z`), { code: 'ECONNREFUSED' });
});

test.serial('SIGTERM ends requests that are held or queued, and tells a service manager', async (t) => {
  const site = new Site(t);
  const notices = [];
  const manager = new DatagramSocket((bytes) => notices.push(String(bytes))).bind(site.file('notify'));
  t.teardown(() => manager.close());
  await site.start({ env: { ...process.env, NOTIFY_SOCKET: site.file('notify') } });
  await site.client.create('queues', '0 8 multipath 1 queue_if_no_path 0 0 0');
  await site.client.create('held', '0 8 linear /dev/mapper/queues 0');
  await site.client.suspend('held', { noflush: true });
  const reads = [await site.open('held'), await site.open('queues')].map((device) =>
    t.throwsAsync(readBytes(device, 0, 512)),
  );
  t.teardown(
    (
      (idle) => () =>
        idle.destroy()
    )(net.connect(site.file('control.sock')).on('error', () => {})),
  );
  t.is((await site.daemon.kill('SIGTERM')).status, 0);
  await Promise.all(reads);
  await eventually(() => notices.includes('STOPPING=1'));
  t.deepEqual([notices[0], notices[1], notices.at(-1)], ['READY=1', 'STATUS=All is well.', 'STOPPING=1']);
});

test.serial('[full] a Node program builds a stack, fails a path and hears of it', async (t) => {
  const site = new Site(t);
  const daemon = await Daemon.start({ dir: site.dir, log: { warn() {}, info() {}, debug() {} } });
  t.teardown(() => daemon.stop());
  const events = [];
  t.teardown(await site.client.subscribe((event) => events.push(event)));
  const monitor = start(process.execPath, [MAIN, '--dir', site.dir, 'monitor', '--json']);
  t.teardown(() => monitor.kill());
  await eventually(() => monitor.stderr.includes('listening'));

  const a = site.image('a', MiB);
  const b = site.image('b', MiB);
  await site.client.create('m', `0 2048 multipath 0 0 1 1 round-robin 0 2 1 ${a} 1 ${b} 1`, { uuid: 'U' });
  await site.client.message('m', `fail_path ${b}`);
  await site.client.message('m', 'reinstate_path 7:1');
  await site.client.remove('m');
  await eventually(() => events.length === 5 && monitor.stdout.includes('"remove"'));
  t.deepEqual(
    events.map((event) => event.DM_ACTION ?? event.ACTION),
    ['add', 'change', 'PATH_FAILED', 'PATH_REINSTATED', 'remove'],
  );
  t.like(events[2], {
    ACTION: 'change',
    DM_TARGET: 'multipath',
    DM_SEQNUM: '1',
    DM_PATH: '7:1',
    DM_NR_VALID_PATHS: '1',
    DM_NAME: 'm',
    DM_UUID: 'U',
    MAJOR: '253',
    MINOR: '0',
    SEQNUM: '3',
  });
  t.deepEqual(
    monitor.stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
    events,
  );

  // A subscriber that has stopped reading costs the others nothing.
  monitor.child.kill('SIGSTOP');
  await site.client.create('m', `0 2048 multipath 0 0 1 1 round-robin 0 1 1 ${a} 1`);
  for (let round = 0; round < 1000; round++)
    for (const action of ['fail', 'reinstate']) await site.client.message('m', `${action}_path 7:0`);
  await eventually(() => events.length === 2007);
});

test.serial("users' text never reaches the terminal as an escape", async (t) => {
  const site = await new Site(t).start();
  await site.output('dmsetup', 'create', 'a\x1b[2Jb', '--table', '0 8 zero');
  t.is(await site.output('dmsetup', 'ls'), 'a\\x1b[2Jb\t(253:0)\n');
  t.false((await site.run(['dmsetup', 'create', 'x', '--table', '0 8 \x1b]0;\x07'])).stderr.includes('\x1b'));
});
