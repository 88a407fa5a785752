// The daemon where an operator puts it: under cron, systemd and a terminal, in a container, and among too many clients.
import test from 'ava';
import {
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { readFile } from 'node:fs/promises';
import net from 'node:net';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { DatagramSocket } from '../../../dist/control/system/host/datagram.js';
import { ServiceManager } from '../../../dist/control/system/host/service-manager.js';
import { forgetAttachment, listAttachments, saveAttachment } from '../../../dist/control/system/site/attachments.js';
import { homeFolder, withSockets } from '../../../dist/control/system/site/folder.js';
import { expected } from '../../support/failures.js';
import { nodeTest } from '../../support/shell.js';
import { readBytes, Site } from '../../support/site.js';
import { dmstack, eventually, MAIN, MiB, run, start, startUntilReady, succeed } from '../../support/system.js';
import { fullTest, testWith } from '../../support/test-with.js';

const PATHS = ['sda', 'sdb'].map((name) => `[path.${name}]\nuri = disk.img\nwwid = lun0\n`).join('');

function siteWithMap(t) {
  const site = new Site(t);
  site.image('disk.img', 8 * MiB);
  return site.configure(PATHS);
}

async function startUnder(t, site, [wrapper, ...options], env = process.env) {
  const daemon = start(wrapper, [...options, process.execPath, MAIN, '--dir', site.dir, 'daemon'], { env });
  t.teardown(() => daemon.kill());
  await eventually(() => daemon.stdout.includes('ready'));
  return daemon;
}

fullTest.serial('status --check grades the stack, and the log tells its story', async (t) => {
  const site = siteWithMap(t);
  const check = async () => {
    const { status, stdout } = await site.run(['status', '--check']);
    t.regex(stdout, /^[A-Z]+: .*\n$/);
    return status;
  };
  t.is(await check(), 3);
  await site.start();
  t.is(await check(), 0);
  expected(await t.throwsAsync(site.configure('[nonsense').client.multipathd('reconfigure')));
  t.is(await check(), 1);
  await site.client.suspend('lun0');
  t.is(await check(), 2);
  await eventually(() => site.daemon.stderr.includes('map lun0: suspended'));
  await site.client.resume('lun0');
  await site.configure(`${PATHS}[export.lun0]\naccess = read-only\n`).client.multipathd('reconfigure');
  const { stderr } = await site.daemon.kill('SIGTERM');
  t.regex(
    stderr,
    /started dmstack \d.*reconfigure 1: refused.*reconfigure 2: added export lun0.*stopped, with every write flushed/s,
  );
});

fullTest.serial('status --check gives up on a daemon that does not answer', async (t) => {
  const site = new Site(t);
  const silent = net.createServer().listen(site.file('multipathd.sock'));
  t.teardown(() => silent.close());
  await once(silent, 'listening');
  t.like(await site.run(['status', '--check']), {
    status: 3,
    stdout: 'UNKNOWN: the daemon did not answer within 7 s\n',
  });
});

/** In one step, or the daemon might make its sockets again in the folder that is being emptied. */
function logOut(site) {
  renameSync(site.file('run'), site.file('gone'));
  rmSync(site.file('gone'), { recursive: true });
}

fullTest.serial('commands find the daemon from cron, after a logout and after the next login', async (t) => {
  const site = new Site(t);
  const cron = { PATH: process.env.PATH, HOME: site.dir };
  const env = { ...cron, XDG_RUNTIME_DIR: site.file('run') };
  await startUntilReady(t, ['daemon'], { env });
  await succeed(dmstack(['status'], { env: cron }));
  logOut(site);
  await eventually(() => existsSync(site.file('.local/state/dmstack/control.sock')));
  await succeed(dmstack(['status'], { env }));
  mkdirSync(site.file('run'));
  await eventually(() => existsSync(site.file('run/dmstack/control.sock')));
  t.is((await dmstack(['stop'], { env: cron })).status, 0);
});

testWith(['fusermount3'], 'a mount outlives a logout and a restart after it, and can be taken away', async (t) => {
  const site = new Site(t);
  const cron = { PATH: process.env.PATH, HOME: site.dir };
  const env = { ...cron, XDG_RUNTIME_DIR: site.file('run') };
  const first = await startUntilReady(t, ['daemon'], { env });
  await succeed(dmstack(['dmsetup', 'create', 'd', '--table', '0 8 zero'], { env }));
  await succeed(dmstack(['mount', 'd', site.file('point')], { env }));
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  logOut(site);
  await first.kill('SIGTERM');
  await startUntilReady(t, ['daemon'], { env: cron });
  t.is((await readFile(site.file('point/d'))).length, 4096);
  await succeed(dmstack(['umount', site.file('point')], { env: cron }));
  await succeed(dmstack(['stop'], { env: cron }));
});

nodeTest(['dmsetup'], 'a program under exec outlives a logout and the next login', async (t) => {
  const site = new Site(t);
  const env = { PATH: process.env.PATH, HOME: site.dir, XDG_RUNTIME_DIR: site.file('run') };
  await startUntilReady(t, ['daemon'], { env });
  const script = `
    dmsetup create before --table '0 8 zero'
    touch started
    read logged_out
    dmsetup create after --table '0 8 zero'
    touch /run/lock/lvm/lock
    cmp /dev/mapper/before /dev/mapper/after
    mkdir run
    timeout 30 sh -c 'until [ -e run/dmstack/control.sock ]; do sleep 0.05; done'
    dmsetup remove after`;
  const program = start(process.execPath, [MAIN, 'exec', 'sh', '-ec', script], {
    env,
    cwd: site.dir,
    keepsInput: true,
  });
  const done = succeed(program.done);
  await Promise.race([done, eventually(() => existsSync(site.file('started')))]);
  logOut(site);
  program.child.stdin.end('\n');
  await t.notThrowsAsync(done);
});

test('the record of an attachment outlives a logout, and needs no room in the state folder', async (t) => {
  const site = new Site(t);
  const folder = withSockets(homeFolder(site.dir), site.file('run'));
  const attachment = { name: 'old', node: '/dev/ublkb0' };
  const names = async () => (await listAttachments(folder)).map(({ name }) => name);
  mkdirSync(folder.sockets);
  // A folder in the record's place fails the write, as a full disk does.
  mkdirSync(site.file('attached-ublkb0.json'));
  await saveAttachment(folder, attachment);
  t.deepEqual(await names(), ['old']);
  rmSync(site.file('attached-ublkb0.json'), { recursive: true });
  await saveAttachment(folder, { ...attachment, name: 'new' });
  t.deepEqual(await names(), ['new']);
  rmSync(folder.sockets, { recursive: true });
  t.deepEqual(await names(), ['new']);
  await forgetAttachment(folder, attachment);
  t.deepEqual(await names(), []);
});

fullTest.serial('the crash ring is made again after a logout has deleted it', async (t) => {
  const site = await new Site(t).start();
  await site.client.create('d', `0 2048 linear ${site.image('d.img', MiB)} 0`);
  const ownerOf = (ring) => readFile(`/dev/shm/${ring}/owner`, 'utf8').catch(() => undefined);
  const rings = readdirSync('/dev/shm').filter((name) => name.startsWith('dmstack-'));
  const ring = rings[(await Promise.all(rings.map(ownerOf))).indexOf(site.dir)];
  const device = await site.open('d');
  await device.write(0, Buffer.alloc(4096, 1));
  rmSync(`/dev/shm/${ring}`, { recursive: true });
  await eventually(() => existsSync(`/dev/shm/${ring}`));
  await device.flush();
  await eventually(() => ownerOf(ring));
  await device.write(4096, Buffer.alloc(4096, 2));
  await site.daemon.kill('SIGKILL');
  await site.start();
  await t.notThrowsAsync((await site.open('d')).flush());
  t.is(readFileSync(site.file('d.img'))[4096], 2);
});

testWith(['prlimit'], 'clients leave descriptors for disks, commands and systemd', async (t) => {
  const site = new Site(t);
  const manager = new DatagramSocket().bind(site.file('notify'));
  t.teardown(() => manager.close());
  const env = { ...process.env, NOTIFY_SOCKET: site.file('notify'), WATCHDOG_USEC: '30000' };
  const daemon = await startUnder(t, site, ['prlimit', '--nofile=128:128'], env);
  const crowd = Array.from({ length: 150 }, () => net.connect(site.file('nbd.sock')).on('error', () => {}));
  t.teardown(() => crowd.forEach((socket) => socket.destroy()));
  await eventually(() => daemon.stderr.includes('descriptors are kept for disks'));
  await site.client.create('late', `0 8 linear ${site.image('late.img', MiB)} 0`);
  for (const socket of crowd) socket.destroy();
  const device = await eventually(() => site.open('late').catch(() => undefined));
  t.is((await readBytes(device, 0, 512)).length, 512);
});

for (const place of ['a full pipe', 'a full disk'])
  testWith(['mkfifo'], `a log on ${place} holds up neither I/O nor a stop`, async (t) => {
    const site = siteWithMap(t);
    await run('mkfifo', [site.file('log')]);
    const log = openSync(
      place === 'a full pipe' ? site.file('log') : '/dev/full',
      constants.O_RDWR | constants.O_NONBLOCK,
    );
    t.teardown(() => closeSync(log));
    t.throws(() => {
      for (;;) writeSync(log, 'x'.repeat(4096));
    });
    const child = spawn(process.execPath, [MAIN, '--dir', site.dir, 'daemon'], { stdio: ['ignore', log, log] });
    t.teardown(() => child.kill('SIGKILL'));
    const device = await eventually(() => site.open('lun0').catch(() => undefined));
    await device.write(0, Buffer.alloc(4096, 1));
    child.kill('SIGTERM');
    t.deepEqual(await once(child, 'exit'), [0, null]);
  });

const CONTAINER = ['unshare', '--pid', '--kill-child', '--mount-proc'];
const hasContainers = spawnSync(CONTAINER[0], [...CONTAINER.slice(1), 'true']).status === 0;

(hasContainers ? fullTest.serial : fullTest.skip)("stop works from outside the daemon's container", async (t) => {
  const site = new Site(t);
  const daemon = await startUnder(t, site, CONTAINER);
  t.is((await site.run(['stop'])).status, 0);
  t.is((await daemon.done).status, 0);
});

fullTest.serial('the socket of a subscriber that was killed is cleared away by the next', async (t) => {
  const site = await new Site(t).start();
  const subscribe = async () => {
    const monitor = start(process.execPath, [MAIN, '--dir', site.dir, 'monitor']);
    t.teardown(() => monitor.kill());
    await eventually(() => monitor.stderr.includes('listening'));
    return monitor;
  };
  const sockets = () => readdirSync(site.dir).filter((name) => name.startsWith('.sub-'));
  await (await subscribe()).kill();
  const [dead] = sockets();
  await subscribe();
  await eventually(() => !sockets().includes(dead));
  t.is(sockets().length, 1);
});

test.serial('a notice that a busy systemd cannot take is sent again', async (t) => {
  const address = new Site(t).file('notify');
  const heard = [];
  const systemd = new DatagramSocket((bytes) => heard.push(bytes.toString())).bind(address);
  const other = new DatagramSocket();
  t.teardown(() => [systemd, other].forEach((socket) => socket.close()));
  while (other.send(Buffer.from('x'), address) === 'sent');
  process.env.NOTIFY_SOCKET = address;
  const manager = new ServiceManager(console);
  delete process.env.NOTIFY_SOCKET;
  manager.ready(() => 'fine');
  manager.stopping();
  await eventually(() => heard.includes('STOPPING=1'));
  t.deepEqual(heard.slice(-3), ['READY=1', 'STATUS=fine', 'STOPPING=1']);
});
