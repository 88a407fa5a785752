// Long work on far disks, in virtual time. Each limit is a few times what it takes, and far below one round trip for each item.
import { createHash } from 'node:crypto';
import test from 'ava';
import { ExtentProbe } from '../../dist/core/block/extents.js';
import { checkCache } from '../../dist/core/formats/cache/index.js';
import { checkEras } from '../../dist/core/formats/era/index.js';
import { readLog } from '../../dist/core/formats/log-writes/format.js';
import { BlockManager } from '../../dist/core/formats/persistent-data/index.js';
import { exclusiveBlocks, PoolContents, ThinCheck, ThinMetadata } from '../../dist/core/formats/thin/index.js';
import { StackError } from '../../dist/core/runtime/errors.js';
import { stretches } from '../../dist/core/runtime/walk.js';
import { Scrub } from '../../dist/core/volume/repair/scrub.js';
import { Host } from '../simulation/targets/host.js';
import { createWorld } from '../simulation/world.js';
import { readBytes } from '../support/site.js';
import { check, MiB, openVolume } from '../support/volume.js';

const KiB = 1024;
const ROUND_TRIP_MS = 5;
const STEADY = { next: () => 0, chance: () => false };

function farTest(title, body) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const host = new Host(world);
    const { clock } = world;
    const rig = {
      world,
      host,
      disk: (bytes) => Object.assign(host.disk(bytes / 512), { random: STEADY, distanceMs: ROUND_TRIP_MS }),
      /** A disk of any size that keeps nothing. */
      void: (bytes) => Object.assign(rig.disk(512), { size: bytes, read: async (_, into) => void into.fill(0) }),
      async within(roundTrips, what, work) {
        const began = clock.now();
        const result = await work();
        const taken = Math.round((clock.now() - began) / ROUND_TRIP_MS);
        t.true(taken <= roundTrips, `${what} took ${taken} round trips`);
        return result;
      },
      async until(name, pattern) {
        while (!pattern.test(await host.status(name))) await clock.sleep(ROUND_TRIP_MS);
      },
    };
    return clock.run(body(t, rig));
  });
}

async function extentsOf(device) {
  const extents = [];
  for (let at = 0; at < device.size;)
    for (const extent of await device.extents(at, device.size - at)) at += extents[extents.push(extent) - 1].length;
  return extents;
}

farTest('a volume is checked, scrubbed and discarded many leaves at a time', async (t, { world, disk, within }) => {
  const below = disk(96 * MiB);
  const options = { compression: 'off' };
  let volume = await openVolume(world, below, options);
  await volume.write(0, world.random.bytes(32 * MiB));
  await volume.close();
  t.like(await within(60, 'the check', () => check(world, below)), { problemCount: 0, blocksVerified: 8192 });
  volume = await openVolume(world, below, options);
  const scrub = new Scrub(volume.state, below, world.clock);
  await within(50, 'the scrub', () => scrub.done);
  t.like(scrub.status(), { error: null, problemCount: 0, blocksVerified: 8192 });
  await volume.close();
  volume = await openVolume(world, below, { ...options, indexWindow: 0 });
  await within(15, 'the discard', () => volume.discard(0, 32 * MiB));
  t.is(volume.state.maps.liveChunks, 0);
  await volume.close();
});

farTest(
  'small chunks are copied out, found again and merged together',
  async (t, { world, host, disk, within, until }) => {
    const origin = disk(16 * MiB);
    const store = disk(20 * MiB);
    const before = world.random.bytes(origin.size);
    origin.bytes.set(before);
    const line = (type) => `0 32768 ${type} ${origin.number} ${store.number} P 8`;
    const device = await host.create('origin', `0 32768 snapshot-origin ${origin.number}`);
    await host.create('snapshot', line('snapshot'));
    await within(30, 'the write', () => device.write(0, Buffer.alloc(origin.size, 1)));
    await host.dm.remove('snapshot');
    await host.dm.remove('origin');
    await within(40, 'the start', () => host.create('merge', line('snapshot-merge')));
    await within(60, 'the merge', () => until('merge', /^(\d+)\/\d+ \1$/));
    t.true(origin.bytes.equals(before));
  },
);

for (const [what, line, done] of [
  ['a mirror syncs', ([a, b]) => `mirror core 2 1024 sync 2 ${a} 0 ${b} 0`, / 64\/64 /],
  ['raid1 is rebuilt', ([a, b]) => `raid raid1 3 0 rebuild 1 2 - ${a} - ${b}`, / AA .* idle /],
]) {
  farTest(`${what} many regions at a time`, async (t, { world, host, disk, within, until }) => {
    const legs = [disk(32 * MiB), disk(32 * MiB)];
    legs[0].bytes.fill(world.random.bytes(4097));
    await host.create('array', `0 65536 ${line(legs.map(({ number }) => number))}`);
    await within(15, what, () => until('array', done));
    t.true(legs[0].bytes.equals(legs[1].bytes));
  });
}

farTest('integrity makes its tags many regions at a time', async (t, { host, disk, within, until }) => {
  const below = disk(34 * MiB);
  below.bytes.fill(7, MiB);
  const device = await host.create('i', `0 65536 integrity ${below.number} 0 - D 2 internal_hash:crc32c recalculate`);
  await within(30, 'the recalculation', () => until('i', /(\d+) \1$/));
  t.is((await readBytes(device, 31 * MiB, MiB))[0], 7);
});

farTest("a pool's metadata is checked, described and freed many nodes at a time", async (t, rig) => {
  const { host, within } = rig;
  const metadata = rig.disk(8 * MiB);
  const count = 30_000;
  const pool = ThinMetadata.create(new BlockManager(metadata), 128);
  await pool.grow(count);
  await pool.createThin(0);
  for (let block = 0; block < count; block++)
    await pool.map(await pool.device(0), block + Math.floor(block / 100), block);
  await pool.commit();
  const { problems } = await within(40, 'the check', () => new ThinCheck(new BlockManager(metadata)).run());
  t.deepEqual(problems, []);
  const data = Object.assign(rig.void(count * 64 * KiB), { discard: () => rig.world.clock.sleep(ROUND_TRIP_MS) });
  await host.create('pool', `0 ${count * 128} thin-pool ${metadata.number} ${data.number} 128 0`);
  const thin = await host.create('thin', `0 ${2 * count * 128} thin /dev/mapper/pool 0`);
  const extents = await within(10, 'block status', () => extentsOf(thin));
  t.is(extents.filter(({ hole }) => hole).length, count / 100);
  for (let block = 0; block < 400; block += 2) await thin.discard(block * 64 * KiB, 64 * KiB);
  await within(30, 'passing discards down', () => thin.flush());
});

farTest('a pool of many small devices, whose blocks lie all over it, is walked many at a time', async (t, rig) => {
  const { within } = rig;
  const metadata = rig.disk(8 * MiB);
  const count = 200;
  const apart = 16_384;
  let pool = ThinMetadata.create(new BlockManager(metadata), 128);
  await pool.grow(count * apart);
  for (let id = 0; id < count; id++) {
    await pool.createThin(id);
    await pool.map(await pool.device(id), count, id * apart);
    await pool.map(await pool.device(0), id, id * apart + 1);
  }
  await pool.commit();
  const contents = await PoolContents.open(new BlockManager(metadata));
  const exclusive = await within(15, 'the listing', async () => exclusiveBlocks(contents, await contents.devices()));
  t.deepEqual(exclusive, [count + 1, ...Array(count - 1).fill(1)]);
  pool = await ThinMetadata.open(new BlockManager(metadata));
  await within(15, 'the deletion', () => pool.delete(0));
  await pool.commit();
  t.like(await new ThinCheck(new BlockManager(metadata)).run(), { problems: [] });
  t.is(pool.dataMap.allocated, count - 1);
});

farTest('the metadata of a cache and of an era is read many pages at a time', async (t, rig) => {
  const { host, within } = rig;
  const forCache = rig.disk(16 * MiB);
  const forEra = rig.disk(8 * MiB);
  const [fast, origin, tracked] = [8, 16, 16].map((gibibytes) => rig.void(gibibytes * 1024 * MiB).number);
  const cache = `0 ${2 ** 25} cache ${forCache.number} ${fast} ${origin} 64 1 metadata2 smq 0`;
  await host.create('cache', cache);
  await host.dm.remove('cache');
  t.like(await within(40, 'the check of the cache', () => checkCache(new BlockManager(forCache), {})), { fatal: 0 });
  await within(90, 'the start', () => host.create('cache', cache));
  await host.create('era', `0 ${2 ** 25} era ${forEra.number} ${tracked} 128`);
  await host.dm.remove('era');
  t.like(await within(40, 'the check of the era', () => checkEras(new BlockManager(forEra))), { fatal: 0 });
});

farTest('a large cache lets other work run while its slots are set up', async (t, rig) => {
  const { host, world } = rig;
  const slots = 2 ** 18;
  const [fast, origin] = [8, 16].map((gibibytes) => rig.void(gibibytes * 1024 * MiB).number);
  const pause = world.clock.yield;
  let pauses = 0;
  world.clock.yield = () => pause(pauses++);
  await host.create('cache', `0 ${2 ** 25} cache ${rig.disk(16 * MiB).number} ${fast} ${origin} 64 0 smq 0`);
  t.true(pauses >= (3 * slots) / 32_768, `${pauses} pauses`);
});

farTest('verity fetches the digests of a read beside its data', async (t, { host, disk, within }) => {
  const data = disk(8 * MiB);
  const hashes = disk(17 * 4096);
  const digestOf = (bytes) => createHash('sha256').update(bytes).digest();
  hashes.bytes.fill(digestOf(Buffer.alloc(4096)), 4096);
  hashes.bytes.fill(digestOf(hashes.bytes.subarray(-4096)), 0, 16 * 32);
  const root = digestOf(hashes.bytes.subarray(0, 4096)).toString('hex');
  const line = `0 16384 verity 1 ${data.number} ${hashes.number} 4096 4096 2048 0 sha256 ${root} -`;
  const device = await host.create('v', line, { readOnly: true });
  t.true(data.bytes.equals(await within(3, 'the read', () => readBytes(device, 0, data.size))));
});

farTest('a log of writes is written and read many entries at a time', async (t, { host, disk, within }) => {
  const data = disk(MiB);
  const log = disk(2 * MiB);
  const device = await host.create('l', `0 2048 log-writes ${data.number} ${log.number}`);
  await Promise.all(Array.from({ length: 200 }, (_, i) => device.write(i * 4096, Buffer.alloc(4096, i))));
  await within(15, 'the flush', () => device.flush());
  const offsets = new Set();
  await within(10, 'the listing', async () => {
    for await (const { offset, dataAt } of readLog(log)) if (dataAt) offsets.add(offset - 4096 * log.bytes[dataAt]);
  });
  t.deepEqual([...offsets], [0]);
});

farTest('a flush goes to each disk once, however many lines lie on it', async (t, { host, disk }) => {
  const disks = [disk(4 * MiB), disk(4 * MiB)];
  const [a, b] = disks.map(({ number }) => number);
  const lineAt = (at, i) => `${at} 16 ${i % 2 ? `linear ${a} ${at}` : `striped 2 8 ${a} ${at} ${b} ${at}`}`;
  const device = await host.create('lv', Array.from({ length: 100 }, (_, i) => lineAt(16 * i, i)).join('\n'));
  const flushed = [];
  for (const each of disks) each.onRequest = (kind) => kind === 'flush' && flushed.push(each.number);
  await device.flush();
  t.deepEqual(flushed.sort(), [a, b]);
});

farTest('block status asks about many stripes at once', async (t, { world, host, disk, within }) => {
  const disks = [disk(2 * MiB), disk(2 * MiB)];
  for (const [i, each] of disks.entries())
    each.extents = (_, length) => world.clock.sleep(ROUND_TRIP_MS).then(() => [{ length, hole: i === 1 }]);
  const device = await host.create('s', `0 8192 striped 2 8 ${disks[0].number} 0 ${disks[1].number} 0`);
  const expected = Array.from({ length: 1024 }, (_, i) => ({ length: 4096, hole: i % 2 === 1 }));
  t.deepEqual(await within(30, 'block status', () => extentsOf(device)), expected);
});

/** A disk whose holes are each `every`th stretch of `unit` bytes. Its answers end after `most` stretches. */
function holey(rig, bytes, unit, every, most = Infinity) {
  const disk = rig.void(bytes);
  disk.isHoleAt = (at) => Math.floor(at / unit) % every === 0;
  disk.extents = async (offset, length) => {
    await rig.world.clock.sleep(ROUND_TRIP_MS);
    const parts = [...stretches(offset, offset + length, unit)].slice(0, most);
    return parts.map(([start, end]) => ({ length: end - start, hole: disk.isHoleAt(start) }));
  };
  return disk;
}

/** Whether each stretch of `unit` bytes is a hole. */
function holesIn(extents, unit) {
  return extents.flatMap(({ length, hole }) => Array(length / unit).fill(hole));
}

function holesBy(bytes, unit, isHoleAt) {
  return Array.from({ length: bytes / unit }, (_, i) => isHoleAt(i * unit));
}

farTest('block status asks each stripe once for many chunks, and goes on where an answer ends', async (t, rig) => {
  const disks = [holey(rig, 65 * MiB, 96 * KiB, 3, 200), holey(rig, 64 * MiB, MiB, 2)];
  const device = await rig.host.create('s', `0 262144 striped 2 128 ${disks[0].number} 64 ${disks[1].number} 0`);
  const isHoleAt = (at) => {
    const stripe = Math.floor(at / (64 * KiB)) % 2;
    const inShare = Math.floor(at / (128 * KiB)) * 64 * KiB + (at % (64 * KiB));
    return disks[stripe].isHoleAt(inShare + (stripe === 0 ? 32 * KiB : 0));
  };
  const extents = await rig.within(8, 'block status', () => extentsOf(device));
  t.deepEqual(holesIn(extents, 32 * KiB), holesBy(device.size, 32 * KiB, isHoleAt));
});

farTest('block status asks about many lines at once, and ends before one that fails', async (t, rig) => {
  const below = holey(rig, 200 * MiB, MiB / 2, 3);
  const lines = Array.from({ length: 200 }, (_, i) => `${i * 2048} 2048 linear ${below.number} ${(199 - i) * 2048}`);
  const device = await rig.host.create('lv', lines.join('\n'));
  const isHoleAt = (at) => below.isHoleAt((199 - Math.floor(at / MiB)) * MiB + (at % MiB));
  const extents = await rig.within(20, 'block status', () => extentsOf(device));
  t.deepEqual(holesIn(extents, MiB / 2), holesBy(device.size, MiB / 2, isHoleAt));
  const { extents: sound } = below;
  below.extents = (at, length) => (at === 196 * MiB ? Promise.reject(new StackError('EIO', 'bad')) : sound(at, length));
  t.is(holesIn(await device.extents(0, device.size), MiB / 2).length, 6);
  await t.throwsAsync(device.extents(3 * MiB, 8 * MiB), { code: 'EIO' });
});

farTest('block status of a writecache and of a thin device asks their origins little or at once', async (t, rig) => {
  const { host, within } = rig;
  const origin = holey(rig, 4096 * MiB, 1024 * MiB, 2);
  const cache = await host.create('w', `0 ${2 ** 23} writecache s ${origin.number} ${rig.disk(MiB).number} 4096 0`);
  await cache.write(8 * KiB, Buffer.alloc(8 * KiB, 1));
  const extents = await within(10, 'the writecache', () => extentsOf(cache));
  t.deepEqual(extents.slice(0, 2), [
    { length: 8 * KiB, hole: true },
    { length: 8 * KiB, hole: false },
  ]);
  t.is(holesIn(extents, 8 * KiB).filter(Boolean).length, (2048 * MiB) / (8 * KiB) - 1);

  const external = holey(rig, 16 * MiB + 32 * KiB, 32 * KiB, 3);
  await host.create('pool', `0 32768 thin-pool ${rig.disk(MiB).number} ${rig.disk(16 * MiB).number} 128 0`);
  await host.dm.message('pool', 'create_thin 0');
  const thin = await host.create('thin', `0 65536 thin /dev/mapper/pool 0 ${external.number}`);
  const isWritten = (at) => at < 16 * MiB && at % (128 * KiB) < 64 * KiB;
  await Promise.all(Array.from({ length: 128 }, (_, i) => thin.write(i * 128 * KiB, Buffer.alloc(64 * KiB, 1))));
  t.deepEqual(
    holesIn(await within(20, 'the thin device', () => extentsOf(thin)), 32 * KiB),
    holesBy(thin.size, 32 * KiB, (at) => !isWritten(at) && (at >= external.size || external.isHoleAt(at))),
  );
});

farTest('a short write that follows a long one in a journal is put in place after it', async (t, { host, disk }) => {
  const options = '3 internal_hash:crc32c interleave_sectors:8 journal_sectors:8192';
  const device = await host.create('i', `0 2048 integrity ${disk(40 * MiB).number} 0 4 J ${options}`);
  const expected = Buffer.alloc(MiB, 1);
  await device.write(0, expected);
  await device.write(MiB - 4 * KiB, expected.subarray(-4 * KiB).fill(2));
  await host.dm.suspend('i');
  await host.dm.resume('i');
  t.true(expected.equals(await readBytes(device, 0, MiB)));
});

test('one extent at a time comes whole, and costs a look at few others', async (t) => {
  const { random } = createWorld(1);
  const lengths = Array.from({ length: 2000 }, () => 512 * (1 + random.below(random.chance(0.01) ? 2 ** 20 : 16)));
  const size = lengths.reduce((sum, length) => sum + length);
  let described = 0;
  const device = {
    async extents(offset, length) {
      const extents = [];
      for (let i = 0, at = 0; at < offset + length; at += lengths[i++]) {
        const inside = Math.min(at + lengths[i], offset + length) - Math.max(at, offset);
        if (inside > 0) extents.push({ length: inside, hole: i % 2 === 1 });
      }
      described += extents.length;
      return extents;
    },
  };
  const probe = new ExtentProbe();
  const found = [];
  for (let at = 0; at < size; at += found.at(-1).length) found.push(await probe.first(device, at, size - at));
  t.deepEqual(
    found,
    lengths.map((length, i) => ({ length, hole: i % 2 === 1 })),
  );
  t.true(described < 30 * lengths.length, `${described} extents were described`);
});
