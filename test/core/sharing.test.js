// The budget, the limits and the turns, in virtual time.
import test from 'ava';
import { cgroupMemoryLimit } from '../../dist/control/system/host/cgroup.js';
import { memorySizeFor } from '../../dist/control/system/host/memory-size.js';
import { Admission } from '../../dist/core/block/admission.js';
import { Flow } from '../../dist/core/block/flow.js';
import { Mutex } from '../../dist/core/runtime/async.js';
import { MemoryBudget, WHOLE_TABLE } from '../../dist/core/runtime/memory.js';
import { Turns } from '../../dist/core/runtime/turns.js';
import { SimulatedDisk } from '../simulation/disk.js';
import { createWorld } from '../simulation/world.js';
import { MiB, openVolume } from '../support/volume.js';

const GiB = 1024 * MiB;

function hungryCache(account, most = 64 * MiB) {
  const share = account.share({
    kind: 'caches',
    least: MiB,
    most,
    shrink: () => share.use(Math.min(share.used, share.limit)),
  });
  while (share.used + MiB <= share.limit) share.use(share.used + MiB);
  return share;
}

test('a cache has all that it wants while there is room, and gives way to later ones', async (t) => {
  const budget = new MemoryBudget(256 * MiB);
  const first = hungryCache(budget.account);
  t.is(first.used, 64 * MiB);
  const others = budget.account.open();
  const later = [];
  for (let count = 0; count < 49; count++) later.push(await hungryCache(others));
  t.true(budget.usage().caches <= 260 * MiB && budget.usage().caches > 160 * MiB);
  t.true(first.used <= 6 * MiB && later.every(({ used }) => used >= 3 * MiB));
  others.close();
  later[0].use(MiB);
  t.deepEqual([budget.usage().caches, first.limit], [first.used, 64 * MiB]);
  budget.resize(2 * MiB);
  await null;
  t.true(first.used < 2 * MiB);
});

test('caches that lie unused give way to one that is busy', async (t) => {
  const { account } = new MemoryBudget(256 * MiB);
  for (let count = 0; count < 49; count++) await hungryCache(account);
  const busy = hungryCache(account);
  t.true(busy.limit < 8 * MiB);
  for (let round = 0; round < 200; round++) {
    for (let count = 0; count < 1000; count++) busy.use(busy.limit);
    await null;
  }
  t.true(busy.used > 20 * MiB && account.budget.usage().caches <= 260 * MiB, `${busy.used}`);
});

test('nothing that others hold takes the least of a share, or the room of an index', (t) => {
  const { account } = new MemoryBudget(256 * MiB);
  const index = account.share({ kind: 'indexes', least: MiB, most: 32 * MiB });
  index.use(32 * MiB);
  for (const kind of ['requests', 'writes']) account.share({ kind, least: 0, most: GiB }).use(GiB);
  t.deepEqual([index.limit, hungryCache(account).used], [32 * MiB, MiB]);
});

test('caches shrink for tables that are kept whole, but keep a part of the budget', async (t) => {
  const { account } = new MemoryBudget(256 * MiB);
  const cache = hungryCache(account, 200 * MiB);
  const table = account.share(WHOLE_TABLE);
  const cacheBeside = async (bytes) => {
    await table.use(bytes);
    return cache.used / MiB;
  };
  t.is(await cacheBeside(MiB), 200);
  t.true((await cacheBeside(128 * MiB)) <= 128 && cache.used > 80 * MiB);
  t.true((await cacheBeside(4 * GiB)) <= 64 && cache.used > 48 * MiB);
  table.close();
  t.true(cache.limit > 180 * MiB);
});

const V2 = '30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate';
const v1At = (root) => `35 30 0:31 ${root} /sys/fs/cgroup rw - cgroup cgroup rw,cpu,memory`;
const V1_UNLIMITED = '9223372036854771712';

for (const [where, group, mounts, files, limit] of [
  ['a service', '0::/a/b', V2, { 'a/b/memory.max': 500, 'a/b/memory.high': 400, 'a/memory.max': 'max' }, 400],
  ['a slice above the service', '0::/a/b', V2, { 'a/b/memory.max': 'max', 'a/memory.max': 300 }, 300],
  ['a container that runs systemd', '0::/a/b', V2, { 'memory.max': 200 }, 200],
  ['a group outside the namespace', '0::/../a', V2, { 'memory.max': 200, 'a/memory.max': 200 }, Infinity],
  ['a name with a space', '0::/a b', V2.replace(' / ', ' /a\\040b '), { 'memory.max': 200 }, 200],
  ['a container of version 1', '4:cpu,memory:/a/b\n0::/', v1At('/a/b'), { 'memory.limit_in_bytes': 600 }, 600],
  ['a pod of version 1', '4:memory:/a/b', v1At('/a/b'), { 'memory.stat': 'rss 1\nhierarchical_memory_limit 700' }, 700],
  ['a host of version 1', '4:memory:/a', v1At('/'), { 'a/memory.limit_in_bytes': V1_UNLIMITED }, Infinity],
  ['a host that mounts no groups', '0::/', '', {}, Infinity],
])
  test(`the memory limit of ${where} is ${limit}`, (t) => {
    const texts = { '/proc/self/cgroup': group, '/proc/self/mountinfo': mounts };
    for (const [name, text] of Object.entries(files)) texts[`/sys/fs/cgroup/${name}`] = text;
    const read = (path) => texts[path] && `${texts[path]}\n`;
    t.is(cgroupMemoryLimit(read), limit);
  });

test('the default budget heeds a container, and makes room for what the settings ask', (t) => {
  const sizeOf = (stack, available) => memorySizeFor({ volumes: [], replayBytes: 64 * MiB, ...stack }, available) / MiB;
  const large = { volumes: [{ index_window: 256 * GiB }] };
  t.deepEqual([sizeOf({}, 64 * GiB), sizeOf({}, 360 * MiB), sizeOf({}, 128 * MiB)].map(Math.round), [256, 140, 32]);
  t.deepEqual([sizeOf(large, 64 * GiB), sizeOf({ replayBytes: GiB }, 64 * GiB)], [2048, 4096]);
  t.true(sizeOf(large, GiB) < 1024);
  t.is(sizeOf({ memoryBytes: GiB }, 128 * MiB), 1024);
});

/** Keeps `depth` requests going until `until`, as a connection does, and resolves with how many ended. */
async function client({ environment, clock }, { flow, bytes, depth = 1, until, serve = () => clock.sleep(0.5) }) {
  const admission = new Admission(environment, flow);
  const connection = new Mutex();
  let ended = 0;
  const lane = async () => {
    while (clock.now() < until) {
      const ticket = { kind: 'write', bytes };
      await connection.run(async () => admission.admit(ticket));
      await serve();
      admission.finish(ticket);
      if (clock.now() <= until) ended++;
    }
  };
  await Promise.all(Array.from({ length: depth }, lane));
  return ended;
}

for (const [limits, bytes, perSecond] of [
  [{ iops: 200 }, 4096, 200],
  [{ iops: 5 }, 4096, 5],
  [{ bandwidth: 10 * MiB }, 65536, 160],
  [{ bandwidth: 10 * MiB, iops: 1000 }, 4 * MiB, 2.5],
])
  test(`two clients share ${JSON.stringify(limits)} evenly, with requests of ${bytes} bytes`, async (t) => {
    const world = createWorld(1);
    const flow = new Flow(world.clock);
    flow.throttle.set(limits);
    const until = world.clock.now() + 10_000;
    const [one, other] = await world.clock.run(
      Promise.all([2, 8].map((depth) => client(world, { flow, bytes, depth, until }))),
    );
    t.true(Math.abs((one + other) / 10 / perSecond - 1) <= 0.05, `${one} and ${other}`);
    t.true(Math.abs(one - other) <= 0.1 * (one + other) + 1, `${one} and ${other}`);
    t.true(flow.look().waitedMs.limit > 15_000);
  });

test('a pause earns a burst of a tenth of a second, and no more', async (t) => {
  const { clock } = createWorld(1);
  const { throttle } = new Flow(clock);
  throttle.set({ iops: 1000 });
  await clock.advance(60_000);
  let passed = 0;
  while (!throttle.take({}, 0)) passed++;
  t.is(passed, 100);
});

/** One queue, on which bulk takes twenty times as long. */
function sharedDisk(clock) {
  const queue = new Mutex();
  return (milliseconds) => () => queue.run(() => clock.sleep(milliseconds));
}

const SPAN_MS = 3000;

for (const depth of [1, 16])
  test(`a client with ${depth} small requests keeps a quarter of its speed beside bulk, which keeps half`, async (t) => {
    const world = createWorld(1);
    const taking = sharedDisk(world.clock);
    const until = world.clock.now() + SPAN_MS;
    const [small, bulk] = await world.clock.run(
      Promise.all([
        client(world, { bytes: 4096, depth, until, serve: taking(0.25) }),
        client(world, { bytes: MiB, depth: 8, until, serve: taking(5) }),
      ]),
    );
    t.true(small * 0.25 >= SPAN_MS / 4 && bulk * 5 >= SPAN_MS / 2, `${small} and ${bulk}`);
  });

test('bulk loses next to nothing for a client that it does not slow, or that hangs', async (t) => {
  for (const milliseconds of [2, SPAN_MS]) {
    const world = createWorld(1);
    const { clock } = world;
    const until = clock.now() + SPAN_MS;
    const [, bulk] = await clock.run(
      Promise.all([
        client(world, { bytes: 4096, until, serve: () => clock.sleep(milliseconds) }),
        client(world, { bytes: MiB, until, serve: () => clock.sleep(5) }),
      ]),
    );
    t.true(bulk * 5 >= (milliseconds === 2 ? 0.95 : 0.75) * SPAN_MS, `${bulk}`);
  }
});

for (const [guests, burst, milliseconds, pause, kept] of [
  [1, 1, 0.2, 100, 0.99],
  [5, 3, 100, 500, 0.7],
  [20, 5, 20, 2000, 0.7],
])
  test(`bulk keeps its speed beside clients that come and go on other disks: ${guests}`, async (t) => {
    const world = createWorld(1);
    const { clock } = world;
    const until = clock.now() + 3 * SPAN_MS;
    const guest = async (_, i) => {
      const admission = new Admission(world.environment);
      for (await clock.sleep((i * pause) / guests); clock.now() < until; await clock.sleep(pause))
        for (let count = 0; count < burst; count++) {
          const ticket = { kind: 'read', bytes: 4096 };
          await admission.admit(ticket);
          await clock.sleep(milliseconds);
          admission.finish(ticket);
        }
    };
    const writer = client(world, { bytes: MiB, until, serve: () => clock.sleep(5) });
    const [bulk] = await clock.run(Promise.all([writer, ...Array.from({ length: guests }, guest)]));
    t.true(bulk * 5 >= kept * 3 * SPAN_MS, `${bulk}`);
  });

test('upkeep gives way to any client, and keeps half of its speed', async (t) => {
  const world = createWorld(1);
  const { clock } = world;
  const taking = sharedDisk(clock);
  const until = clock.now() + SPAN_MS;
  const party = Turns.of(clock).upkeep();
  let steps = 0;
  const upkeep = async () => {
    for (; clock.now() < until; steps++) await Promise.resolve(party.pass()).then(() => party.count(taking(10)()));
  };
  const [reads] = await clock.run(
    Promise.all([client(world, { bytes: MiB, until, serve: taking(0.5) }), upkeep(), upkeep()]),
  );
  t.true(reads * 0.5 >= SPAN_MS / 4 && steps * 10 >= SPAN_MS / 2, `${reads} and ${steps}`);
});

test('a lone client never waits, and sets no timer', async (t) => {
  const clock = { now: () => 0, after: () => t.fail() };
  const admission = new Admission({ clock, memory: new MemoryBudget().account });
  for (const bytes of [4096, 32 * MiB, 0]) {
    const ticket = { kind: 'read', bytes };
    t.deepEqual([admission.admit(ticket), ticket.granted], [undefined, bytes]);
    admission.finish(ticket);
  }
});

const MEBIBYTES_PER_SECOND = 100;

/** Writes go to a cache at once, and a flush takes as long as they need on the medium. */
function cachingDisk(world) {
  const disk = new SimulatedDisk(world, 512 * MiB);
  const medium = new Mutex();
  let dirty = 0;
  disk.write = async (offset, data) => {
    data.copy(disk.bytes, offset);
    dirty += data.length;
  };
  disk.flush = () =>
    medium.run(() => {
      const milliseconds = 0.5 + (1000 * dirty) / MiB / MEBIBYTES_PER_SECOND;
      dirty = 0;
      return world.clock.sleep(milliseconds);
    });
  return disk;
}

/** Resolves with how many requests each of the named clients ends on a new volume. */
function onOneVolume(names) {
  const world = createWorld(1);
  const { clock } = world;
  const run = async () => {
    const volume = await openVolume(world, cachingDisk(world), { compression: 'off' });
    volume.index.disable();
    const until = clock.now() + SPAN_MS;
    const data = Buffer.alloc(MiB, 1);
    const cpu = sharedDisk(clock)(1000 / MEBIBYTES_PER_SECOND);
    let count = 0;
    const work = {
      flushing: { bytes: 4096, serve: () => volume.write(0, data.subarray(0, 4096)).then(() => volume.flush()) },
      bulk: { bytes: MiB, depth: 8, serve: () => cpu().then(() => volume.write(++count * MiB, data)) },
    };
    return Promise.all(names.map((name) => client(world, { ...work[name], until })));
  };
  return clock.run(run());
}

test.serial("[full] a flushing client and a bulk writer share a volume's log", async (t) => {
  const [flushingAlone] = await onOneVolume(['flushing']);
  const [bulkAlone] = await onOneVolume(['bulk']);
  const [flushing, bulk] = await onOneVolume(['flushing', 'bulk']);
  t.log(flushing / flushingAlone, bulk / bulkAlone);
  t.true(flushing >= flushingAlone / 4 && bulk >= bulkAlone / 2);
});
