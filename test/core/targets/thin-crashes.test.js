import { join } from 'node:path';
import { DiskSpaceMap } from '../../../dist/core/formats/persistent-data/space-maps/disk-space-map.js';
import { DataDevice } from '../../../dist/core/targets/thin/data-device.js';
import { PoolContents } from '../../../dist/core/formats/thin/contents.js';
import { BlockManager } from '../../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { isBlankHead } from '../../../dist/core/formats/ownership/lease-record.js';
import test from 'ava';
import { tempFolder } from '../../support/system.js';
import { Bench, SectorOracle } from '../../support/targets.js';
import { testWith } from '../../support/test-with.js';
import { agreeWithRealTools, memoryDevice } from '../../support/thin.js';
import { createWorld, seeds } from '../../simulation/world.js';

const BLOCK = 128;
const SECTORS = 6 * BLOCK;
const MAX_DEVICES = 4;

/** Writes, discards, snapshots and deletions in a pool so small that blocks are always being reused. */
async function crashes(seed, inspect) {
  const bench = new Bench(createWorld(seed));
  const { random } = bench.world;
  const metadata = bench.disk(1024);
  const data = bench.disk((MAX_DEVICES * 12 + 12) * BLOCK);
  data.bytes.fill(0xee);
  const oracles = new Map();
  /** Devices whose creation or deletion a crash may have cut. */
  const unsure = new Set();
  let value = 0;
  let nextId = 0;
  const send = (text) => bench.dm.message('pool', text);
  const activate = (id) => bench.create(`t${id}`, `0 ${SECTORS} thin /dev/mapper/pool ${id}`);
  const start = async () => {
    await bench.create('pool', `0 ${data.size / 512} thin-pool ${metadata.number} ${data.number} ${BLOCK} 0`);
    for (const id of oracles.keys()) await activate(id);
  };
  const use = async (id) => {
    const device = bench.mapper.named(`t${id}`);
    const oracle = oracles.get(id);
    const step = (base) => {
      if (random.chance(0.25)) return oracle.discard(device, base, BLOCK * (1 + random.below(2)));
      const first = random.below(2 * BLOCK - 1);
      const write = (from, to) => oracle.write(device, base + from, 1 + random.below(to - from), ++value);
      return Promise.all([write(random.below(first + 1), first + 1), write(first + 1, 2 * BLOCK)]);
    };
    await Promise.all([0, 2, 4].map((block) => step(block * BLOCK)));
    if (random.chance(0.3)) await oracle.flush(device);
    if (random.chance(0.3)) await new Latest(oracle).verify(device, `t${id}`);
  };
  const reshape = async () => {
    const id = random.pick([...oracles.keys()]);
    if (oracles.size === MAX_DEVICES) {
      await bench.dm.remove(`t${id}`);
      unsure.add(id);
      await send(`delete ${id}`);
      oracles.delete(id);
    } else {
      const isSnapshot = id !== undefined && random.chance(0.8);
      const newId = nextId++;
      oracles.set(newId, isSnapshot ? new Latest(oracles.get(id)) : new SectorOracle(SECTORS));
      unsure.add(newId);
      await send(isSnapshot ? `create_snap ${newId} ${id}` : `create_thin ${newId}`);
      await activate(newId);
    }
    unsure.clear();
    if (random.chance(0.3)) await send('reserve_metadata_snap').catch(() => send('release_metadata_snap'));
  };

  for (let life = 0; life < 8; life++) {
    await bench.crashAfter(random.below(random.pick([40, 400, 900])), async () => {
      await start();
      for (let round = 0; round < 12; round++) {
        if (oracles.size === 0 || random.chance(0.4)) await reshape();
        await Promise.all([...oracles.keys()].map(use));
      }
    });
    if (isBlankHead(metadata.bytes.subarray(0, 4096))) continue;
    await inspect(metadata.bytes);
    const stored = await (await PoolContents.open(new BlockManager(memoryDevice(metadata.bytes)))).devices();
    for (const id of unsure) if (!stored.some((device) => device.id === id)) oracles.delete(id);
    unsure.clear();
    await bench.crashAfter(Infinity, async () => {
      await start();
      for (const [id, oracle] of oracles) await oracle.verify(bench.mapper.named(`t${id}`), `t${id}`);
    });
  }
}

/** Allows only the newest content that an oracle knows. */
class Latest extends SectorOracle {
  constructor(oracle) {
    super(0);
    this.allowed = oracle.allowed.map((values) => values.slice(-1));
  }
}

test.serial('flushed writes survive crashes', async (t) => {
  for (const seed of seeds(3, 9))
    await t.notThrowsAsync(
      crashes(seed, () => {}),
      `SEED=${seed}`,
    );
});

testWith(['thin_check'], 'flushed writes survive crashes, and the real tools accept what is left', async (t) => {
  const file = join(tempFolder(t), 'metadata');
  for (const seed of seeds(8))
    await t.notThrowsAsync(
      crashes(seed, (bytes) => agreeWithRealTools(bytes, file)),
      `SEED=${seed}`,
    );
});

const SABOTAGE = {
  'metadata that is committed before its data': [DataDevice.prototype, 'flush', async () => {}],
  'a block that is reused before the commit that freed it': [
    DiskSpaceMap.prototype,
    'findFree',
    async function (isTaken) {
      for (let block = 0; block < this.size; block++)
        if ((await this.get(block)) === 0 && !isTaken(block)) return block;
    },
  ],
};

for (const [fault, [prototype, method, broken]] of Object.entries(SABOTAGE))
  test.serial(`the simulator catches ${fault}`, async (t) => {
    const sound = prototype[method];
    prototype[method] = broken;
    t.teardown(() => (prototype[method] = sound));
    const runAll = async () => {
      for (let seed = 1; seed <= 100; seed++) await crashes(seed, () => {});
    };
    await t.throwsAsync(runAll, { message: /sector \d+ of t\d+ holds/ });
  });
