import { ImageDisk } from '../../../dist/core/formats/zoned/index.js';
import { proveOneWriter, simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';
import { formatImage } from '../../support/targets.js';

const BLOCK = 32_768;
const cachingOf = (device) => device.live.targets[0].caching();

async function cacheOf(host, slots, blocks, rest = '1 writeback smq 0') {
  const metadata = host.disk(2048);
  const fast = host.disk(64 * slots);
  const origin = host.disk(64 * blocks);
  const table = (words = rest, length = blocks) =>
    `0 ${64 * length} cache ${metadata.number} ${fast.number} ${origin.number} 64 ${words}`;
  return { device: await host.create('c', table()), table, metadata, fast, origin };
}

async function readEach(device, first, count, piece = BLOCK) {
  for (let at = first * BLOCK; at < (first + count) * BLOCK; at += piece) await readBytes(device, at, piece);
}

async function missesIn(device, work) {
  const { readMisses } = cachingOf(device);
  await work();
  return cachingOf(device).readMisses - readMisses;
}

simulated('scans leave the working set in the cache, also after a restart', async (t, { host, dm }) => {
  const { device, table } = await cacheOf(host, 128, 2048);
  for (let round = 0; round < 6; round++) await readEach(device, 0, 100);
  await dm.replace('c', table());
  for (const piece of [4096, BLOCK, 4096]) await readEach(device, 512, 1536, piece);
  t.is(await missesIn(device, () => readEach(device, 0, 100)), 0);
});

simulated('a cache says that it passes no discards to an origin that takes none', async (t, { host }) => {
  const [metadata, fast, poolMetadata, data] = [2048, 512, 2048, 2048].map((sectors) => host.disk(sectors).number);
  await host.create('pool', `0 2048 thin-pool ${poolMetadata} ${data} 128 0 1 ignore_discard`);
  await host.dm.message('pool', 'create_thin 0');
  await host.create('thin', '0 1024 thin /dev/mapper/pool 0');
  await host.create('c', `0 1024 cache ${metadata} ${fast} /dev/mapper/thin 64 1 writethrough smq 0`);
  t.regex(await host.status('c'), / 2 writethrough no_discard_passdown /);
});

for (const block of [512, 4096]) {
  simulated(`a discard frees a writecache's blocks of ${block} bytes, with no flush`, async (t, { host }) => {
    const [origin, fast] = [2048, 2048].map((sectors) => host.disk(sectors).number);
    const device = await host.create('w', `0 2048 writecache s ${origin} ${fast} ${block} 0`);
    const used = async () => {
      const [, slots, free] = (await host.status('w')).split(' ');
      return slots - free;
    };
    const model = Buffer.alloc(8 * block, 1);
    await device.write(0, model);
    t.is(await used(), 8);
    await device.discard(block, 3 * block);
    t.is(await used(), 5);
    t.deepEqual(await readBytes(device, 0, model.length), model.fill(0, block, 4 * block));
  });
}

simulated('a new working set takes the place of the old', async (t, { host }) => {
  const { device } = await cacheOf(host, 128, 2048);
  for (let round = 0; round < 8; round++) await readEach(device, 0, 128);
  for (let round = 0; round < 18; round++) await readEach(device, 1000, 100);
  const misses = await missesIn(device, () => readEach(device, 1000, 100));
  t.true(misses <= 10, `${misses} misses`);
});

simulated(
  'a cache writes back when it is idle, but not with a threshold of 0',
  async (t, { host, dm, clock, random }) => {
    const { device, origin } = await cacheOf(host, 8, 32);
    const bytes = random.bytes(2 * BLOCK);
    await device.write(0, bytes);
    await dm.message('c', 'migration_threshold 0');
    await clock.sleep(10_000);
    t.is(cachingOf(device).dirtyBytes, 2 * BLOCK);
    await dm.message('c', 'migration_threshold 2048');
    await clock.sleep(10_000);
    t.is(cachingOf(device).dirtyBytes, 0);
    t.true(origin.bytes.subarray(0, bytes.length).equals(bytes));
  },
);

simulated('a cache grows, and drops no dirty block to shrink or to pass through', async (t, { host, dm, random }) => {
  const { device, table, fast } = await cacheOf(host, 8, 32, '1 writeback smq 0');
  const bytes = random.bytes(8 * BLOCK);
  await device.write(24 * BLOCK, bytes);
  await dm.message('c', 'migration_threshold 0');
  await dm.remove('c');
  const whole = fast.size;
  await t.throwsAsync(dm.create('c', table('1 passthrough smq 0')), { code: 'EBUSY' });
  await t.throwsAsync(dm.create('c', table(undefined, 16)), { message: /shorter.*dirty/ });
  fast.size = whole / 2;
  await t.throwsAsync(dm.create('c', table()), { message: /shrunk.*dirty/ });
  Object.assign(fast, { size: 2 * whole, bytes: Buffer.concat([fast.bytes], 2 * whole) });
  t.true((await readBytes(await host.create('c', table()), 24 * BLOCK, bytes.length)).equals(bytes));
  t.regex(await host.status('c'), / 8\/16 /);
});

simulated('a fast device that lacks the dirty blocks is refused', async (t, { host, dm, random }) => {
  const { device, table, fast } = await cacheOf(host, 8, 32);
  const bytes = random.bytes(2 * BLOCK);
  await device.write(0, bytes);
  await dm.remove('c');
  const right = fast.bytes;
  for (fast.bytes of [Buffer.alloc(fast.size), random.bytes(fast.size)])
    await t.throwsAsync(dm.create('c', table()), { message: /does not hold the dirty blocks/ });
  fast.bytes = right;
  t.true((await readBytes(await host.create('c', table()), 0, bytes.length)).equals(bytes));
});

simulated(
  'while the fast device is away, clean blocks come from the origin and dirty ones fail',
  async (t, { host, clock, random }) => {
    const { device, fast, origin } = await cacheOf(host, 8, 32);
    origin.bytes.fill(7);
    await readEach(device, 0, 1);
    await clock.sleep(100);
    await device.write(BLOCK, random.bytes(BLOCK));
    t.is(cachingOf(device).usedBytes, 2 * BLOCK);
    fast.condition = 'away';
    t.is((await readBytes(device, 0, 512))[0], 7);
    await t.throwsAsync(readBytes(device, BLOCK, 512), { code: 'EIO' });
  },
);

simulated(
  'a cache that was only read is replaced without a loss, though its fast device is dead',
  async (t, { host, dm }) => {
    const { device, fast, metadata, origin } = await cacheOf(host, 8, 32, '1 writethrough smq 0');
    await readEach(device, 0, 4);
    fast.condition = metadata.condition = 'dead';
    await dm.replace('c', `0 2048 linear ${origin.number} 0`);
    t.is(device.lossCount, 0);
  },
);

simulated('a writecache writes back between its watermarks, and by age', async (t, { host, dm, clock, random }) => {
  const origin = host.disk(8192);
  const fast = host.disk(808);
  const table = (options) => `0 8192 writecache s ${origin.number} ${fast.number} 4096 ${options}`;
  const device = await host.create('w', table('4 high_watermark 60 low_watermark 20'));
  const usedAfter = async (milliseconds) => {
    await clock.sleep(milliseconds);
    return cachingOf(device).usedBytes / 4096;
  };
  await device.write(0, random.bytes(59 * 4096));
  t.is(await usedAfter(60_000), 59);
  await device.write(2 ** 20, random.bytes(4096));
  t.is(await usedAfter(5000), 20);
  await dm.replace('w', table('2 max_age 10000'));
  t.deepEqual([await usedAfter(5000), await usedAfter(5000)], [20, 0]);
});

simulated('the mode for persistent memory is refused by name', async (t, { host, dm }) => {
  const table = `0 64 writecache p ${host.disk(64).number} ${host.disk(64).number} 4096 0`;
  await t.throwsAsync(dm.create('w', table), { message: /persistent memory, is not implemented/ });
});

simulated(
  'era tells exactly what changed, on a device that grows and whose array has many pages',
  async (t, { host, dm, clock, random }) => {
    const metadata = host.disk(4096);
    const origin = host.disk(8 * 40_000);
    const table = (blocks) => `0 ${8 * blocks} era ${metadata.number} ${origin.number} 8`;
    const device = await host.create('e', table(3000));
    const eras = Array(40_000).fill(0);
    const history = () => device.live.targets[0].history;
    for (let round = 0; round < 8; round++) {
      for (let i = 0; i < 30; i++) {
        const block = random.below(device.size / 4096 - 2);
        await device.write(block * 4096 + 3584, random.bytes(1024));
        eras.fill(history().era, block, block + 2);
      }
      if (round === 3) await dm.replace('e', table(40_000));
      else await dm.message('e', round === 1 ? 'take_metadata_snap' : 'checkpoint');
      await clock.sleep(random.pick([0, 1000]));
    }
    for (const since of [1, 4, 8, 9]) {
      const stretches = await history().since(since, 0, device.size);
      const changed = stretches.flatMap(({ length, isChanged }) => Array(length / 4096).fill(isChanged));
      t.true(eras.every((era, block) => changed[block] === era >= since));
    }
  },
);

simulated('metadata that is in use is shared with the same line, and refused to any other', async (t, { host }) => {
  const zones = host.disk(2048);
  const tables = [
    `0 64 cache ${host.disk(512).number} ${host.disk(64).number} ${host.disk(64).number} 64 0 smq 0`,
    `0 64 writecache s ${host.disk(64).number} ${host.disk(64).number} 4096 0`,
    `0 64 era ${host.disk(512).number} ${host.disk(64).number} 8`,
    `0 ${await formatImage(zones, 6)} zoned ${zones.number}`,
  ];
  for (const [i, table] of tables.entries()) {
    await proveOneWriter(t, host, `t${i}`, table);
  }
});

simulated('a zoned image takes writes only at a write pointer', async (t, { host }) => {
  const disk = host.disk(2048);
  await formatImage(disk, 6);
  const image = await ImageDisk.find(disk);
  const block = Buffer.alloc(4096, 1);
  await image.report();
  await image.write(3 * 65_536 + 8192, block);
  await t.throwsAsync(image.write(6 * 65_536 + 4096, block), { message: /write pointer/ });
  await image.write(6 * 65_536, block);
  await t.throwsAsync(image.write(6 * 65_536, block), { message: /write pointer/ });
  await image.flush();
  t.is((await (await ImageDisk.find(disk)).report())[6].written, 4096);
  await image.reset(6);
  await image.write(6 * 65_536, block);
});

simulated(
  'a full zoned device takes random writes, and reclaims when it is told to',
  async (t, { host, dm, random, until }) => {
    const disk = host.disk(128 * 32 + 16);
    await formatImage(disk, 10, 2);
    const device = await host.create('z', `0 8 zoned ${disk.number}`);
    t.is(await host.status('z'), '32 zones 0/0 cache 4/4 random 20/20 sequential');
    const model = random.bytes(device.size);
    await device.write(0, model);
    const lane = async (base) => {
      for (let left = 100; left > 0; left--) {
        const at = 4096 * (4 * random.below(model.length / 16_384) + base);
        await device.write(at, model.fill(random.bytes(4096), at, at + 4096).subarray(at, at + 4096));
      }
    };
    await Promise.all([0, 1, 2, 3].map(lane));
    t.true((await readBytes(device, 0, model.length)).equals(model));
    await device.discard(0, 8 * 65_536);
    await device.flush();
    await dm.message('z', 'reclaim');
    await until('z', / 4\/4 random 4\/20 /);
    t.true((await readBytes(device, 0, model.length)).equals(model.fill(0, 0, 8 * 65_536)));
  },
);
