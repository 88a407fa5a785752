import test from 'ava';
import { once } from 'node:events';
import net from 'node:net';
import { MetricsServer } from '../../dist/control/daemon/metrics.js';
import { DatagramSocket } from '../../dist/control/system/host/datagram.js';
import { DeviceMapper } from '../../dist/control/ioctl/client/client.js';
import { decodeFrame, encodeFrame } from '../../dist/control/ioctl/codec/frame.js';
import { subscribeToUevents, UeventServer } from '../../dist/control/ioctl/uevents.js';
import { systemClock } from '../../dist/core/runtime/environment.js';
import { createNbdServer } from '../../dist/core/protocols/nbd/server/server.js';
import { FramedSocket } from '../../dist/core/protocols/wire/framed-socket.js';
import { StackError } from '../../dist/core/runtime/errors.js';
import { localMapper } from '../support/mapper.js';
import { option } from '../support/raw-nbd.js';
import { Site } from '../support/site.js';
import { eventually, sleep } from '../support/system.js';

const u32 = (value) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');

function dial(t, address) {
  const wire = FramedSocket.connect(address);
  t.teardown(() => wire.destroy());
  return wire;
}

test.serial('[full] a socket takes 2,048 clients, and more once some have left', async (t) => {
  const site = await new Site(t).start();
  await site.client.create('d', '0 8 zero');
  const greeted = async () => {
    const wire = dial(t, { path: site.file('nbd.sock') });
    // One that stays in its handshake is dropped after a while.
    wire.send(Buffer.concat([u32(3), option(1, Buffer.from('d'))]));
    return wire.read(18).then(
      () => wire,
      () => undefined,
    );
  };
  const first = await greeted();
  for (let i = 1; i < 2048; i++) t.truthy(await greeted());
  t.is(await greeted(), undefined);
  await eventually(() => site.daemon.stderr.includes('2048 connections are open'));
  first.destroy();
  await eventually(greeted);
});

test.serial('the metrics take 64 clients', async (t) => {
  const server = new MetricsServer({});
  const address = await server.listen({ host: '127.0.0.1', port: 0 });
  t.teardown(() => server.close());
  const sockets = [];
  for (let i = 0; i <= 64; i++) await once((sockets[i] = net.connect(address).resume()), 'connect');
  await eventually(() => sockets[64].closed);
  t.is(sockets.filter((socket) => socket.closed).length, 1);
});

test.serial('an oversized NBD option or multipathd request is refused before it is read', async (t) => {
  const site = await new Site(t).start();
  const nbd = dial(t, { path: site.file('nbd.sock') });
  await nbd.read(18);
  const go = (length) => Buffer.concat([Buffer.from('IHAVEOPT'), u32(7), u32(length)]);
  nbd.send(Buffer.concat([u32(3), go(4 + 4097 + 2), u32(4097), Buffer.alloc(4097, 'x'), Buffer.alloc(2)]));
  t.regex(String(await nbd.read((await nbd.read(20)).readUInt32BE(16))), /4096 bytes/);
  nbd.send(go(64 * 1024 + 1));
  await t.throwsAsync(nbd.read(1), { instanceOf: StackError });
  const multipathd = dial(t, { path: site.file('multipathd.sock') });
  multipathd.send(Buffer.from(new BigUint64Array([8193n]).buffer));
  await t.throwsAsync(multipathd.read(1), { instanceOf: StackError });
  t.deepEqual(await site.client.list(), []);
});

test.serial('1,024 datagram requests may wait', async (t) => {
  const site = await new Site(t).start();
  await site.client.create('d', '0 8 zero');
  const answers = [];
  const socket = new DatagramSocket((bytes) => answers.push(decodeFrame(bytes.subarray(0, 20), bytes.subarray(20))));
  socket.bind(site.file('me'));
  t.teardown(() => socket.close());
  const wait = await new Promise((exchange) => {
    void new DeviceMapper({ exchange: (frame) => new Promise(() => exchange(encodeFrame(frame))) }).wait('d', 0);
  });
  for (let i = 0; i <= 1024; i++) while (socket.send(wait, site.file('control.dgram')) === 'full') await sleep(1);
  await eventually(() => answers.length > 0);
  t.like(answers, [{ errno: 11, text: '1024 requests are waiting, which is the limit' }]);
});

test.serial('[full] there may be 64 subscribers', async (t) => {
  const site = await new Site(t).start();
  const subscribe = () => subscribeToUevents(site.file('events.dgram'), () => {});
  for (let i = 0; i < 64; i++) t.teardown(await subscribe());
  await t.throwsAsync(subscribe(), { message: /allows 64/ });
});

test.serial('[full] a subscriber that is 4,096 events behind loses the oldest', async (t) => {
  const path = new Site(t).file('events');
  const { mapper } = localMapper();
  const server = new UeventServer(path, mapper);
  server.socket.listen(path);
  t.teardown(() => server.close());
  const seen = [];
  t.teardown(await subscribeToUevents(path, ({ SEQNUM }) => seen.push(Number(SEQNUM))));
  for (let minor = 0; minor < 6000; minor++) mapper.create(`d${minor}`, '', minor);
  await eventually(() => seen.at(-1) === 6000);
  t.is(seen.at(-4096), 6000 - 4095);
  t.true(seen.length < 6000);
});

test.serial('a client has 30 seconds for the NBD handshake', async (t) => {
  const timers = [];
  const clock = {
    ...systemClock,
    after: (ms, fire) => {
      timers.push({ ms, fire });
      return { cancel() {} };
    },
  };
  const server = createNbdServer({}, { clock, log: { warn() {}, info() {}, debug() {} } });
  t.teardown(() => server.close());
  const wire = dial(t, await server.listen({ host: '127.0.0.1', port: 0 }));
  await wire.read(18);
  t.is(timers[0].ms, 30_000);
  timers[0].fire();
  await t.throwsAsync(wire.read(1), { code: 'ECONNRESET' });
});
