// A client written byte by byte from the specification, for what real clients never send.
import test from 'ava';
import fc from 'fast-check';
import net from 'node:net';
import { join } from 'node:path';
import { Handle } from '../../../dist/core/block/handle.js';
import { deferred } from '../../../dist/core/runtime/async.js';
import { systemEnvironment } from '../../../dist/core/runtime/environment.js';
import { createNbdServer } from '../../../dist/core/protocols/nbd/server/server.js';
import { FileDevice } from '../../../dist/core/transports/file/file-device.js';
import { localMapper } from '../../support/mapper.js';
import { be, greet, hex, option, request, transmit } from '../../support/raw-nbd.js';
import { openNbd, readBytes } from '../../support/site.js';
import { blankImage, eventually, MiB, sleep, tempFolder } from '../../support/system.js';

async function serve(t) {
  const folder = tempFolder(t);
  const device = await FileDevice.open(blankImage(folder, 'disk', 64 * MiB));
  const state = { device, opens: 0, path: join(folder, 'nbd.sock') };
  const exports = {
    names: () => ['d'],
    open: (name) => {
      if (name !== 'd') return undefined;
      state.opens++;
      return { device, handle: new Handle(device), close: () => state.opens-- };
    },
  };
  const server = createNbdServer(exports, systemEnvironment({ warn() {}, info() {}, debug() {} }));
  await server.listen({ path: state.path });
  t.teardown(() => server.close().then(() => device.close()));
  return state;
}

test('the old export-name option and simple replies work', async (t) => {
  const wire = await greet(await serve(t), 1);
  wire.send(option(1, Buffer.from('d')));
  t.deepEqual(await wire.read(134), Buffer.concat([be(64 * MiB, 8), hex('016d'), Buffer.alloc(124)]));
  wire.send(Buffer.concat([request(1, 512, 512, 1), Buffer.alloc(512, 9)]));
  t.deepEqual(await wire.read(16), hex('67446698 00000000 fedcba9876543210'));
  wire.send(request(0, 512, 512));
  t.deepEqual((await wire.read(528)).subarray(16), Buffer.alloc(512, 9));
});

test('a bad option gets an error, and the client may go on', async (t) => {
  const wire = await greet(await serve(t));
  for (const [number, data, reply] of [
    [99, '', '80000001'],
    [3, '00', '80000003'],
    [7, '00000001 78 0000', '80000006'],
    [7, 'ffffffff', '80000003'],
    [10, '00000001 64 00000000', '80000003'],
    [2, '', '00000001'],
  ]) {
    wire.send(option(number, hex(data)));
    const header = await wire.read(20);
    t.is(header.toString('hex', 12, 16), reply);
    await wire.read(header.readUInt32BE(16));
  }
});

test('a request that is wrong gets its errno, and the connection lives', async (t) => {
  const wire = await transmit(await serve(t));
  const cases = [
    [request(0, 64 * MiB, 512), 22],
    [request(6, 64 * MiB, 512), 28],
    [request(0, 2n ** 64n - 512n, 1024), 22],
    [request(0, 64 * MiB - 511, 512), 22],
    [request(0, 0, 512, 0x40), 22],
    [request(77, 0, 0), 22],
    [request(7, 0, 512), 22],
    [request(3, 0, 0), 0],
  ];
  for (const [bytes, errno] of cases) {
    wire.send(bytes);
    t.is((await wire.read(16)).readUInt32BE(4), errno);
  }
});

test('a malformed or oversized request ends that connection only', async (t) => {
  const state = await serve(t);
  const healthy = await openNbd(t, `nbd+unix:///d?socket=${state.path}`);
  for (const bytes of [Buffer.alloc(28), request(1, 0, 32 * MiB + 512), request(0, 0, 2 ** 32 - 512)]) {
    const wire = await transmit(state);
    wire.send(bytes);
    await t.throwsAsync(wire.read(1), { code: 'ECONNRESET' });
  }
  await healthy.write(0, Buffer.alloc(33 * MiB, 3));
  t.true((await readBytes(healthy, 0, 33 * MiB)).equals(Buffer.alloc(33 * MiB, 3)));
  t.is(state.opens, 1);
});

test('a client that outruns the device is held back', async (t) => {
  const state = await serve(t);
  const gate = deferred();
  let started = 0;
  state.device.read = () => {
    started++;
    return gate.promise;
  };
  const wire = await transmit(state);
  for (let i = 0; i < 2000; i++) wire.send(request(0, 0, 512));
  await eventually(() => started >= 256);
  await sleep(100);
  t.is(started, 256);
  gate.resolve();
  await wire.read(2000 * 528);
  t.is(started, 2000);
});

test('no handshake crashes the server, hangs it or leaks an export', async (t) => {
  const state = await serve(t);
  const data = fc.oneof(
    fc.uint8Array({ maxLength: 24 }),
    fc.constantFrom('00000001 64 0000', '00000001 64 ffffffff', '64').map(hex),
  );
  const piece = fc.oneof(
    fc.tuple(fc.nat(12), data).map(([number, bytes]) => option(number, Buffer.from(bytes))),
    fc.uint8Array({ maxLength: 30 }),
    fc.constant(option(3, hex('')).fill(255, 12)),
  );
  const survives = async (pieces) => {
    const wire = await greet(state);
    wire.send(Buffer.concat(pieces));
    wire.end();
  };
  await fc.assert(fc.asyncProperty(fc.array(piece, { minLength: 1, maxLength: 5 }), survives), {
    seed: 1,
    numRuns: 1000,
  });
  await transmit(state);
  await eventually(() => state.opens === 1);
  t.true(process.memoryUsage().arrayBuffers < 1024 * MiB);
});

test('requests before a disconnect are carried out and answered, also to a client that has stopped sending', async (t) => {
  for (const count of [4, 600]) {
    const state = await serve(t);
    const held = deferred();
    const write = state.device.write.bind(state.device);
    state.device.write = (...args) => held.promise.then(() => write(...args));
    const writes = Array.from({ length: count }, (_, i) => [request(1, 512 * i, 512, 1), Buffer.alloc(512, 7)]);
    const socket = net.connect({ path: state.path, allowHalfOpen: true });
    socket.end(Buffer.concat([be(3, 4), option(1, Buffer.from('d')), ...writes.flat(), request(2, 0, 0)]));
    const answers = socket.toArray();
    await sleep(400);
    held.resolve();
    t.is(Buffer.concat(await answers).length, 18 + 10 + 16 * count);
    t.is((await readBytes(state.device, 512 * (count - 1), 512))[0], 7);
    await eventually(() => state.opens === 0);
  }
});

test('the flags, options and contexts are those that the specification asks of a server', async (t) => {
  const state = await serve(t);
  const wire = await greet(state);
  const ask = async (number, ...fields) => {
    wire.send(option(number, Buffer.concat(fields)));
    for (const replies = []; ;) {
      const header = await wire.read(20);
      const type = header.readUInt32BE(12);
      const body = await wire.read(header.readUInt32BE(16));
      if (type === 1 || type > 2 ** 31) return [...replies, (type % 2 ** 31) + (type > 1 ? 100 : 0)];
      replies.push(body.toString(type === 4 ? 'latin1' : 'hex', type === 4 ? 4 : 0));
    }
  };
  const counted = (text) => Buffer.concat([be(text.length, 4), Buffer.from(text)]);
  const contexts = (number, ...queries) => ask(number, counted('d'), be(queries.length, 4), ...queries.map(counted));
  const exportFlags = async () => (await ask(6, counted('d'), be(1, 2), be(77, 2)))[0].slice(-4);
  t.deepEqual(
    [await ask(5), await ask(3, be(0, 1)), await ask(8, be(0, 1)), await contexts(10, 'base:allocation')],
    [[102], [103], [103], [103]],
  );
  t.is(await exportFlags(), '016d');
  t.deepEqual(await ask(8), [1]);
  t.is(await exportFlags(), '01ed');
  for (const queries of [[], ['base:'], ['x-other:a', 'base:allocation']])
    t.deepEqual(await contexts(9, ...queries), ['base:allocation', 1]);
  for (const queries of [[], ['base:'], ['base:other']]) t.deepEqual(await contexts(10, ...queries), [1]);
  await ask(7, counted('d'), be(0, 2));
  for (const wrong of [request(7, 0, 512), request(0, 0, 512, 0x80), request(6, 0, 512, 16)]) {
    wire.send(wrong);
    const header = await wire.read(20);
    t.is(
      header.toString('hex', 0, 8) + (await wire.read(header.readUInt32BE(16))).toString('hex', 0, 4),
      '668e33ef0001800100000016',
    );
  }
  wire.destroy();
});

test('changes to parts of one sector all land, whoever sends them', async (t) => {
  const state = await serve(t);
  const wires = await Promise.all([transmit(state), transmit(state)]);
  const expected = Buffer.alloc(1100);
  for (let i = 0; i < 100; i++) {
    expected.fill(i + 1, 11 * i, 11 * i + 11);
    wires[i % 2].send(Buffer.concat([request(1, 11 * i, 11), Buffer.alloc(11, i + 1)]));
  }
  await Promise.all(wires.map((wire) => wire.read(50 * 16)));
  wires[0].send(request(6, 500, 30));
  await wires[0].read(16);
  wires[1].send(request(0, 3, 1097));
  t.deepEqual((await wires[1].read(16 + 1097)).subarray(16), expected.fill(0, 500, 530).subarray(3));
});

test('a request that a stop cuts short gets no error, so that its client sends it again', async (t) => {
  const { mapper, dm } = localMapper();
  const path = join(tempFolder(t), 'nbd.sock');
  const open = (name) => ({ ...mapper.open(name), isStopping: () => mapper.contract.isStopping });
  const server = createNbdServer({ open }, mapper.environment);
  await server.listen({ path });
  t.teardown(() => server.close().then(() => mapper.close()));
  await dm.create('zeros', '0 8 zero');
  await dm.create('d', '0 8 multipath 1 queue_if_no_path 0 1 1 round-robin 0 1 1 /dev/mapper/zeros 1');
  await dm.message('d', 'fail_path /dev/mapper/zeros');
  const { counts } = mapper.named('d').traffic;
  const wire = await transmit({ path });
  wire.send(Buffer.concat([request(1, 0, 512), Buffer.alloc(512)]));
  await eventually(() => counts.queue === 1);
  mapper.stopWaiting();
  await eventually(() => counts.queue === 0);
  await server.close();
  await t.throwsAsync(wire.read(1));
});

test('a write to a device that was closed under its client fails with EIO, not ENOSPC', async (t) => {
  const state = await serve(t);
  const wire = await transmit(state);
  Object.defineProperty(state.device, 'size', { value: 0 });
  wire.send(request(6, 0, 512));
  const reply = await wire.read(16);
  t.is(reply.readUInt32BE(4), 5);
});
