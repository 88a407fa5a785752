// An outage is told once, and whoever is connected is named.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { screenOf, withRates } from '../../../dist/control/cli/tools/top/screen.js';
import { StatusLog } from '../../../dist/control/daemon/status-log.js';
import { readActivity } from '../../../dist/control/multipath/multipathd/activity.js';
import { StderrLogger } from '../../../dist/control/system/text/logger.js';
import { statusOf } from '../../../dist/control/system/text/severity.js';
import { drawStatus } from '../../../dist/control/system/text/status-tree.js';
import { statusItem } from '../../../dist/control/system/text/status.js';
import { clientsAmong, describeClients } from '../../../dist/core/runtime/client.js';
import { portalOf } from '../../../dist/core/transports/index.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { SimulatedGateway } from '../../simulation/gateway.js';
import { Rig } from '../../simulation/rig.js';
import { defaults, Site } from '../../support/site.js';
import { eventually } from '../../support/system.js';

const LUNS = [...Array(12).keys()];
const behind = (...portals) => portals.flatMap((portal) => LUNS.map((lun) => `${portal}-${lun}`));
const countLines = (text) => text.trimEnd().split('\n').length;

/** Twelve LUNs behind the portals `a` and `b`. */
async function array(t, ...settings) {
  const rig = new Rig(1, []);
  t.teardown(() => rig.dispose());
  for (const lun of LUNS) {
    const disk = new SimulatedDisk(rig, 2 ** 20);
    for (const portal of 'ab') {
      const name = `${portal}-${lun}`;
      const uri = `nbd://${portal}:10809/${name}`;
      rig.gateways[name] = new SimulatedGateway(rig, disk, uri);
      rig.sections[name] = null;
      rig.moreIni += `[path.${name}]\nuri = ${uri}\nwwid = lun${lun}\n`;
    }
  }
  return rig.start(defaults('polling_interval 1', ...settings));
}

test.serial('twelve LUNs behind two dead portals fit a screen, with the time that queueing has left', async (t) => {
  const rig = await array(t, 'no_path_retry 30');
  for (const lun of LUNS) await rig.clock.run(rig.stack.dm.create(`lv${lun}`, `0 8 linear /dev/mapper/lun${lun} 0`));
  rig.stack.mapper.open('lv3', { id: '::ffff:192.0.2.7' });
  await rig.kill(...behind('a'));
  await rig.clock.advance(5000);
  t.regex(
    drawStatus(rig.stack.status()),
    /^portal a:10809: down since .*\(5 s\), with all its 12 paths\n[^]*^12 maps: degraded: lun0, /m,
  );
  await rig.kill(...behind('b'));
  await rig.clock.advance(10_000);
  const status = rig.stack.status();
  const text = drawStatus(status);
  t.true(countLines(text) <= 24, text);
  t.regex(text, /^12 maps: no path: lun0, .* lun11\n.*requests wait for 2[01] s more, and then fail$/m);
  t.regex(text, /^12 devices: running: .*\n +clients: 192.0.2.7$/m);
  t.regex(text, /^Not well: portal a:10809 \(down\), portal b:10809 \(down\), 12 maps \(no path\)\.$/m);
  t.regex(drawStatus(status, true), /b-11 \(path\): down/);
  t.like(
    status.items.find(({ name }) => name === 'a-0'),
    { state: 'down', portal: 'a:10809', outage: { reason: 'it is dead' } },
  );
  await rig.clock.advance(22_000);
  t.regex(drawStatus(rig.stack.status()), /^12 maps: no path: .*\n.*so requests fail$/m);
});

test.serial('top tells an outage once, and a portal that still serves a path is only partly down', async (t) => {
  const rig = await array(t, 'no_path_retry queue');
  await rig.kill('a-1', 'a-2');
  const partly = drawStatus(rig.stack.status());
  t.regex(partly, /^portal a:10809: partly down .* 2 of its 12 paths: a-1, a-2$[^]*^lun0 \(map\): running$/m);
  await rig.kill(...behind('a', 'b'));
  for (let lun = 0; lun < 12; lun++)
    await rig.clock.run(rig.stack.dm.create(`part${lun}`, `0 8 linear /dev/mapper/lun${lun} 0`));
  const activity = await rig.clock.run(readActivity(rig.stack));
  const screen = screenOf(withRates(activity, activity)).map(({ text }) => text);
  t.true(screen.length <= 22, screen.join('\n'));
  t.regex(screen.join('\n'), /^ +no path is left, so requests wait until one returns/m);
});

test.serial('the log tells an outage and its end in fewer lines than there are paths', async (t) => {
  const rig = await array(t, 'no_path_retry queue');
  let text = '';
  const logger = new StderrLogger({ writableLength: 0, write: (line) => (text += line) });
  for (const level of ['warn', 'info', 'withTopic']) rig.environment.log[level] = (...line) => logger[level](...line);
  new StatusLog(() => rig.stack.status(), rig.environment).start();
  await rig.kill(...behind('a', 'b'));
  await rig.clock.advance(1500);
  logger.flush();
  t.true(countLines(text) < 24, text);
  t.regex(text, /no path is left, so requests wait \(and 10 more like it, for lun/);
  t.regex(text, /portal b:10809: down since/);
  text = '';
  await rig.revive(...behind('a', 'b'));
  await rig.clock.advance(2000);
  logger.flush();
  t.true(countLines(text) < 24, text);
  t.regex(text, /maps: well again: running: lun/);
});

test('a fault of its own is not hidden by an outage, and an array does not list its paths again', (t) => {
  const alert = (state, isWarning) => ({ state, cause: `it is ${state}`, next: 'mend it', isWarning });
  const lost = { portal: 'a', outage: { reason: 'refused', seconds: 1 } };
  const paths = ['a-0', 'a-1', 'b-0', 'b-1'].map((name) => `path:${name}`);
  const status = statusOf([
    statusItem('volume', 'data', alert('damaged'), { on: ['map:m0'] }),
    statusItem('volume', 'sound', 'running', { on: ['map:m1'] }),
    ...[0, 1].map((lun) => statusItem('map', `m${lun}`, alert('degraded', true), { on: [paths[lun], paths[lun + 2]] })),
    ...['a-0', 'a-1'].map((name) => statusItem('path', name, alert('down'), lost)),
    statusItem('path', 'b-0', 'active'),
    statusItem('path', 'b-1', alert('held back', true)),
    statusItem('array', 'san', 'running', { on: paths }),
  ]);
  const text = drawStatus(status);
  t.regex(text, /^volume data: damaged\n +cause: it is damaged$[^]*^b-1 \(path\): held back$/m);
  t.regex(text, /Not well: volume data \(damaged\)\. Needs attention: portal a/);
  t.notRegex(text, /a-0|b-0/);
});

test('a portal is an address and a NIC, without secrets', (t) => {
  const uris = [
    'iscsi://u:secret@Array:3260/iqn.x/1',
    'nvme+tcp://[::1]:4420/nqn.x/1?interface=eth1',
    'nbd+unix:///x?socket=a.sock',
    'a.img',
  ];
  t.deepEqual(uris.map(portalOf), ['array:3260', '[::1]:4420 via eth1', 'a.sock', undefined]);
});

test('a process that has ended does not get the name of the next with its number', (t) => {
  const gone = { id: `${process.pid}@1`, startedAt: 1 };
  const clients = clientsAmong([gone, { id: '0123456789012345@1', connection: gone }, { id: '::1' }]);
  t.deepEqual(clients, [
    { pid: process.pid, connections: 2 },
    { address: '::1', connections: 1 },
  ]);
  t.is(describeClients([{ pid: 7, command: 'a\n\x1b' }]), 'a?? (pid 7)');
});

test.serial('[full] status and each refusal name the process that is connected', async (t) => {
  const site = new Site(t);
  site.image('disk.img', 2 ** 20);
  await site.configure('[path.sda]\nuri = disk.img\nwwid = lun0\n', defaults('verbosity 2')).start();
  await site.client.create('lun0p1', '0 8 linear /dev/mapper/lun0 8', { uuid: 'part1-mpath-lun0' });
  const command = readFileSync('/proc/self/comm', 'utf8').trimEnd();
  const us = `${command} (pid ${process.pid})`;
  const clientsOf = async (name) =>
    JSON.parse(await site.output('status', '--json')).items.find((item) => item.name === name).clients;
  for (const name of ['lun0', 'lun0p1']) {
    const device = await site.open(name);
    t.deepEqual(await clientsOf(name), [{ pid: process.pid, command, connections: 1 }]);
    t.true((await site.output('status')).includes(`clients: ${us}`));
    for (const args of [
      ['dmsetup', 'remove', name],
      ['multipath', '-f', 'lun0'],
    ]) {
      const { stderr } = await site.run(args);
      t.true(stderr.includes(us), stderr);
    }
    await device.close();
    await eventually(async () => (await clientsOf(name)) === undefined);
  }
});
