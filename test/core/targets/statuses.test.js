// A status tells the truth, or that it does not know.
import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';

const BLOCK = 32_768;
const dirtyIn = (status) => Number(status.split(' ')[10]);

async function dirtyCache(host, random) {
  const metadata = host.disk(2048);
  const fast = host.disk(512);
  const origin = host.disk(2048);
  const table = (policy) =>
    `0 2048 cache ${metadata.number} ${fast.number} ${origin.number} 64 1 writeback ${policy} 2 migration_threshold 64`;
  const device = await host.create('c', table('smq'));
  await device.write(0, random.bytes(2 * BLOCK));
  await device.flush();
  return { device, table, metadata, fast };
}

async function dirtyWritecache(host, random) {
  const origin = host.disk(2048);
  const fast = host.disk(512);
  const table = `0 2048 writecache s ${origin.number} ${fast.number} 4096 0`;
  const device = await host.create('w', table);
  await device.write(0, random.bytes(BLOCK));
  await device.flush();
  return { table, origin, fast };
}

simulated('a cache that is not open counts every block as dirty', async (t, { host, dm, random, until }) => {
  const { table, fast } = await dirtyCache(host, random);
  await dm.replace('c', table('cleaner'));
  await dm.suspend('c');
  fast.condition = 'away';
  await dm.resume('c');
  const status = await host.status('c');
  t.is(dirtyIn(status), 8);
  t.regex(status, / ro - $/);
  t.notRegex(status, /Fail|Error/, 'at these words LVM skips the write-back');
  fast.condition = undefined;
  await dm.resume('c');
  await until('c', / 0 1 writeback .* rw - $/);
});

simulated('a cache is read-only while it cannot commit', async (t, { host, random, until }) => {
  const { device, metadata } = await dirtyCache(host, random);
  metadata.condition = 'dead';
  await device.write(8 * BLOCK, random.bytes(BLOCK));
  await t.throwsAsync(device.flush(), { message: /the disk is dead/ });
  t.regex(await host.status('c'), / ro - $/);
  t.is(dirtyIn(await host.status('c')), 3);
  metadata.condition = undefined;
  await until('c', / rw - $/);
});

simulated('a suspended cache counts the blocks that its twin makes dirty', async (t, { host, dm, random }) => {
  const { table } = await dirtyCache(host, random);
  await dm.suspend('c');
  const twin = await host.create('twin', table('smq'));
  await twin.write(8 * BLOCK, random.bytes(BLOCK));
  t.is(dirtyIn(await host.status('c')), 3);
});

simulated('a writecache shows an error after a suspend that left blocks', async (t, { host, dm, random }) => {
  const { origin } = await dirtyWritecache(host, random);
  await dm.message('w', 'flush_on_suspend');
  origin.isFull = true;
  await dm.suspend('w');
  t.regex(await host.status('w'), /^-28 63 55 /);
  t.is(host.mapper.named('w').live.targets[0].healthAlert().state, 'stalled');
  origin.isFull = false;
  await dm.resume('w');
  await dm.suspend('w');
  t.regex(await host.status('w'), /^0 63 63 /);
});

simulated('a writecache that is to be flushed gives way only once it is empty', async (t, { host, dm, random }) => {
  const { origin } = await dirtyWritecache(host, random);
  const bytes = await readBytes(host.mapper.named('w'), 0, BLOCK);
  const linear = `0 2048 linear ${origin.number} 0`;
  await dm.message('w', 'flush_on_suspend');
  origin.isFull = true;
  await dm.suspend('w');
  await t.throwsAsync(dm.replace('w', linear), { code: 'EBUSY' });
  origin.isFull = false;
  await dm.replace('w', linear);
  t.true((await readBytes(host.mapper.named('w'), 0, BLOCK)).equals(bytes));
});

simulated('a writecache shows an error if it was suspended before the message', async (t, { host, dm, random }) => {
  await dirtyWritecache(host, random);
  await dm.suspend('w');
  await dm.message('w', 'flush_on_suspend');
  t.regex(await host.status('w'), /^-16 63 55 /);
});

simulated('a writecache that is not open has an error and no free block', async (t, { host, dm, random, until }) => {
  const { fast } = await dirtyWritecache(host, random);
  await dm.suspend('w');
  fast.condition = 'away';
  await dm.resume('w');
  t.regex(await host.status('w'), /^-5 64 0 /);
  fast.condition = undefined;
  await until('w', /^0 63 55 /);
});

simulated('an era device names no era while its metadata fails', async (t, { host, dm, random, until }) => {
  const metadata = host.disk(2048);
  const origin = host.disk(2048);
  const device = await host.create('e', `0 2048 era ${metadata.number} ${origin.number} 8`);
  metadata.condition = 'dead';
  await t.throwsAsync(device.write(0, random.bytes(512)), { message: /the disk is dead/ });
  t.is(await host.status('e'), 'Error');
  metadata.condition = undefined;
  await until('e', / 1 -$/);
  await dm.suspend('e');
  metadata.condition = 'away';
  await dm.resume('e');
  t.is(await host.status('e'), 'Error');
});

simulated('a pool shows no transaction id that it could not commit', async (t, { host, dm }) => {
  const metadata = host.disk(1024);
  const data = host.disk(1024);
  await host.create('pool', `0 1024 thin-pool ${metadata.number} ${data.number} 128 0`);
  metadata.condition = 'away';
  await t.throwsAsync(dm.message('pool', 'set_transaction_id 0 1'), { message: /the pool cannot commit/ });
  t.regex(await host.status('pool'), /^0 .* ro /);
  metadata.condition = undefined;
  await dm.message('pool', 'set_transaction_id 0 1');
  t.regex(await host.status('pool'), /^1 .* rw /);
});

simulated('log-writes is in trouble once it logs no more', async (t, { host }) => {
  const data = host.disk(64);
  const log = host.disk(64);
  const device = await host.create('l', `0 64 log-writes ${data.number} ${log.number}`);
  log.condition = 'dead';
  await device.flush();
  t.regex(device.live.targets[0].healthAlert().cause, /no longer logged/);
});

async function raid1Of(host, until) {
  const metas = [host.disk(64), host.disk(64)];
  const legs = [host.disk(2048), host.disk(2048)];
  const members = legs.map((leg, i) => `${metas[i].number} ${leg.number}`).join(' ');
  const device = await host.create('r', `0 2048 raid raid1 3 0 region_size 128 2 ${members}`);
  await until('r', / AA 2048\/2048 /);
  return { device, metas, legs };
}

for (const part of ['metas', 'legs'])
  simulated(`an array is not in sync while all of its ${part} fail`, async (t, { host, random, until }) => {
    const array = await raid1Of(host, until);
    for (const disk of array[part]) disk.condition = 'away';
    await t.throwsAsync(array.device.write(0, random.bytes(512)), { message: /no path is left/ });
    t.regex(await host.status('r'), / aa 2047\/2048 /);
    t.is(array.device.live.targets[0].healthAlert().state, 'stalled');
    for (const disk of array[part]) disk.condition = undefined;
    await until('r', / AA 2048\/2048 /);
    await readBytes(array.device, 0, 512);
  });

async function mirrorOf(host, until) {
  const log = host.disk(64);
  const legs = [host.disk(2048), host.disk(2048)];
  const device = await host.create(
    'm',
    `0 2048 mirror disk 2 ${log.number} 128 2 ${legs[0].number} 0 ${legs[1].number} 0`,
  );
  await until('m', / 16\/16 /);
  return { device, legs };
}

simulated('a mirror that cannot be opened again has no region in sync', async (t, { host, dm, until }) => {
  const { legs } = await mirrorOf(host, until);
  await dm.suspend('m');
  for (const leg of legs) leg.condition = 'away';
  await dm.resume('m');
  t.regex(await host.status('m'), / 0\/16 /);
});

simulated('a mirror is not in sync once a leg has lost writes', async (t, { host, random, until }) => {
  const { device, legs } = await mirrorOf(host, until);
  await device.write(0, random.bytes(512));
  legs[1].loseCache();
  legs[1].condition = 'away';
  await device.flush();
  t.regex(await host.status('m'), / 15\/16 1 AF /);
});

simulated("a thin device's status waits for a slow commit", async (t, { host, dm, clock }) => {
  const data = host.disk(2048);
  await host.create('pool', `0 2048 thin-pool ${host.disk(8192).number} ${data.number} 128 0`);
  await dm.message('pool', 'create_thin 0');
  const device = await host.create('t', '0 1024 thin /dev/mapper/pool 0');
  t.is(await host.status('t'), '0 -');
  await device.write(0, Buffer.alloc(65_536, 1));
  data.gate = () => clock.sleep(3000);
  const flushing = device.flush();
  await clock.sleep(100);
  t.is(await host.status('t'), '128 127');
  await flushing;
});
