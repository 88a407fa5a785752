// What targets take of the daemon's memory and time.
import { Admission } from '../../../dist/core/block/admission.js';
import { Mutex } from '../../../dist/core/runtime/async.js';
import { MemoryBudget } from '../../../dist/core/runtime/memory.js';
import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';
import { formatImage } from '../../support/targets.js';

const KiB = 1024;
const MiB = 1024 * KiB;

function withBudget(host) {
  const budget = new MemoryBudget();
  host.world.environment.memory = budget.account;
  host.boot();
  return budget;
}

/** Each makes the device `t`, and resolves with the least that its tables must count for. */
const TABLES = {
  async cache(host, [metadata, fast, origin]) {
    await host.create('t', `0 8192 cache ${metadata} ${fast} ${origin} 64 1 writeback smq 0`);
    return 128 * 42;
  },
  async writecache(host, [origin, fast]) {
    await host.create('t', `0 8192 writecache s ${origin} ${fast} 512 0`);
    return 7900 * 45;
  },
  async era(host, [metadata, origin]) {
    await host.create('t', `0 8192 era ${metadata} ${origin} 8`);
    return 1024 / 8 + 1024 * 5;
  },
  async 'thin-pool'(host, [metadata, data]) {
    await host.create('t', `0 8192 thin-pool ${metadata} ${data} 128 0 0`);
    return 1024 * 5;
  },
  async snapshot(host, [origin, store]) {
    const device = await host.create('t', `0 8192 snapshot ${origin} ${store} P 8`);
    await device.write(0, Buffer.alloc(MiB));
    return 256 * 80;
  },
  async mirror(host, [one, other]) {
    await host.create('t', `0 8192 mirror core 2 8 nosync 2 ${one} 0 ${other} 0`);
    return (6 * 1024) / 8;
  },
  async switch(host, [one, other]) {
    await host.create('t', `0 8192 switch 2 8 0 ${one} 0 ${other} 0`);
    await host.dm.message('t', 'set_region_mappings 0:1');
    return 8 * KiB;
  },
  async statistics(host, [disk]) {
    await host.create('t', `0 8192 linear ${disk} 0`);
    await host.dm.message('t', '@stats_create - /1024');
    return 1024 * 100;
  },
};

for (const [name, create] of Object.entries(TABLES))
  simulated(`the tables of ${name} count in the budget once, until it is removed`, async (t, { host }) => {
    const budget = withBudget(host);
    const least = await create(
      host,
      [0, 1, 2].map(() => host.disk(8192).number),
    );
    const { tables } = budget.usage();
    t.true(tables >= least && tables < 2 * least, `${tables}`);
    await host.dm.suspend('t');
    await host.dm.resume('t');
    t.is(budget.usage().tables, tables);
    await host.dm.remove('t');
    t.like(budget.usage(), { tables: 0, caches: 0 });
  });

/** Each makes a device whose cache grows past 1 MiB when `fill` runs. */
const CACHES = {
  async integrity(host) {
    const disk = host.disk(49_152);
    const device = await host.create('t', `0 40960 integrity ${disk.number} 0 32 D 2 internal_hash:sha256 recalculate`);
    return { device, fill: () => device.write(0, Buffer.alloc(device.size, 1)), least: MiB / 4 };
  },
  async zoned(host) {
    const disk = host.disk(128 * 400);
    await formatImage(disk, 80, 2);
    const device = await host.create('t', `0 8 zoned ${disk.number}`);
    return { device, fill: () => device.write(0, Buffer.alloc(device.size, 1)), least: MiB };
  },
};

for (const [name, create] of Object.entries(CACHES))
  simulated(`[full] the cache of ${name} shrinks when memory is short`, async (t, { host, clock }) => {
    const budget = withBudget(host);
    const { device, fill, least } = await create(host);
    await fill();
    await device.flush();
    t.true(budget.usage().caches > MiB, `${budget.usage().caches}`);
    budget.resize(MiB / 4);
    await clock.sleep(1);
    t.true(budget.usage().caches <= least, `${budget.usage().caches}`);
    t.true((await readBytes(device, 0, device.size)).every((byte) => byte === 1));
    await host.dm.remove('t');
    t.like(budget.usage(), { tables: 0, caches: 0 });
  });

simulated("integrity's journal keeps fewer writes when memory is short, and refuses none", async (t, { host }) => {
  const budget = withBudget(host);
  const device = await host.create(
    't',
    `0 8192 integrity ${host.disk(32_768).number} 0 4 J 2 internal_hash:crc32c journal_sectors:16384`,
  );
  const mostHeld = async () => {
    let most = 0;
    for (let at = 0; at < 3 * MiB; at += 64 * KiB) {
      await device.write(at, Buffer.alloc(64 * KiB, 1));
      most = Math.max(most, device.live.targets[0].live.journalled.share.used);
    }
    await host.dm.suspend('t').then(() => host.dm.resume('t'));
    return most;
  };
  t.true((await mostHeld()) >= 3 * MiB);
  budget.resize(MiB / 4);
  t.true((await mostHeld()) <= 2.25 * MiB);
});

const CLIENT_MS = 0.25;
const COPY_MS = 4;

/** Random writes that leave so many separate things to copy. */
async function scatter(device, count, bytes, step = 2 * bytes) {
  await Promise.all(Array.from({ length: count }, (_, i) => device.write(i * step, Buffer.alloc(bytes, 1))));
  await device.flush();
}

/** Each prepares work that writes to the `disk`. `begin` starts it, and the status of `t` matches `done` at its end. */
const WORK = {
  async 'a merge'(host) {
    const [disk, store] = [16_384, 16_384].map((sectors) => host.disk(sectors));
    const line = (type) => `0 16384 ${type} ${disk.number} ${store.number} P 8`;
    await scatter(await host.create('s', line('snapshot')), 1000, 4 * KiB);
    await host.dm.remove('s');
    return { disk, begin: () => host.create('t', line('snapshot-merge')), done: /^16\/\d+ 16$/ };
  },
  async "a cache's cleaner"(host) {
    const [metadata, fast, disk] = [2048, 32_768, 65_536].map((sectors) => host.disk(sectors));
    const line = (policy) =>
      `0 65536 cache ${metadata.number} ${fast.number} ${disk.number} 64 1 writeback ${policy} 0`;
    await scatter(await host.create('t', line('smq')), 480, 32 * KiB);
    return { disk, begin: () => host.dm.replace('t', line('cleaner')), done: / 0 \d writeback/ };
  },
  async "a writecache's cleaner"(host) {
    const [disk, fast] = [16_384, 32_768].map((sectors) => host.disk(sectors));
    await scatter(await host.create('t', `0 16384 writecache s ${disk.number} ${fast.number} 4096 0`), 1000, 4 * KiB);
    return { disk, begin: () => host.dm.message('t', 'cleaner'), done: /^0 (\d+) \1 / };
  },
  async 'the reclaim of zones'(host) {
    const disk = host.disk(128 * 200);
    await formatImage(disk, 70, 2);
    await scatter(await host.create('t', `0 8 zoned ${disk.number}`), 40, 4 * KiB, 68 * KiB);
    return { disk, begin: () => host.dm.message('t', 'reclaim'), done: / (\d+)\/\1 random/ };
  },
};

for (const [name, prepare] of Object.entries(WORK))
  simulated(`[full] ${name} and a client of the same disk take turns`, async (t, { host, clock }) => {
    const { disk, begin, done } = await prepare(host);
    const arm = new Mutex();
    let copiedMs = 0;
    disk.onRequest = (kind) =>
      kind === 'write' && arm.run(() => clock.sleep(COPY_MS).then(() => (copiedMs += COPY_MS)));
    await begin();
    const began = clock.now();
    const admission = new Admission(host.world.environment);
    let reads = 0;
    while (reads % 16 > 0 || !done.test(await host.status('t'))) {
      const ticket = { kind: 'read', bytes: 4 * KiB };
      await admission.admit(ticket);
      await arm.run(() => clock.sleep(CLIENT_MS));
      admission.finish(ticket);
      reads++;
    }
    const spanMs = clock.now() - began;
    const shares = [reads * CLIENT_MS, copiedMs].map((milliseconds) => milliseconds / spanMs);
    t.log(`${shares}`, spanMs);
    t.true(shares[0] >= 0.25 && shares[1] >= 0.4, `${shares}`);
  });
