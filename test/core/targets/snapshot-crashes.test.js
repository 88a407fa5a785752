import test from 'ava';
import { PersistentStore } from '../../../dist/core/formats/snapshot/persistent-store.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { readBytes } from '../../support/site.js';
import { Bench, SectorOracle } from '../../support/targets.js';
import { createWorld } from '../../simulation/world.js';
import { FULL, seedsByTier } from '../../support/tiers.js';

const SECTORS = 300;

/** An origin and two snapshots under writes, then a merge of one, with power cuts throughout. */
async function crashes(seed) {
  const bench = new Bench(createWorld(seed));
  const { random, clock } = bench.world;
  const [origin, ...stores] = [SECTORS, 1024, 1024].map((sectors) => bench.disk(sectors).number);
  const chunk = random.pick([1, 2, 8]);
  const line = (type, store) => `0 ${SECTORS} ${type} ${origin} ${store} P ${chunk}`;
  let tables = {
    a: line('snapshot', stores[0]),
    b: line('snapshot', stores[1]),
    o: `0 ${SECTORS} snapshot-origin ${origin}`,
  };
  const oracles = Object.fromEntries(Object.keys(tables).map((name) => [name, new SectorOracle(SECTORS)]));
  let value = 1;
  // Zeros would hide a copy that never landed.
  for (const oracle of Object.values(oracles))
    await clock.run(oracle.write(bench.disks[0], 0, SECTORS, value).then(() => oracle.flush(bench.disks[0])));
  for (const store of bench.disks.slice(1)) store.bytes.fill(0xee, 512);
  const start = async () => {
    for (const [name, table] of Object.entries(tables)) await bench.create(name, table);
  };
  const use = async (name) => {
    const device = bench.mapper.named(name);
    const oracle = oracles[name];
    for (let round = 0; round < 6; round++) {
      await Promise.all(
        [0, 100, 200].map((base) => oracle.write(device, base + random.below(70), 1 + random.below(30), ++value)),
      );
      if (random.chance(0.4)) await oracle.flush(device);
      if (random.chance(0.3)) await oracle.clone().verify(device, name);
    }
  };
  const verify = async () => {
    await start();
    for (const name of Object.keys(tables)) await oracles[name].verify(bench.mapper.named(name), name);
  };
  let mergesCut = 0;
  for (let life = 0; life < 8; life++) {
    if (life === 4) {
      tables = { b: tables.b, o: line('snapshot-merge', stores[0]) };
      oracles.o = oracles.a;
    }
    await bench.crashAfter(random.below(random.pick([30, 300])), async () => {
      await start();
      await Promise.all(Object.keys(tables).map(use));
    });
    if (
      life >= 4 &&
      (await clock.run(PersistentStore.open(bench.disks[1], 512, bench.world.environment))).all().length > 0
    )
      mergesCut++;
    await bench.crashAfter(Infinity, verify);
  }
  await clock.run(verify());
  await clock.advance(60_000);
  const status = await bench.status('o');
  if (status !== `${2 * chunk}/1024 ${2 * chunk}`) throw new Error(`the merge ended as ${status}`);
  await clock.run(oracles.o.verify(bench.disks[0], 'the merged origin'));
  return mergesCut;
}

for (const [tier, some] of seedsByTier({ quick: 5, full: 40 }))
  test.serial(`${tier}snapshots and their origin keep flushed data through crashes, and a merge resumes`, async (t) => {
    let mergesCut = 0;
    for (const seed of some) await t.notThrowsAsync(async () => (mergesCut += await crashes(seed)), `SEED=${seed}`);
    if (tier === FULL) t.true(mergesCut > 10);
  });

test.serial('the simulator catches a store that records a chunk before it is durable', async (t) => {
  const { commit } = PersistentStore.prototype;
  t.teardown(() => (PersistentStore.prototype.commit = commit));
  PersistentStore.prototype.commit = function (added) {
    this.device.flush = async () => void delete this.device.flush;
    return commit.call(this, added);
  };
  await t.throwsAsync(
    async () => {
      for (let seed = 1; seed < 60; seed++) await crashes(seed);
    },
    { message: /^sector \d+ of|the exception store needs chunk/ },
  );
});

function benchTest(title, body) {
  test.serial(title, (t) => {
    const bench = new Bench(createWorld(1));
    return bench.world.clock.run(body(t, bench));
  });
}

benchTest('a full PO store fails writes and keeps reading; a full P store is invalid for good', async (t, bench) => {
  const [origin, ...stores] = [512, 32, 32].map((sectors) => bench.disk(sectors).number);
  const tables = ['PO', 'P'].map((kind, i) => `0 512 snapshot ${origin} ${stores[i]} ${kind} 8`);
  const po = await bench.create('po', tables[0]);
  const p = await bench.create('p', tables[1]);
  for (const device of [po, p]) {
    await device.write(0, Buffer.alloc(8192, 1));
    await t.throwsAsync(device.write(8192, Buffer.alloc(512)), { code: 'EIO' });
  }
  t.deepEqual([await bench.status('po'), await bench.status('p')], ['Overflow', 'Invalid']);
  t.deepEqual(await readBytes(po, 0, 8192), Buffer.alloc(8192, 1));
  await bench.dm.remove('p');
  await t.throwsAsync(readBytes(await bench.create('p', tables[1]), 0, 512), { message: /invalid/ });
});

benchTest('a store that dies spares the origin, and its snapshot is never restored', async (t, bench) => {
  const origin = bench.disk(512);
  const store = bench.disk(512);
  const snapshot = await bench.create('s', `0 512 snapshot ${origin.number} ${store.number} P 8`);
  const saved = [];
  bench.mapper.persistence = {
    ...bench.mapper.persistence,
    save: async (device) => saved.push(device.live.targets[0].saved()),
  };
  store.faults = { write: 1 };
  await (await bench.create('o', `0 512 snapshot-origin ${origin.number}`)).write(0, Buffer.alloc(512, 1));
  t.is(origin.bytes[0], 1);
  t.regex(saved[0].lostBecause, /invalid/);
  t.is(snapshot.eventNumber, 1);
});

benchTest('a store changes hands only from a suspended device, and foreign data is left alone', async (t, bench) => {
  const [origin, store, foreign] = [512, 512, 512].map((sectors) => bench.disk(sectors));
  const table = (type, disk = store) => `0 512 ${type} ${origin.number} ${disk.number} P 8`;
  await (await bench.create('s', table('snapshot'))).write(0, Buffer.alloc(512, 7));
  await t.throwsAsync(bench.create('o', table('snapshot-merge')), { code: 'EINVAL', message: /suspend or remove/ });
  await bench.dm.suspend('s');
  t.is((await readBytes(await bench.create('o', table('snapshot-merge')), 0, 512))[0], 7);
  t.is(await bench.status('s'), 'Invalid');
  foreign.bytes.fill(9);
  await t.throwsAsync(bench.create('x', table('snapshot', foreign)), { code: 'ENXIO' });
  t.true(foreign.bytes.every((byte) => byte === 9));
});

benchTest('one failed write to its store does not end a snapshot', async (t, bench) => {
  const [origin, store] = [512, 512].map((sectors) => bench.disk(sectors));
  const snapshot = await bench.create('s', `0 512 snapshot ${origin.number} ${store.number} P 8`);
  const device = await bench.create('o', `0 512 snapshot-origin ${origin.number}`);
  let failures = 0;
  store.onRequest = (kind, offset) => {
    if (kind === 'write' && offset >= 8192 && failures++ === 0) throw new StackError('EIO', 'the write failed');
  };
  await device.write(0, Buffer.alloc(512, 1));
  t.true(failures > 0);
  t.deepEqual(await readBytes(snapshot, 0, 512), Buffer.alloc(512));
});
