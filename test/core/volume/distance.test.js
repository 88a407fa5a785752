import test from 'ava';
import { volumeStatistics } from '../../../dist/core/volume/statistics.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { payload } from '../../simulation/model.js';
import { createWorld } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { check, MiB, openVolume } from '../../support/volume.js';

const BLOCK = 4096;
const MEBIBYTES = 12;
const BLOCKS = MEBIBYTES * 256;

/** A volume whose blocks were written in a random order. `tagOf` gives their content. */
function scatteredTest(title, body, { tagOf = (block) => 2 * block + 1, distanceMs = 5, compression } = {}) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const disk = new SimulatedDisk(world, 64 * MiB);
    const tags = Array.from({ length: BLOCKS }, (_, block) => tagOf(block));
    const rig = {
      world,
      disk,
      reads: 0,
      statistics: () => volumeStatistics(rig.volume),
      write: (block, tag) => rig.volume.write(block * BLOCK, payload(0, 8, [(tags[block] = tag)])),
      async reopen(options) {
        await rig.volume?.close();
        rig.volume = await openVolume(world, disk, { compression, ...options });
      },
      async expect(mebibyte) {
        const expected = payload(0, 2048, tags.slice(mebibyte * 256));
        t.true(expected.equals(await readBytes(rig.volume, mebibyte * MiB, MiB)), `MiB ${mebibyte}`);
      },
      /** Resolves with how many reads of the disk it took. */
      async pass(afterEach = () => {}) {
        const before = rig.reads;
        for (let mebibyte = 0; mebibyte < MEBIBYTES; mebibyte++) {
          await rig.expect(mebibyte);
          await afterEach(mebibyte);
        }
        await world.clock.sleep(900);
        const taken = rig.reads - before;
        await world.clock.sleep(3000);
        return taken;
      },
    };
    const run = async () => {
      await rig.reopen();
      const order = tags.map((_, block) => [world.random.next(), block]).sort(([a], [b]) => a - b);
      while (order.length > 0) await Promise.all(order.splice(0, 64).map(([, block]) => rig.write(block, tags[block])));
      await rig.reopen();
      disk.distanceMs = distanceMs;
      disk.onRequest = (kind) => void (rig.reads += kind === 'read');
      await body(t, rig);
      await rig.volume.close();
      t.deepEqual((await world.clock.sleep(100).then(() => check(world, disk))).problems, []);
    };
    return world.clock.run(run());
  });
}

scatteredTest('one pass over a distant, scattered volume lays it out, and it still deduplicates', async (t, rig) => {
  const scattered = await rig.pass();
  t.true(scattered < BLOCKS / 3, `${scattered} reads`);
  t.is(rig.statistics().log.bytesLaidOut, MEBIBYTES * MiB);
  await rig.write(BLOCKS, 2 * 700 + 1);
  t.is(rig.statistics().uniqueBlocks, BLOCKS);
  await rig.reopen();
  const ordered = await rig.pass();
  t.true(ordered < 10 * MEBIBYTES, `${ordered} reads`);
  t.like(rig.statistics().log, { bytesLaidOut: 0, bytesServedAhead: (MEBIBYTES - 3) * MiB });
});

scatteredTest(
  'shared blocks stay shared',
  async (t, rig) => {
    const { uniqueBlocks } = rig.statistics();
    await rig.pass();
    t.like(rig.statistics(), { uniqueBlocks, log: { bytesLaidOut: (MEBIBYTES * MiB) / 2 } });
  },
  { tagOf: (block) => (block % 2 ? 2 * block + 1 : 2 * (block % 100) + 1) },
);

scatteredTest('a write to what has been read ahead is seen, and is not undone by the new layout', async (t, rig) => {
  await rig.pass(async (mebibyte) => {
    for (let later = mebibyte + 1; later < MEBIBYTES; later += 2)
      await rig.write(later * 256 + mebibyte, 90_001 + 2 * (16 * later + mebibyte));
    await rig.write(((mebibyte + 3) % MEBIBYTES) * 256 + 99, 0);
  });
  await rig.reopen();
  await rig.pass();
});

scatteredTest('a read-only volume is read ahead, and never written', async (t, rig) => {
  await rig.reopen({ readOnly: true });
  await rig.pass();
  t.like(rig.statistics().log, { bytesWritten: 0, bytesServedAhead: (MEBIBYTES - 3) * MiB });
});

scatteredTest('nothing is written after a pause, whatever was read ahead', async (t, rig) => {
  for (let mebibyte = 0; mebibyte < 3; mebibyte++) await rig.expect(mebibyte);
  await rig.volume.pause();
  const { bytesWritten, bytesLaidOut } = rig.statistics().log;
  t.true(bytesLaidOut < MEBIBYTES * MiB);
  await rig.world.clock.sleep(5000);
  t.like(rig.statistics().log, { bytesWritten, bytesLaidOut });
});

scatteredTest('a read ahead that fails costs the client nothing', async (t, rig) => {
  rig.disk.onRequest = (kind, _offset, length) => {
    if (kind === 'read' && length > 200 * 1024) throw Object.assign(new Error('bad sector'), { code: 'ENODATA' });
  };
  await rig.pass();
  rig.disk.onRequest = () => {};
});

scatteredTest(
  'data is not laid out again with a codec that would make it larger',
  async (t, rig) => {
    await rig.reopen({ compression: 'off' });
    await rig.pass();
    t.is(rig.statistics().log.bytesLaidOut, 0);
  },
  { tagOf: (block) => 2 * block + 2 },
);

scatteredTest(
  'a device that is near is not read ahead',
  async (t, rig) => {
    await rig.pass();
    t.like(rig.statistics().log, { bytesLaidOut: 0, bytesServedAhead: 0 });
  },
  { distanceMs: -0.4 },
);

scatteredTest('random reads fetch only what they ask for, and near map pages together', async (t, rig) => {
  await rig.volume.emptyIndex(); // Its rebuild would load the pages.
  await rig.reopen();
  const { pagesLoaded } = rig.statistics().blockMap;
  const before = rig.reads;
  await rig.expect(7);
  t.true(rig.statistics().blockMap.pagesLoaded - pagesLoaded > 40);
  const first = rig.reads - before;
  await rig.expect(7);
  const forPages = first - (rig.reads - before - first);
  t.true(forPages < 20, `${forPages} reads`);
  t.is(rig.statistics().log.bytesServedAhead, 0);
});
