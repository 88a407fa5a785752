// What the specification asks of a client, and what servers really do.
import test from 'ava';
import { deferred } from '../../../dist/core/runtime/async.js';
import { systemClock } from '../../../dist/core/runtime/environment.js';
import { endpointFor } from '../../../dist/core/transports/endpoints.js';
import { DISCONNECT, Offers, READ, ScriptedNbd, STATUS, TRIM, WRITE, ZERO } from '../../support/scripted-nbd.js';
import { readBytes } from '../../support/site.js';
import { eventually, MiB, sleep } from '../../support/system.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const NEVER = new Promise(() => {});
const outcome = (work) =>
  work.then(
    () => 'done',
    ({ code }) => code,
  );

async function connect(t, settings = {}, timeoutMs = 20_000) {
  const server = Object.assign(await new ScriptedNbd().start(t), settings);
  const told = [];
  const ending = new AbortController();
  const onLost = (_reason, _silent, departure) => told.push(departure ? 'restart' : 'lost');
  const disk = await endpointFor(server.uri, '/').connect({
    clock: systemClock,
    timeoutMs: () => timeoutMs,
    signal: ending.signal,
    onLost,
  });
  t.teardown(() => {
    ending.abort();
    return disk.close();
  });
  return { server, disk, told };
}

test('each error gets its verdict', async (t) => {
  const codes = {
    1: 'EPERM',
    5: 'EIO',
    12: 'EAGAIN',
    22: 'EINVAL',
    27: 'ENOSPC',
    28: 'ENOSPC',
    75: 'EINVAL',
    95: 'ENOTSUP',
    108: 'ENOTCONN',
    122: 'ENOSPC',
    110: 'EIO',
    999: 'EIO',
  };
  for (const [errno, code] of Object.entries(codes)) {
    const { disk, told } = await connect(t, { script: () => Number(errno) });
    t.deepEqual(
      [await outcome(disk.write(0, Buffer.alloc(512))), told],
      [code, errno === '108' ? ['restart'] : []],
      errno,
    );
  }
});

test('after ESHUTDOWN it waits for its writes, and then says that it is leaving', async (t) => {
  const written = deferred();
  const { server, disk } = await connect(t, { script: ({ command }) => (command === WRITE ? written.promise : 108) });
  const writing = t.throwsAsync(disk.write(0, Buffer.alloc(512)), { code: 'ETIMEDOUT' });
  await outcome(readBytes(disk, 0, 512));
  const { settled } = await writing;
  t.is(await Promise.race([settled, sleep(100, 'in doubt')]), 'in doubt');
  t.is(server.requests.at(-1).command, READ);
  written.resolve();
  await settled;
  await eventually(() => server.requests.at(-1).command === DISCONNECT);
});

test('a write that the server hangs up on stays in doubt for a timeout', async (t) => {
  const { disk } = await connect(t, { script: ({ socket }) => void socket.destroy() }, 1000);
  const { settled } = await t.throwsAsync(disk.write(0, Buffer.alloc(512)), { code: 'ETIMEDOUT' });
  t.is(await Promise.race([settled, sleep(100, 'in doubt')]), 'in doubt');
  await settled;
});

test('a handshake that is refused is ended with an abort, and a refused extension is done without', async (t) => {
  for (const [refusals, code] of [
    [{ 7: 6 }, 'ENODEV'],
    [{ 7: 2 }, 'ENODEV'],
    [{ 8: 7 }, 'ECONNREFUSED'],
  ]) {
    const server = Object.assign(await new ScriptedNbd().start(t), { refusals });
    await t.throwsAsync(
      endpointFor(server.uri, '/').connect({ clock: systemClock, timeoutMs: () => 20_000, onLost() {} }),
      { code },
    );
    await eventually(() => server.options.at(-1) === 2);
  }
  for (const refusals of [{ 8: 1 }, { 10: 2 }]) {
    const { server, disk } = await connect(t, { refusals });
    t.deepEqual([await disk.extents(0, 4096), server.requests], [[{ length: 4096, hole: false }], []]);
  }
});

test('only what the server offers is used, and FUA stands in for a missing flush', async (t) => {
  for (const [flags, expected] of [
    [1, '1/0 1/0'],
    [1 | Offers.FUA | Offers.TRIM | Offers.ZERO, '1/1 6/3 4/1'],
    [1 | Offers.FUA | Offers.FLUSH, '1/0 1/0 3/0'],
  ]) {
    const { server, disk } = await connect(t, { flags });
    await disk.write(0, Buffer.alloc(512));
    await disk.writeZeroes(0, 512, false);
    await disk.discard(0, 512);
    await disk.flush();
    t.is(server.requests.map((request) => `${request.command}/${request.flags}`).join(' '), expected);
  }
});

test('an optional command that fails costs nothing', async (t) => {
  const errors = { [ZERO]: 95, [TRIM]: 22, [STATUS]: 5 };
  const { server, disk, told } = await connect(t, { script: ({ command }) => errors[command] });
  await disk.writeZeroes(512, 512, true);
  t.like(server.requests.at(-1), { command: WRITE, offset: 512, length: 512 });
  await disk.discard(0, 512);
  t.deepEqual([await disk.extents(0, 4096), told], [[{ length: 4096, hole: false }], []]);
});

test("every request keeps to the server's block sizes", async (t) => {
  for (const unit of [4096, 65_536]) {
    const { server, disk } = await connect(t, { size: 2 ** 24 + 512, blockSizes: [unit, unit, 3 * unit + 1] });
    await disk.write(512, Buffer.alloc(MiB));
    await readBytes(disk, 1536, MiB);
    await Promise.all([disk.writeZeroes(512, MiB, true), disk.discard(512, MiB), disk.ping()]);
    t.deepEqual([disk.size, await disk.extents(512, 512)], [2 ** 24, [{ length: 512, hole: false }]]);
    const isWrong = ({ command, offset, length }) =>
      offset % unit || length % unit || (command <= WRITE && length > 3 * unit);
    t.deepEqual(server.requests.filter(isWrong), []);
  }
  for (const minimum of [3000, 2 ** 17])
    await t.throwsAsync(connect(t, { blockSizes: [minimum, minimum, MiB] }), { message: /block size/ });
});

test('an unknown error chunk fails its request, and any other malformed chunk ends the connection', async (t) => {
  for (const [typeAndBody, expected] of [
    ['8fff 00000006 0000001c 0000', ['ENOSPC', []]],
    ['8002 0000000e 00000005 0000 0000000000000000', ['EIO', []]],
    ['8001 00000006 00000000 0000', ['EIO', []]],
    ['8001 00000006 00000005 0009', ['ENOTCONN', ['lost']]],
    ['0fff 00000000', ['ENOTCONN', ['lost']]],
    ['0000 00000000', ['ENOTCONN', ['lost']]],
    ['0002 0000000c 0000000000000200 00000200', ['ENOTCONN', ['lost']]],
    ['0002 0000000c 0000000000000000 00000200', ['done', []]],
  ]) {
    const script = ({ cookie }) =>
      Buffer.concat([hex(`668e33ef 8001 ${typeAndBody.slice(0, 4)}`), cookie, hex(typeAndBody.slice(4))]);
    const { disk, told } = await connect(t, { script });
    t.deepEqual([await outcome(readBytes(disk, 0, 512)), told], expected, typeAndBody);
  }
});

test.serial('a deep queue on a slow server is no silence', async (t) => {
  let turn = Promise.resolve();
  const { disk, told } = await connect(t, { script: () => (turn = turn.then(() => sleep(100))) }, 1000);
  await Promise.all(Array.from({ length: 25 }, () => disk.write(0, Buffer.alloc(512))));
  t.deepEqual(told, []);
});

test.serial('nor is an answer that trickles in', async (t) => {
  const trickle = async ({ socket, cookie, length }) => {
    socket.write(Buffer.concat([hex('67446698 00000000'), cookie]));
    for (let part = 0; part < 32; part++) await sleep(70).then(() => socket.write(Buffer.alloc(length / 32)));
    return NEVER;
  };
  const { disk } = await connect(t, { script: trickle }, 1000);
  t.is(await outcome(readBytes(disk, 0, MiB / 2)), 'done');
});

test.serial('a request that is left behind times out, however many others are answered', async (t) => {
  const { disk, told } = await connect(t, { script: ({ offset }) => offset > 0 && NEVER }, 1000);
  const stuck = outcome(readBytes(disk, 512, 512));
  let answered = 0;
  for (; told.length === 0; await sleep(10)) answered += (await outcome(readBytes(disk, 0, 65_536))) === 'done';
  t.deepEqual([await stuck, answered < 200], ['ENOTCONN', true]);
});

test.serial('a request that the server could not finish in time is split', async (t) => {
  const { server, disk, told } = await connect(t, { script: ({ length }) => sleep((length / MiB) * 10, 0) }, 1000);
  await disk.writeZeroes(0, 200 * MiB, true);
  await disk.write(0, Buffer.alloc(8 * MiB));
  const longest = (wanted) =>
    Math.max(...server.requests.filter(({ command }) => command === wanted).map(({ length }) => length));
  t.deepEqual([told, longest(ZERO) <= 16 * MiB, longest(WRITE)], [[], true, MiB]);
});
