import test from 'ava';
import { SimulatedDisk } from '../../simulation/disk.js';
import { payload } from '../../simulation/model.js';
import { createWorld } from '../../simulation/world.js';
import { MiB, openVolume } from '../../support/volume.js';

/** Makes, fills and destroys a disk, and resolves with the numbers that it had. */
async function numbersOfBriefDisk({ disks, state }, clock) {
  await disks.apply(disks.plans.create('vm', MiB, 0));
  const disk = disks.plans.find('vm');
  await disks.ioOf(disk).write(0, payload(0, 8, [1]));
  const numbers = { disk: disk.id, node: disk.root, chunk: state.maps.chunkOf(0, disk) };
  await disks.apply(disks.plans.destroy('vm'));
  while (disks.isReaping) await clock.sleep(100);
  return numbers;
}

test('the number of a disk, a node or a chunk is not used again, also after a close or a crash', (t) => {
  const world = createWorld(1);
  const device = new SimulatedDisk(world, 64 * MiB);
  const run = async () => {
    let before = { disk: 0, node: 0, chunk: 0 };
    for (const end of ['close', 'pause', 'close']) {
      const volume = await openVolume(world, device);
      for (let round = 0; round < 2; round++) {
        const numbers = await numbersOfBriefDisk(volume, world.clock);
        for (const [what, number] of Object.entries(numbers)) t.true(number > before[what], what);
        before = numbers;
      }
      await volume[end]();
    }
  };
  return world.clock.run(run());
});
