// The NBD server when memory is short, or an export has limits.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Flow } from '../../../dist/core/block/flow.js';
import { Handle } from '../../../dist/core/block/handle.js';
import { createNbdServer } from '../../../dist/core/protocols/nbd/index.js';
import { deferred } from '../../../dist/core/runtime/async.js';
import { systemEnvironment } from '../../../dist/core/runtime/environment.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { FileDevice } from '../../../dist/core/transports/file/file-device.js';
import { deafClient, request, transmit } from '../../support/raw-nbd.js';
import { FLUSH, READ, WRITE } from '../../support/scripted-nbd.js';
import { openNbd, readBytes } from '../../support/site.js';
import { blankImage, eventually, MiB, run, succeed, tempFolder } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

async function serve(t) {
  const folder = tempFolder(t);
  const file = blankImage(folder, 'disk', 64 * MiB);
  const device = await FileDevice.open(file);
  const environment = systemEnvironment({ warn() {}, info() {}, debug() {} });
  const { budget } = environment.memory;
  const flow = new Flow(environment.clock);
  const path = join(folder, 'nbd.sock');
  const state = { device, file, budget, flow, path, opens: 0, uri: `nbd+unix:///d?socket=${path}` };
  const open = () => {
    state.opens++;
    return { device, flow, handle: new Handle(device), close: () => state.opens-- };
  };
  const server = createNbdServer({ names: () => ['d'], open }, environment);
  await server.listen({ path });
  t.teardown(() => server.close().then(() => device.close()));
  return state;
}

/** Somebody else holds all the memory for requests. */
async function serveCrowded(t) {
  const state = await serve(t);
  state.budget.share({ kind: 'requests', least: 0, most: MiB }).use(state.budget.bytes);
  return state;
}

const errnoOf = async (wire) => (await wire.read(16)).readUInt32BE(4);

test('deaf clients keep within the budget, others are served, and all is given back', async (t) => {
  const state = await serve(t);
  const deaf = [];
  for (let count = 0; count < 40; count++) deaf.push(await deafClient(t, state, 'd', count % 2 ? MiB : 8 * MiB));
  const client = await openNbd(t, state.uri);
  const data = randomBytes(5 * MiB);
  await client.write(512, data);
  t.true(data.equals(await readBytes(client, 512, data.length)));
  t.true(state.budget.usage().requests <= state.budget.bytes / 2);
  for (const wire of deaf) wire.destroy();
  await eventually(() => state.opens === 1 && state.budget.usage().requests === 0);
});

test('requests that are larger than the share go in pieces, at any alignment, with simple replies', async (t) => {
  const state = await serveCrowded(t);
  const wire = await transmit(state);
  const data = randomBytes(MiB + 77);
  const lengths = [];
  const write = state.device.write.bind(state.device);
  state.device.write = (offset, bytes) => lengths.push(bytes.length) && write(offset, bytes);
  wire.send(Buffer.concat([request(FLUSH, 0, 0), request(WRITE, 1001, data.length, 1), data]));
  wire.send(Buffer.concat([request(READ, 1001, data.length), request(FLUSH, 0, 0)]));
  t.deepEqual([await errnoOf(wire), await errnoOf(wire), await errnoOf(wire)], [0, 0, 0]);
  t.true(data.equals(await wire.read(data.length)));
  t.is(await errnoOf(wire), 0);
  t.is(Math.max(...lengths), MiB / 8);
});

test('a request in pieces that fails gets its error, and the connection lives', async (t) => {
  const state = await serveCrowded(t);
  const read = state.device.read.bind(state.device);
  state.device.read = (offset, into) =>
    offset === MiB ? Promise.reject(new StackError('EIO', 'a bad sector')) : read(offset, into);
  const wire = await transmit(state);
  wire.send(Buffer.concat([request(WRITE, 63 * MiB, 2 * MiB), Buffer.alloc(2 * MiB, 1), request(READ, 0, 2 * MiB)]));
  wire.send(request(READ, 63 * MiB, 512));
  t.deepEqual([await errnoOf(wire), await errnoOf(wire), await errnoOf(wire)], [28, 5, 0]);
  t.deepEqual(await wire.read(512), Buffer.alloc(512));
  const client = await openNbd(t, state.uri);
  await t.throwsAsync(readBytes(client, MiB / 2, MiB), { code: 'EIO' });
  t.deepEqual(await readBytes(client, 0, 512), Buffer.alloc(512));
});

testWith(['nbdcopy'], 'libnbd takes replies in pieces', async (t) => {
  const state = await serveCrowded(t);
  await state.device.write(12345, randomBytes(9 * MiB));
  await succeed(run('nbdcopy', ['--request-size=4194304', state.uri, `${state.file}.copy`]));
  t.true(readFileSync(state.file).equals(readFileSync(`${state.file}.copy`)));
});

test('a write that waits for a limit is dropped with its client, and one that stays passes when the limit goes', async (t) => {
  const state = await serve(t);
  const { throttle } = state.flow;
  throttle.set({ bandwidth: 4096 });
  const leaving = await transmit(state);
  const staying = await transmit(state);
  // This debt takes minutes to pay.
  staying.send(request(READ, 0, MiB));
  await staying.read(16 + MiB);
  leaving.send(Buffer.concat([request(WRITE, 0, 512), Buffer.alloc(512, 1)]));
  await eventually(() => state.flow.look().waitedMs.limit > 0);
  staying.send(request(READ, 0, 512));
  leaving.destroy();
  await eventually(() => state.opens === 1);
  throttle.set({});
  t.is(await errnoOf(staying), 0);
  t.deepEqual(await staying.read(512), Buffer.alloc(512));
  await eventually(() => state.budget.usage().requests === 0);
});

test.serial('a write whose wait ends just after its client has left is dropped', async (t) => {
  const state = await serve(t);
  const { throttle } = state.flow;
  throttle.set({ bandwidth: 4096 });
  await throttle.take({}, MiB);
  let writes = 0;
  state.device.write = async () => void writes++;
  const leaving = await transmit(state);
  leaving.send(Buffer.concat([request(WRITE, 0, 512), Buffer.alloc(512, 1)]));
  await eventually(() => state.flow.look().waitedMs.limit > 0);
  leaving.destroy();
  throttle.set({});
  await eventually(() => state.opens === 0);
  t.is(writes, 0);
});

test('lists of extents count against the share of their client', async (t) => {
  const state = await serveCrowded(t);
  const { promise, resolve } = deferred();
  let asked = 0;
  state.device.extents = (_offset, length) => ++asked && promise.then(() => [{ length, hole: false }]);
  const client = await openNbd(t, state.uri);
  const lists = Promise.all(Array.from({ length: 8 }, () => client.extents(0, MiB)));
  await eventually(() => asked === 8 || (asked >= 2 && state.flow.look().waitedMs.memory > 0));
  t.is(asked, 2);
  resolve();
  t.is((await lists).length, 8);
});
