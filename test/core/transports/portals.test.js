import net from 'node:net';
import test from 'ava';
import { readStackIni } from '../../../dist/control/system/site/config-files.js';
import { hasAddon } from '../../../dist/core/runtime/native.js';
import { nameOfRoute, portalFor, routesTo, uriOfDisk } from '../../../dist/core/transports/index.js';
import { openNbd } from '../../support/site.js';
import { ScriptedArray } from '../../support/scripted-target.js';
import { Life } from '../../support/life.js';
import { eventually } from '../../support/system.js';

function routes(portals, ...hosts) {
  const ports = hosts.map((host) => ({ target: 't', host, port: 3260 }));
  return routesTo(new Map(portals.map((text) => [portalFor(text, '/'), ports]))).map(nameOfRoute);
}

test('a port that is a portal is reached only through its own NIC, and any other through each', (t) => {
  t.deepEqual(routes(['a?interface=eth0', 'b?interface=eth1'], 'a', 'b', 'c'), [
    'iscsi://a:3260/t?interface=eth0',
    'iscsi://b:3260/t?interface=eth1',
    'iscsi://c:3260/t?interface=eth0',
    'iscsi://c:3260/t?interface=eth1',
  ]);
  t.is(routes(['a?interface=eth0', 'a?interface=eth1'], 'a').length, 2);
  t.is(routes(['a', 'b'], 'a', 'b', 'c').length, 3);
});

test("a disk's URI has its portal's credentials and parameters", (t) => {
  const portal = portalFor('ISCSI://me:s%40cret@[::1]:3261?secrets=/a@b', '/');
  const port = { target: 'iqn.a:b/c', host: 'fd00::2', port: 860 };
  t.is(uriOfDisk({ portal, port }, 7), 'iscsi://me:s%40cret@[fd00::2]:860/iqn.a:b%2Fc/7?secrets=/a@b');
});

test("a portal may have iscsiadm's group before its parameters", (t) => {
  t.like(portalFor('a:3261,1?source=127.0.0.5', '/'), { host: 'a', port: 3261, binding: 'source=127.0.0.5' });
});

test('a mistake in an array is refused with its cause, and without its secret', (t) => {
  for (const [portals, cause] of [
    ['', /has no value/],
    ['a,b', /put spaces between portals/],
    ['a a:3260', /a portal of \[array.san\] already/],
    ['::1', /IPv6 address in brackets/],
    ['a:99999', /a port up to 65535/],
    ['nbd://a', /not a portal/],
    ['nvme+rdma://a', /only TCP/],
    ['me:hunter2@a/iqn.x/1', /a portal names no disk/],
    ['a?target_password=hunter2&sorce=::1', /"sorce" is not supported/],
    ['a?source=eth0', /not an IP address.*interface=NAME/],
    ['nvme+tcp://a?interface=', /not the name of a network interface/],
    [Array.from({ length: 65 }, (_, i) => `h${i}`).join(' '), /up to 64 addresses/],
  ]) {
    const said = JSON.stringify(readStackIni('s.ini', Buffer.from(`[array.san]\nportals = ${portals}\n`)).diagnostics);
    t.regex(said.replaceAll('\\"', '"'), cause);
    t.notRegex(said, /hunter2/);
  }
  const { stack, diagnostics } = readStackIni('s.ini', Buffer.from('[ARRAY.san]\r\nPortals = a:3260,1,\tb \r\n'));
  t.deepEqual([stack.arrays[0].portals, diagnostics], [['a:3260,1', 'b'], []]);
});

test('each kind of TCP URI connects from its source and through its interface', async (t) => {
  const sources = [];
  const server = net.createServer((socket) => {
    sources.push(socket.remoteAddress);
    socket.destroy();
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  t.teardown(() => void server.close());
  const at = `localhost:${server.address().port}`;
  for (const uri of [`nbd://${at}/x`, `iscsi://${at}/iqn.x/1`, `nvme+tcp://${at}/nqn.x/1`]) {
    const refuses = (query, message) => t.throwsAsync(openNbd(t, `${uri}?${query}`), { message });
    await refuses('source=127.0.0.9', /closed|reset/i);
    t.deepEqual(sources.splice(0), ['127.0.0.9']);
    await refuses('source=192.0.2.1', /this host has no address 192.0.2.1/);
    await refuses(
      'interface=nosuch0',
      hasAddon ? /this host has no network interface nosuch0/ : /needs the native addon/,
    );
    t.deepEqual(sources, []);
    if (!hasAddon) continue;
    await refuses('interface=lo&source=127.0.0.8', /closed|reset/i);
    t.deepEqual(sources.splice(0), ['127.0.0.8']);
  }
});

test('a LUN that never says what it is keeps no other from its map, and a notice brings a new one', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.luns = ['00000000', '00010000'];
  array.script = ([opcode], _port, { lun }) => opcode === 0x12 && lun === '00000000' && [4, 0x44, 0];
  const site = new Life(t);
  await site.configure(`[array.san]\nportals = ${new URL(array.uris[0]).host}\n`, '').start();
  t.deepEqual(Object.keys(await site.pathStates()), ['sdxa']);
  t.regex((await site.run(['rescan'])).stderr, /LUN 0 of .*hardware fault/);
  array.luns.push('00020000');
  for (const connection of array.connections) connection.event(0, { sense: [6, 0x3f, 0x0e] });
  await eventually(async () => (await site.pathStates()).sdxb === 'active');
});

test('a path keeps its SCSI address when others leave stack.ini, and through a restart', async (t) => {
  const array = await new ScriptedArray().start(t);
  const site = new Life(t);
  const file = (name, wwid) => `[path.${name}]\nuri = ${site.image(name, 2 ** 20)}\nwwid = ${wwid}\n`;
  const [first, second] = array.sections().split(/(?=\[path)/);
  const last = second + file('sdd', 'other');
  await site.configure(first + file('sdc', 'one') + last, '').start();
  const addresses = () => site.client.multipathd('show paths raw format "%d %i"');
  await site.configure(last).client.multipathd('reconfigure');
  t.is(await addresses(), 'sdb 1:0:0:0\nsdd 0:0:0:1\n');
  await site.restart();
  t.is(await addresses(), 'sdb 1:0:0:0\nsdd 0:0:0:1\n');
});
