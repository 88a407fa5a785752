// Flipped bits and wiped sectors: an error for the blocks they touch, never wrong bytes.
import test from 'ava';
import { Scrub } from '../../../dist/core/volume/repair/scrub.js';
import { readBytes } from '../../support/site.js';
import { check, MiB, openVolume } from '../../support/volume.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { BLOCK, Model, payload } from '../../simulation/model.js';
import { Workload } from '../../simulation/workload.js';
import { createWorld } from '../../simulation/world.js';
import { eachSeedByTier } from '../../support/tiers.js';

const covers = ({ lost }, block) =>
  lost.some(({ offset, length }) => block * BLOCK >= offset && block * BLOCK < offset + length);

/** A flushed volume, closed or crashed, and what each of its blocks holds. */
async function build(world, disk) {
  const volume = await openVolume(world, disk, { compression: world.random.pick(['lz4', 'zstd:1']) });
  const workload = new Workload(
    world,
    new Model(),
    [
      [0, 700],
      [2 ** 30, 100],
    ],
    () => false,
  );
  await workload.run(volume, 4, 25);
  await volume.flush();
  await world.clock.sleep(20);
  const truth = new Map();
  await workload.readAll(volume, (block, bytes) => truth.set(block, Buffer.from(bytes)));
  await (world.random.chance(0.5) ? volume.close() : volume.pause());
  return truth;
}

async function unreadable(t, volume, truth) {
  const failed = [];
  for (const [block, expected] of truth) {
    const actual = await readBytes(volume, block * BLOCK, BLOCK).catch((error) => {
      t.is(error.code, 'EIO');
      failed.push(block);
    });
    if (actual && !actual.equals(expected)) t.fail(`block ${block} reads wrong bytes`);
  }
  return failed;
}

for (const [tier, seed] of eachSeedByTier({ quick: 2, full: 12 })) {
  test.serial(`${tier}damage is found, contained and repaired (SEED=${seed})`, (t) => {
    const world = createWorld(seed);
    const { random, clock } = world;
    const disk = new SimulatedDisk(world, 64 * MiB);
    async function story() {
      const truth = await build(world, disk);
      const intact = Buffer.from(disk.bytes);
      const sectors = [];
      for (let at = 0; at < disk.size; at += 512) if (intact[at] || intact[at + 511]) sectors.push(at);
      const { blockRootPlace, chunkRootPlace, usagePlace } = (await openVolume(world, disk, { readOnly: true })).state
        .found.newest;
      const metadata = [blockRootPlace, chunkRootPlace, usagePlace, 1]
        .filter(Boolean)
        .flatMap((place) => sectors.filter((at) => at <= place && at > place - 8192));
      for (let round = 0; round < 6; round++) {
        intact.copy(disk.bytes);
        const at = random.pick(round % 2 ? metadata : sectors);
        if (random.chance(0.5)) disk.bytes[at + random.below(512)] ^= 1 << random.below(8);
        else disk.bytes.fill(0, at, at + 512);

        const volume = await openVolume(world, disk, { readOnly: true });
        const failed = await unreadable(t, volume, truth);
        await volume.close();
        const report = await check(world, disk);
        t.true(failed.every((block) => covers(report, block)) && (failed.length === 0 || report.problemCount > 0));
        const repaired = await check(world, disk, { repair: true, leavesPerPass: 3 });
        t.deepEqual((await check(world, disk)).problems, []);
        const after = await openVolume(world, disk);
        t.deepEqual(await unreadable(t, after, new Map([...truth].filter(([block]) => !covers(repaired, block)))), []);
        await after.write(0, payload(0, 8, [77]));
        await after.close();
      }
    }
    return clock.run(story());
  });
}

function storyTest(title, body) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const disk = new SimulatedDisk(world, 64 * MiB);
    /** Five flushed writes, each in a record of its own; resolves with where those are. */
    const writeFive = async (volume) => {
      const places = [];
      for (let block = 0; block < 5; block++) {
        await volume.write(block * BLOCK, payload(0, 8, [2 * block + 1]));
        await volume.flush();
        places.push(volume.state.log.journal.end - 2 * BLOCK);
      }
      await world.clock.sleep(20);
      return places;
    };
    return world.clock.run(
      openVolume(world, disk).then(async (volume) => body(t, { world, disk, volume, places: await writeFive(volume) })),
    );
  });
}

storyTest(
  'a damaged record in the middle of the journal is not taken for its end',
  async (t, { world, disk, volume, places }) => {
    await volume.pause();
    disk.bytes[places[1] + 10] ^= 1;
    disk.bytes[places[4] + 1000] ^= 1;
    t.deepEqual((await check(world, disk)).lost, [{ offset: 4 * BLOCK, length: BLOCK }]);
    const recovered = await openVolume(world, disk);
    t.deepEqual(await readBytes(recovered, 0, 4 * BLOCK), payload(0, 32, [1, 3, 5, 7]));
    await t.throwsAsync(readBytes(recovered, 4 * BLOCK, BLOCK), { code: 'EIO' });
  },
);

storyTest(
  'a hole in the flushed journal is refused until it is repaired',
  async (t, { world, disk, volume, places }) => {
    await volume.pause();
    disk.bytes.fill(0, places[1], places[3]);
    await t.throwsAsync(openVolume(world, disk), { code: 'EIO', message: /journal is damaged.*--repair/ });
    t.like(await check(world, disk, { repair: true }), {
      rolledBack: true,
      lost: [{ offset: 2 * BLOCK, length: 3 * BLOCK }],
    });
    t.deepEqual(await readBytes(await openVolume(world, disk), 0, 2 * BLOCK), payload(0, 16, [1, 0]));
  },
);

storyTest(
  'a scrub names damaged blocks, and writing them again heals them without sharing the bad copy',
  async (t, { world, disk, volume, places }) => {
    await volume.write(9 * BLOCK, payload(0, 8, [5]));
    disk.bytes[places[2] + 1000] ^= 1;
    const scrub = async () =>
      ((started) => started.done.then(() => started.status()))(new Scrub(volume.state, disk, world.clock));
    t.deepEqual(
      (await scrub()).lost.map(({ offset }) => offset / BLOCK),
      [2, 9],
    );
    for (const block of [2, 9]) await volume.write(block * BLOCK, payload(0, 8, [5]));
    t.like(await scrub(), { problemCount: 0, error: null, blocksVerified: 5 });
  },
);

storyTest('check recomputes reference counts', async (t, { world, disk, volume }) => {
  volume.state.maps.addReferences(3, 2);
  await volume.close();
  t.deepEqual((await check(world, disk, { repair: true })).problems, ['chunk 3 has 1 references, not 3']);
  t.deepEqual((await check(world, disk)).problems, []);
});

storyTest('a repair that is cut short has named what it gave up', async (t, { world, disk, volume, places }) => {
  await volume.close();
  disk.bytes[places[2] + 1000] ^= 1;
  disk.onRequest = (kind, offset) => (disk.isFull = kind === 'write' && offset === 32 * MiB);
  const named = [];
  await t.throwsAsync(check(world, disk, { repair: true, beforeLoss: ({ lost }) => named.push(...lost) }));
  t.deepEqual(named, [{ offset: 2 * BLOCK, length: BLOCK }]);
});
