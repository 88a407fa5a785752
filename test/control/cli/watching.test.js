import test from 'ava';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { StderrLogger } from '../../../dist/control/system/text/logger.js';
import { fileURLToPath } from 'node:url';
import { DatagramSocket } from '../../../dist/control/system/host/datagram.js';
import { optional } from '../../../dist/core/runtime/optional.js';
import { defaults, readBytes, Site } from '../../support/site.js';
import { eventually, MAIN, MiB, run, sleep } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

function stack(t, more = '') {
  const site = new Site(t);
  site.image('disk.img', 64 * MiB);
  const paths = ['sda', 'sdb'].map((name) => `[path.${name}]\nuri = disk.img\nwwid = lun0\n`).join('');
  return site.configure(
    `${paths}[volume.data]\ndevice = lun0\nsize = 1G\n${more}`,
    defaults('path_grouping_policy multibus'),
  );
}

async function dropPath(site, name) {
  await site.output('fault', name, 'drop');
  await eventually(async () => (await site.pathStates())[name] === 'failed');
}

test.serial('metrics count requests, path states and savings', async (t) => {
  const site = await stack(t, '[metrics]\nlisten = 0\n').start();
  const address = `http://${/metrics on (\S+)/.exec(site.daemon.stderr)[1]}`;
  const device = await site.open('data');
  for (let i = 0; i < 3; i++) await device.write(i * MiB, Buffer.alloc(MiB, 1));
  await dropPath(site, 'sdb');
  const lines = (await (await fetch(`${address}/metrics`)).text()).split('\n');
  for (const line of [
    'dmstack_device_writes_total{device="data"} 3',
    `dmstack_device_written_bytes_total{device="data"} ${3 * MiB}`,
    `dmstack_volume_logical_used_bytes{volume="data"} ${3 * MiB}`,
    'dmstack_path_up{path="sda",map="lun0"} 1',
    'dmstack_path_up{path="sdb",map="lun0"} 0',
  ])
    t.true(lines.includes(line), line);
  t.is((await fetch(`${address}/other`)).status, 404);
  await site.configure('').client.multipathd('reconfigure');
  await t.throwsAsync(fetch(`${address}/metrics`), { message: /fetch failed/ });
});

test.serial('[full] top shows rates, latency and failed paths, without colour in a pipe', async (t) => {
  const site = await stack(t).start();
  await site.client.create('slow', `0 2048 delay ${site.image('slow.img', MiB)} 0 20`);
  await dropPath(site, 'sdb');
  const device = await site.open('slow');
  let reports;
  const running = Promise.all([site.output('top', '--json'), site.output('top')]).then((both) => (reports = both));
  while (!reports) await readBytes(device, 0, 4096);
  const [json, text] = await running;
  const slow = JSON.parse(json).devices.find(({ name }) => name === 'slow');
  t.true(slow.latencyMs >= 15 && slow.readsPerSecond > 0 && slow.readsPerSecond < 70, JSON.stringify(slow));
  t.regex(text, /sdb +failed/);
  t.false(text.includes('\x1b'));
});

test.serial('[full] doctor exits 0 for a sound stack, and names each fault', async (t) => {
  const site = stack(t);
  const faults = async () => {
    const { status, stdout } = await site.run(['doctor', '--json']);
    const found = JSON.parse(stdout).filter(({ level }) => level === 'fault');
    t.is(status, Number(found.length > 0));
    return found.map(({ text }) => text).join('\n');
  };
  t.regex(await site.output('doctor'), /codecs: .*no daemon listens/s);
  await site.start();
  t.is(await faults(), '');
  await dropPath(site, 'sda');
  chmodSync(site.dir, 0o755);
  site.configure(undefined, defaults('failback imediate'));
  t.regex(await faults(), /multipath.conf:2.*other users can enter.*the path sda has failed/s);
});

test.serial('[full] status, doctor, top, the metrics and systemd tell the same story', async (t) => {
  const site = stack(t, '[metrics]\nlisten = 0\n');
  const heard = [];
  const manager = new DatagramSocket((bytes) => heard.push(bytes.toString())).bind(site.file('notify'));
  t.teardown(() => manager.close());
  await site.start({ env: { ...process.env, NOTIFY_SOCKET: site.file('notify') } });
  await site.client.create('home', '0 8 linear /dev/mapper/data 0');
  const tree = [
    'home (linear): running',
    '`- data (volume): running',
    '   `- lun0 (map): running',
    '      |- sda (path): active',
    '      `- sdb (path): active',
  ];
  t.true((await site.output('status')).startsWith(tree.join('\n')));

  await site.client.suspend('home');
  const text = await site.run(['status']);
  const json = await site.run(['status', '--json']);
  t.deepEqual([text.status, json.status], [1, 1]);
  const { cause, next } = JSON.parse(json.stdout).items.find(({ well }) => !well);
  t.is(next, 'run "dmstack dmsetup resume home"');
  for (const told of [text, await site.run(['doctor']), await site.run(['top', '-d', '0.1'])])
    t.true(told.stdout.includes(cause) && told.stdout.includes(next), told.stdout);
  const metrics = await (await fetch(`http://${/metrics on (\S+)/.exec(site.daemon.stderr)[1]}/metrics`)).text();
  t.regex(metrics, /^dmstack_well 0$.*^dmstack_object_well{kind="device",name="home",state="suspended"} 0$/ms);
  await eventually(() => heard.at(-1) === 'STATUS=Not well: device home (suspended).');
});

test('a flapping path costs a few lines a minute, and the log ends on its present state', (t) => {
  const lines = [];
  const log = new StderrLogger({ write: (line) => lines.push(line.slice(25).trim()), writableLength: 0 });
  for (let i = 0; i < 1000; i++) {
    log.warn(`sda: failed: reason ${i}`);
    log.info('sda: reinstated');
  }
  log.warn('sdb: failed: another');
  log.debug('not at this level');
  log.flush();
  t.deepEqual(lines.slice(10), [
    'warning: sdb: failed: another',
    'warning: sda: failed: reason 999 (the last of 995 such lines that were left out)',
    'sda: reinstated (the last of 995 such lines that were left out)',
  ]);
});

test.serial('a real flapping path does not flood the log', async (t) => {
  const site = await stack(t).start();
  for (let i = 0; i < 40; i++)
    for (const verb of ['fail', 'reinstate']) {
      await site.client.multipathd(`${verb} path sda`);
      await eventually(async () => (await site.pathStates()).sda === (verb === 'fail' ? 'failed' : 'active'));
    }
  const count = (await site.daemon.kill('SIGTERM')).stderr.match(/sda|path 8:0/g).length;
  t.true(count >= 5 && count < 40, site.daemon.stderr);
});

test.serial('[full] the watchdog is fed while a path hangs, and not while the daemon does', async (t) => {
  const site = stack(t);
  const heard = [];
  const manager = new DatagramSocket((bytes) => heard.push(bytes.toString())).bind(site.file('notify'));
  t.teardown(() => manager.close());
  await site.start({ env: { ...process.env, NOTIFY_SOCKET: site.file('notify'), WATCHDOG_USEC: '60000' } });
  for (const path of ['sda', 'sdb']) await site.output('fault', path, 'freeze');
  readBytes(await site.open('lun0'), 0, 512).catch(() => {});
  const before = heard.length;
  await eventually(() => heard.length > before + 5);
  t.deepEqual([...new Set(heard.filter((text) => !text.startsWith('STATUS=')))], ['READY=1', 'WATCHDOG=1']);
  site.daemon.child.kill('SIGSTOP');
  await eventually(() => /^State:\s+T/m.test(readFileSync(`/proc/${site.daemon.pid}/status`, 'utf8')));
  // All that it sent before lies ahead of this.
  await eventually(() => manager.send(Buffer.from('stopped'), site.file('notify')) === 'sent');
  await eventually(() => heard.includes('stopped'));
  heard.length = 0;
  await sleep(200);
  t.deepEqual(heard, []);
});

testWith(
  ['systemd-notify'],
  'with neither the addon nor unix-dgram, systemd still hears from the daemon',
  async (t) => {
    const site = stack(t);
    const heard = [];
    const manager = new DatagramSocket((bytes) => heard.push(bytes.toString())).bind(site.file('notify'));
    t.teardown(() => manager.close());
    const hook = site.file('hook.cjs');
    writeFileSync(
      hook,
      `const { dlopen } = process;
    process.dlopen = (...args) => (/(unix_dgram|dmstack).node$/.test(args[1]) ? require('gone') : dlopen(...args));`,
    );
    const env = { NOTIFY_SOCKET: site.file('notify'), WATCHDOG_USEC: '600000', NODE_OPTIONS: `--require "${hook}"` };
    await site.start({ env: { ...process.env, ...env } });
    await eventually(() => heard.includes('READY=1') && heard.includes('WATCHDOG=1'));
    t.regex((await site.daemon.kill('SIGTERM')).stderr, /there are no events/);
    await eventually(() => heard.includes('STOPPING=1'));
  },
);

const testOnLibrary = optional('unix-dgram') ? test : test.skip;
testOnLibrary('[full] without the addon, unix-dgram carries the events', async (t) => {
  const site = stack(t);
  const heard = [];
  const hook = fileURLToPath(new URL('../../support/no-addon.cjs', import.meta.url));
  await site.start({ env: { ...process.env, NODE_OPTIONS: `--require "${hook}"` } });
  const subscriber = new DatagramSocket((bytes) => heard.push(bytes.toString())).bind(site.file('subscriber'));
  t.teardown(() => subscriber.close());
  t.is(subscriber.send(Buffer.from('subscribe'), site.file('events.dgram')), 'sent');
  await eventually(() => heard.includes('subscribed'));
});

testWith(['nbdinfo'], 'exports can be read-only or hidden, also under a connected client', async (t) => {
  const site = await stack(t).start();
  const device = await site.open('data');
  await device.write(0, Buffer.alloc(4096, 1));
  const paths = '[path.sda]\nuri = disk.img\nwwid = lun0\n[volume.data]\ndevice = lun0\nsize = 1G\n';
  await site
    .configure(`${paths}[nbd]\ndefault_access = hidden\n[export.data]\naccess = read-only\n`)
    .client.multipathd('reconfigure');
  await t.throwsAsync(device.write(0, Buffer.alloc(4096, 2)), { code: 'EPERM' });
  await t.throwsAsync(device.discard(0, 4096), { code: 'EPERM' });
  t.deepEqual(await readBytes(device, 0, 4096), Buffer.alloc(4096, 1));
  const { exports } = JSON.parse((await run('nbdinfo', ['--list', '--json', site.uri('')])).stdout);
  t.deepEqual(
    exports.map((listed) => [listed['export-name'], listed.is_read_only]),
    [['data', true]],
  );
  await t.throwsAsync(site.open('lun0'), { message: /has no export "lun0"/ });
});

test.serial('the service unit runs this installation, in the folder given', async (t) => {
  const { stdout } = await run(process.execPath, [MAIN, '--dir', '/srv/100% $afe', 'setup', 'systemd']);
  t.true(stdout.includes(`ExecStart="${process.execPath}" "${MAIN}" "--dir" "/srv/100%% $$afe" "daemon"\n`));
  t.regex(stdout, /^Type=notify$.*^WatchdogSec=/ms);
});
