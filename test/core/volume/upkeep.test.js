import test from 'ava';
import { volumeStatistics } from '../../../dist/core/volume/statistics.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { payload } from '../../simulation/model.js';
import { createWorld } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { check, MiB, openVolume } from '../../support/volume.js';

const BLOCK = 4096;
const content = (tag) => payload(0, 8, [2 * tag + 1]);

function volumeTest(title, size, body) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    return world.clock.run(body(t, world, new SimulatedDisk(world, size)));
  });
}

for (const [kind, hotShare, most] of [
  ['even', 0, 3.6],
  ['skewed', 0.9, 2.3],
]) {
  volumeTest(
    `[full] ${kind} overwrites of a volume that is three quarters full cost at most ${most} times their size`,
    128 * MiB,
    async (t, world, disk) => {
      const { random } = world;
      const volume = await openVolume(world, disk, { compression: 'off' });
      volume.index.disable();
      const blocks = (96 * MiB) / BLOCK;
      const data = content(1);
      const write = async (count, choose) => {
        for (let done = 0; done < count; done += 128)
          await Promise.all(Array.from({ length: 128 }, (_, i) => volume.write(choose(done + i) * BLOCK, data)));
        return volumeStatistics(volume).log.bytesWritten;
      };
      const anywhere = () => random.below(random.chance(hotShare) ? blocks / 10 : blocks);
      await write(blocks, (block) => block);
      const before = await write(blocks, anywhere);
      const amplification = ((await write(2 * blocks, anywhere)) - before) / (2 * blocks * BLOCK);
      t.true(amplification <= most, String(amplification));
      t.log(amplification);
    },
  );
}

volumeTest('small flushes on a sparse file go to blocks that it already has', 64 * MiB, async (t, world, disk) => {
  disk.traits = { ...disk.traits, allocatesOnWrite: true };
  let volume = await openVolume(world, disk);
  const allocated = new Set();
  let isAllocating = false;
  let allocatingFlushes = 0;
  disk.onRequest = (kind, offset, length) => {
    for (let at = offset; kind === 'write' && at < offset + length; at += BLOCK) {
      isAllocating ||= !allocated.has(at);
      allocated.add(at);
    }
    if (kind === 'flush') {
      allocatingFlushes += isAllocating;
      isAllocating = false;
    }
  };
  const lane = async (first) => {
    for (let block = first; block < 400; block += 2)
      await volume.write(block * BLOCK, content(block)).then(() => volume.flush());
  };
  await Promise.all([lane(0), lane(1)]);
  t.true(allocatingFlushes < 30, String(allocatingFlushes));
  await volume.pause();
  disk.losePower(0);
  t.deepEqual((await check(world, disk)).problems, []);
  volume = await openVolume(world, disk);
  for (let block = 0; block < 400; block++)
    t.true(content(block).equals(await readBytes(volume, block * BLOCK, BLOCK)));
});

volumeTest('the index forgets nothing as it grows', 64 * MiB, async (t, world, disk) => {
  const volume = await openVolume(world, disk);
  const tags = (first) => Array.from({ length: 250 }, (_, i) => 2 * (first + i) + 2);
  for (const copy of [0, 6000])
    for (let first = 0; first < 6000; first += 250)
      await volume.write((copy + first) * BLOCK, payload(0, 2000, tags(first)));
  t.like(volumeStatistics(volume), { uniqueBlocks: 6000, index: { entriesDiscarded: 0, entriesIndexed: 6000 } });
});
