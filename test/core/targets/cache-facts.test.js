// Caches and era devices whose tables and disks change around them.
import { factsOf } from '../../../dist/core/block/handle.js';
import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';

const BLOCK = 32_768;
const dirtyBytesOf = (device) => device.live.targets[0].caching().dirtyBytes;
const holds = async (device, bytes, at = 0) => (await readBytes(device, at, bytes.length)).equals(bytes);
const originFactsOf = (device) =>
  factsOf(device.live.segments[0].uses.find(({ use }) => use === 'own').lower.device).known;

/** Each has two dirty blocks. */
async function dirty(kind, { host, random }) {
  const metadata = host.disk(2048);
  const fast = host.disk(2048);
  const origin = host.disk(2048);
  const table = (words = '1 writeback smq 0', devices = [metadata, fast, origin]) => {
    const numbers = devices.map(({ number }) => number);
    return kind === 'cache'
      ? `0 2048 cache ${numbers.join(' ')} 64 ${words}`
      : `0 2048 writecache s ${numbers[2]} ${numbers[1]} 4096 0`;
  };
  const device = await host.create('c', table());
  const bytes = random.bytes(2 * BLOCK);
  await device.write(0, bytes);
  await device.flush();
  return { device, table, bytes, metadata, fast, origin, linear: `0 2048 linear ${origin.number} 0` };
}

async function clean(world) {
  const cache = await dirty('cache', world);
  await world.clock.sleep(5000);
  return cache;
}

for (const kind of ['cache', 'writecache']) {
  simulated(`a ${kind} writes its blocks back before a table without it goes live`, async (t, world) => {
    const { device, bytes, linear, origin } = await dirty(kind, world);
    origin.isFull = true;
    await t.throwsAsync(world.dm.replace('c', linear), { code: 'EBUSY' });
    origin.isFull = false;
    t.true(await holds(device, bytes));
    await world.dm.replace('c', linear);
    t.true(await holds(device, bytes));
  });

  simulated(`a ${kind} is given up only if its fast device is dead, and clients hear of that`, async (t, world) => {
    const { device, linear, fast } = await dirty(kind, world);
    fast.condition = 'away';
    await t.throwsAsync(world.dm.replace('c', linear), { code: 'EBUSY' });
    fast.condition = 'dead';
    await world.dm.replace('c', linear);
    t.true(device.lossCount > 0);
  });

  simulated(`a blank ${kind} does not take the place of a dirty one`, async (t, world) => {
    const { device, table, bytes, origin } = await dirty(kind, world);
    const others = [world.host.disk(2048), world.host.disk(2048), origin];
    await t.throwsAsync(world.dm.replace('c', table(undefined, others)), { code: 'EBUSY' });
    t.true(await holds(device, bytes));
  });

  simulated(`a ${kind} whose devices are swapped is refused before it writes`, async (t, world) => {
    const { table, metadata, fast, origin } = await dirty(kind, world);
    await world.dm.remove('c');
    const before = [fast, origin].map(({ bytes }) => Buffer.from(bytes));
    await t.throwsAsync(world.dm.create('c', table(undefined, [metadata, origin, fast])), { code: 'EINVAL' });
    t.true(fast.bytes.equals(before[0]) && origin.bytes.equals(before[1]));
  });

  simulated(`an older copy of a ${kind} is refused, also on another disk`, async (t, world) => {
    const { device, table, metadata, fast, origin } = await dirty(kind, world);
    const copies = [metadata, fast].map(({ bytes }) =>
      Object.assign(world.host.disk(2048), { bytes: Buffer.from(bytes) }),
    );
    await device.write(0, world.random.bytes(BLOCK));
    await world.dm.remove('c');
    await t.throwsAsync(world.dm.create('c', table(undefined, [...copies, origin])), { message: /older copy/ });
  });

  simulated(`the origin of a ${kind} is stale for as long as it lacks a write`, async (t, world) => {
    const { device, bytes, table } = await dirty(kind, world);
    t.true(originFactsOf(device).isStale);
    if (kind === 'writecache') await world.dm.message('c', 'flush');
    await world.clock.sleep(5000);
    t.falsy(originFactsOf(device).isStale);
    await device.write(0, bytes);
    t.true(originFactsOf(device).isStale);
    await world.dm.replace('c', table('1 writethrough smq 2 migration_threshold 0'));
    t.true(originFactsOf(device).isStale);
  });

  simulated(`a ${kind} writes through while the state folder takes nothing`, async (t, world) => {
    const { device, origin } = await dirty(kind, world);
    if (kind === 'writecache') await world.dm.message('c', 'flush');
    await world.clock.sleep(5000);
    world.host.mapper.contract.facts.write = () => Promise.reject(new Error('no space'));
    const bytes = world.random.bytes(BLOCK);
    await device.write(0, bytes);
    await device.flush();
    t.true(await holds(origin, bytes));
  });
}

simulated('a dead cache says Fail only once it is accepted, and can then be taken away', async (t, world) => {
  const { device, table, linear, fast } = await dirty('cache', world);
  await world.dm.replace('c', table('1 writeback cleaner 0'));
  fast.condition = 'dead';
  await t.throwsAsync(world.dm.replace('c', linear), { code: 'EBUSY' });
  t.not(await world.host.status('c'), 'Fail');
  await device.live.targets[0].accept();
  t.is(await world.host.status('c'), 'Fail');
  await world.dm.replace('c', linear);
});

for (const kind of ['cache', 'writecache'])
  simulated(`a read-only ${kind} is cleaned when it is asked to`, async (t, world) => {
    const { device, table, bytes, origin } = await dirty(kind, world);
    await world.dm.replace('c', table('1 writeback cleaner 0'), { readOnly: true });
    t.true(device.readOnly);
    if (kind === 'writecache') await world.dm.message('c', 'cleaner');
    await world.clock.sleep(5000);
    t.is(dirtyBytesOf(device), 0);
    t.true(await holds(origin, bytes));
  });

simulated('a reload that is refused leaves the cache running', async (t, world) => {
  const { device, table, bytes } = await dirty('cache', world);
  await t.throwsAsync(world.dm.replace('c', table('1 passthrough smq 0')), { code: 'EBUSY' });
  t.false(device.suspended);
  t.true(await holds(device, bytes));
});

simulated('a reload that cannot be recorded leaves the cache running', async (t, world) => {
  const { device, table, bytes } = await dirty('cache', world);
  const { persistence } = world.host.mapper;
  const { record } = persistence;
  persistence.record = (...args) => (args[1].live ? Promise.reject(new Error('no space')) : record(...args));
  await t.throwsAsync(world.dm.replace('c', table('1 writeback cleaner 0')), { message: /no space/ });
  await device.write(BLOCK, bytes);
  persistence.record = record;
  await world.dm.resume('c');
  t.true(await holds(device, bytes, BLOCK));
});

simulated('no write makes a block dirty under the policy cleaner', async (t, world) => {
  const { device, table, bytes } = await clean(world);
  await world.dm.replace('c', table('1 writeback cleaner 0'));
  await device.write(0, bytes);
  t.is(dirtyBytesOf(device), 0);
});

simulated('clean blocks are dropped once the origin was written without the cache', async (t, world) => {
  const { device, table, origin, linear } = await clean(world);
  const bytes = world.random.bytes(512);
  await world.dm.replace('c', linear);
  const { handle, close } = world.host.mapper.open('c');
  await handle.write(512, bytes);
  await close?.();
  await world.dm.replace('c', table());
  t.true(await holds(device, bytes, 512));

  await world.clock.sleep(100);
  await world.dm.remove('c');
  origin.bytes.set(bytes, 1024);
  t.true(await holds(await world.host.create('c', table()), bytes, 1024));
});

simulated('an older copy of the fast device is refused', async (t, world) => {
  const { device, table, fast } = await dirty('cache', world);
  const older = Buffer.from(fast.bytes);
  await device.write(8 * BLOCK, world.random.bytes(BLOCK));
  await world.dm.remove('c');
  fast.bytes = older;
  await t.throwsAsync(world.dm.create('c', table()), { message: /does not hold the dirty blocks/ });
});

simulated(
  'a fast device that is replaced under a cache is not read until its dirty blocks are given up',
  async (t, world) => {
    const { device, fast, origin } = await dirty('cache', world);
    const [target] = device.live.targets;
    await factsOf(device.live.segments[0].uses[1].lower.device).onBlank();
    fast.bytes.fill(9);
    await t.throwsAsync(readBytes(device, 0, 512), { message: /does not hold the dirty blocks/ });
    await world.clock.sleep(2000);
    t.is(target.healthAlert().state, 'refused');
    await target.accept();
    t.true(await holds(device, origin.bytes.subarray(0, 512)));
  },
);

async function changedBytes(device, era) {
  const stretches = await device.live.targets[0].history.since(era, 0, device.size);
  return stretches.reduce((sum, { length, isChanged }) => sum + (isChanged ? length : 0), 0);
}

const GAPS = {
  'nothing has happened': async () => {},
  'its metadata was zeroed': ({ metadata }) => metadata.bytes.fill(0),
  'another host wrote to the origin': ({ origin }) => origin.bytes.fill(1, 0, 512),
  async 'the origin was written here, and the metadata zeroed'({ host, origin, metadata }) {
    await host.create('plain', `0 2048 linear ${origin.number} 0`);
    await host.mapper.open('plain').handle.write(4096, Buffer.alloc(512, 1));
    metadata.bytes.fill(0);
  },
  async 'the origin was written here'({ host, origin }) {
    await host.create('plain', `0 2048 linear ${origin.number} 0`);
    await host.mapper.open('plain').handle.write(4096, Buffer.alloc(512, 1));
  },
};

for (const [what, happen] of Object.entries(GAPS))
  simulated(`eras go on, and leave no write out, after ${what}`, async (t, { host, dm }) => {
    const metadata = host.disk(2048);
    const origin = host.disk(2048);
    const table = `0 2048 era ${metadata.number} ${origin.number} 8`;
    await host.create('e', table);
    await dm.message('e', 'checkpoint');
    await dm.remove('e');
    await happen({ host, metadata, origin });
    const device = await host.create('e', table);
    t.is(device.live.targets[0].history.era, 3);
    t.is(await changedBytes(device, 2), what.startsWith('nothing') ? 0 : device.size);
  });

simulated('blocks that an era device has left out for a while count as written', async (t, { host, dm }) => {
  const devices = `${host.disk(2048).number} ${host.disk(2048).number}`;
  const device = await host.create('e', `0 2048 era ${devices} 8`);
  for (const sectors of [1024, 2048]) await dm.replace('e', `0 ${sectors} era ${devices} 8`);
  t.is(await changedBytes(device, 1), device.size / 2);
});
