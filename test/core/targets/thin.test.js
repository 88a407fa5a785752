import test from 'ava';
import { DoubtfulWrite } from '../../../dist/core/runtime/errors.js';
import { createWorld } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { Bench } from '../../support/targets.js';
import { problemsIn } from '../../support/thin.js';

const BLOCK = 65_536;
const filled = (byte, length = BLOCK) => Buffer.alloc(length, byte);

/** Runs `body` with the pool "pool" of so many blocks, and its device 0, "t". */
function poolTest(title, { blocks = 8, features = [], lowWater = 0, metadataBlocks = 128 }, body) {
  test(title, (t) => {
    const bench = new Bench(createWorld(1));
    const metadata = bench.disk(8 * 512);
    const data = bench.disk(128 * 32);
    metadata.size = metadataBlocks * 4096;
    data.bytes.fill(0xee);
    const line = (size = blocks, words = features) =>
      `0 ${128 * size} thin-pool ${metadata.number} ${data.number} 128 ${lowWater} ${words.length} ${words.join(' ')}`;
    const send = (text) => bench.dm.message('pool', text);
    const thin = (name, id, origin = '') => bench.create(name, `0 2097152 thin /dev/mapper/pool ${id} ${origin}`);
    const status = () => bench.status('pool');
    const run = async () => {
      const pool = await bench.create('pool', line());
      await send('create_thin 0');
      const device = await thin('t', 0);
      await body(t, { ...bench, ...bench.world, bench, metadata, data, pool, device, line, send, thin, status });
    };
    return bench.world.clock.run(run());
  });
}

const isPending = (clock, work) => Promise.race([work.then(() => false), clock.sleep(5000).then(() => true)]);

poolTest('a full pool queues until it grows, and raises events', { blocks: 2, lowWater: 1 }, async (t, rig) => {
  const { device, pool, clock, dm, line, status } = rig;
  await device.write(0, filled(1));
  t.is(pool.eventNumber, 0);
  await device.write(BLOCK, filled(2));
  t.is(pool.eventNumber, 1);
  const waiting = device.write(2 * BLOCK, filled(3));
  t.true(await isPending(clock, waiting));
  t.regex(await status(), / 2\/2 - out_of_data_space discard_passdown queue_if_no_space /);
  t.is(pool.eventNumber, 2);
  t.is((await readBytes(device, 0, 512))[0], 1);
  await dm.replace('pool', line(4));
  await waiting;
  t.regex(await status(), / 3\/4 - rw /);
  await t.throwsAsync(dm.replace('pool', line(3)), { code: 'EINVAL', message: /cannot shrink/ });
  t.is((await readBytes(device, 2 * BLOCK, 512))[0], 3);
});

poolTest('a queued write goes on after a discard, and fails after a minute', { blocks: 1 }, async (t, rig) => {
  const { device, clock, status } = rig;
  await device.write(0, filled(1));
  const waiting = device.write(BLOCK, filled(2));
  t.true(await isPending(clock, waiting));
  await device.discard(0, BLOCK);
  await waiting;
  const began = clock.now();
  await t.throwsAsync(device.write(0, filled(3)), { code: 'ENOSPC' });
  t.is(Math.round((clock.now() - began) / 1000), 60);
  t.regex(await status(), /out_of_data_space discard_passdown error_if_no_space/);
});

poolTest('a suspended pool holds its thin devices', {}, async (t, { device, dm, clock, thin }) => {
  await dm.suspend('pool');
  const waiting = device.write(0, filled(1));
  t.true(await isPending(clock, waiting));
  await t.throwsAsync(thin('again', 0), { code: 'EINVAL' });
  await dm.suspend('t');
  await dm.resume('t');
  await dm.resume('pool');
  await waiting;
});

poolTest('an external origin shows through, and is never written', {}, async (t, { bench, send, thin }) => {
  const origin = bench.disk(192);
  origin.bytes.fill(7);
  await send('create_thin 1');
  const device = await thin('clone', 1, origin.number);
  await device.write(BLOCK + 512, filled(1, 512));
  const expected = Buffer.concat([
    filled(7, BLOCK + 512),
    filled(1, 512),
    filled(7, BLOCK / 2 - 1024),
    filled(0, 1.5 * BLOCK),
  ]);
  t.true((await readBytes(device, 0, 3 * BLOCK)).equals(expected));
  t.deepEqual(await device.extents(0, 3 * BLOCK), [
    { length: 2 * BLOCK, hole: false },
    { length: BLOCK, hole: true },
  ]);
  t.true(origin.bytes.every((byte) => byte === 7));
});

for (const [features, rest] of [
  [[], 0],
  [['skip_block_zeroing'], 0xee],
])
  poolTest(`with [${features}] the rest of a new block is ${rest}`, { features }, async (t, { device }) => {
    await device.write(512, filled(1, 512));
    const block = await readBytes(device, 0, BLOCK);
    t.deepEqual([block[0], block[512], block[1024], block.at(-1)], [rest, 1, rest, rest]);
  });

for (const [features, expected] of [
  [[], [[BLOCK, BLOCK]]],
  [['no_discard_passdown'], []],
])
  poolTest(
    `with [${features}] ${expected.length} discard goes down`,
    { features },
    async (t, { device, data, send }) => {
      const discards = [];
      data.onRequest = (kind, ...range) => void (kind === 'discard' && discards.push(range));
      await device.write(0, filled(1));
      await send('create_snap 1 0');
      await device.write(BLOCK, filled(2));
      await device.discard(0, 2 * BLOCK);
      t.deepEqual(discards, []);
      await device.flush();
      t.deepEqual(discards, expected, 'the shared block stays');
    },
  );

poolTest(
  'ignore_discard refuses discards, and stays',
  { features: ['ignore_discard'] },
  async (t, { device, dm, line }) => {
    await t.throwsAsync(device.discard(0, BLOCK), { code: 'ENOTSUP' });
    await t.throwsAsync(dm.replace('pool', line(8, [])), { code: 'EINVAL' });
  },
);

poolTest('a read_only pool changes no metadata', {}, async (t, { device, dm, line, metadata, send, status }) => {
  await device.write(0, filled(1));
  await dm.replace('pool', line(8, ['read_only']));
  const before = Buffer.from(metadata.bytes);
  await device.write(0, filled(2));
  await t.throwsAsync(device.write(BLOCK, filled(2)), { code: 'EIO' });
  await t.throwsAsync(send('create_thin 1'), { code: 'ENOTSUP' });
  await device.discard(0, BLOCK);
  await device.flush();
  t.regex(await status(), / 1\/8 - ro /);
  t.true(metadata.bytes.equals(before));
});

poolTest('a failed commit leaves the last one, read-only and marked', {}, async (t, rig) => {
  const { device, data, dm, line, status, metadata } = rig;
  await device.write(0, filled(1));
  await device.flush();
  await device.write(BLOCK, filled(2));
  data.faults.flush = 1;
  await t.throwsAsync(device.flush(), { code: 'EIO' });
  data.faults.flush = 0;
  await t.throwsAsync(device.flush(), { message: /lost writes/ });
  await dm.replace('pool', line());
  t.regex(await status(), / 1\/8 - ro .* needs_check /);
  t.is((await readBytes(device, 0, 512))[0], 1);
  t.deepEqual(await problemsIn(metadata.bytes), []);
});

poolTest('a pool whose metadata cannot be written fails', {}, async (t, { device, metadata, status, bench }) => {
  metadata.faults.write = 1;
  await device.write(0, filled(1));
  await t.throwsAsync(device.flush(), { code: 'EIO' });
  t.deepEqual([await status(), await bench.status('t')], ['Fail', 'Fail']);
  await t.throwsAsync(readBytes(device, 0, 512), { code: 'EIO' });
});

poolTest('full metadata loses nothing, and can grow', { metadataBlocks: 64 }, async (t, rig) => {
  const { send, status, metadata, dm, line, device } = rig;
  await device.write(0, filled(1));
  let id = 1;
  await t.throwsAsync(
    async () => {
      for (; ; id++) await send(`create_thin ${id}`);
    },
    { code: 'ENOTSUP' },
  );
  t.regex(await status(), / 64\/64 1\/8 - ro \S+ \S+ - /);
  metadata.size = metadata.bytes.length;
  await dm.replace('pool', line());
  await send(`create_thin ${id}`);
  t.regex(await status(), /\/512 1\/8 - rw /);
  t.deepEqual(await problemsIn(metadata.bytes), []);
});

poolTest('a snapshot of a device in use loses no write in flight', {}, async (t, { device, data, send, clock }) => {
  await device.write(0, filled(1));
  await device.flush();
  data.onRequest = (kind, offset) => (kind === 'write' && offset === 0 ? clock.sleep(500) : undefined);
  const slow = device.write(0, filled(2, 512));
  await send('create_snap 1 0');
  await device.write(512, filled(3, 512));
  await slow;
  t.is((await readBytes(device, 0, 512))[0], 2);
});

poolTest('an old write that lands late does not show in the new owner of its block', {}, async (t, context) => {
  const { bench, dm } = context;
  const metadata = bench.disk(8 * 128);
  const data = bench.disk(128);
  await bench.create('map', `0 128 multipath 0 0 1 1 round-robin 0 1 1 ${data.number} 1`);
  await bench.create('small', `0 128 thin-pool ${metadata.number} /dev/mapper/map 128 0`);
  await dm.message('small', 'create_thin 0');
  const device = await bench.create('only', '0 256 thin /dev/mapper/small 0');
  await device.write(0, filled(1));
  data.onRequest = () => Promise.reject(new DoubtfulWrite('timed out', new Promise(() => {})));
  await t.throwsAsync(device.write(0, filled(2)), { message: /no path is left/ });
  data.onRequest = () => {};
  await dm.message('map', `reinstate_path ${data.number}`);
  await device.discard(0, BLOCK);
  await device.flush();
  await device.write(BLOCK, filled(3));
  data.bytes.fill(2, 0, BLOCK);
  t.is((await readBytes(device, BLOCK, 512))[0], 3);
  await device.flush();
  t.is(data.bytes[0], 3);
});

poolTest('bad tables are refused by cause', {}, async (t, { bench, dm, metadata, data, line }) => {
  const other = bench.disk(1024);
  const foreign = bench.disk(1024);
  foreign.bytes.fill(1);
  const create = (table) => bench.create('x', table);
  for (const [attempt, message] of [
    [() => create(`0 128 thin-pool ${metadata.number} ${other.number} 128 0`), /belongs to the pool/],
    [() => create(`0 128 thin-pool ${foreign.number} ${other.number} 128 0`), /something other than/],
    [() => create(`0 128 thin-pool ${other.number} ${foreign.number} 192 0`), /multiple of 128/],
    [() => create(`0 128 thin-pool ${other.number} ${foreign.number} 128 0 1 read_only`), /blank/],
    [() => create(`0 128 thin ${other.number} 0`), /not a thin-pool/],
    [() => dm.replace('pool', `${line()}\n1024 8 zero`), /only line/],
    [() => dm.replace('pool', `0 8 linear ${data.number} 0`), /cannot become/],
    [() => dm.replace('pool', line().replace(' 128 ', ' 256 ')), /block size cannot change/],
  ])
    await t.throwsAsync(attempt, { message });
  t.true(foreign.bytes.every((byte) => byte === 1) && !other.bytes.some(Boolean));
});

poolTest('with skip_block_zeroing, zeros last', { features: ['skip_block_zeroing'] }, async (t, { device }) => {
  t.deepEqual(await device.extents(0, BLOCK), [{ length: BLOCK, hole: false }]);
  await device.writeZeroes(0, BLOCK, true);
  await device.write(512, filled(1, 512));
  t.deepEqual(await readBytes(device, 1024, 512), Buffer.alloc(512));
});

poolTest('a block that its data device may have lost is not mapped', {}, async (t, { device, data, status }) => {
  await data.flush();
  await device.write(0, filled(1));
  await device.flush();
  await device.write(BLOCK, filled(2));
  data.losePower(0);
  data.lossCount++;
  await t.throwsAsync(device.flush(), { code: 'EIO' });
  t.deepEqual([(await readBytes(device, 0, 512))[0], (await readBytes(device, BLOCK, 512))[0]], [1, 0]);
  t.regex(await status(), / 1\/8 - rw /);
});
