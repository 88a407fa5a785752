// Named disks on a volume that has used up even the reserve for its maps.
import test from 'ava';
import { SimulatedDisk } from '../../simulation/disk.js';
import { BLOCK } from '../../simulation/model.js';
import { createWorld } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { check, MiB, openVolume } from '../../support/volume.js';

test('a discard makes the room that it needs to unshare a stretch', (t) => {
  const world = createWorld(1);
  const device = new SimulatedDisk(world, 64 * MiB);
  const shared = world.random.bytes(2 * BLOCK);
  const work = async () => {
    const volume = await openVolume(world, device, { compression: 'off' });
    const { disks } = volume;
    await disks.apply(disks.plans.create('vm', 2 * MiB, 0));
    const io = disks.ioOf(disks.plans.find('vm'));
    await io.write(0, shared);
    await disks.apply(disks.plans.snapshot(['vm@one'], 0));
    await io.write(MiB, world.random.bytes(16 * BLOCK));
    await volume.checkpoint();
    const { space } = volume.state;
    const limit = space.occupied - 1;
    space.limitFor = () => limit;
    await t.throwsAsync(io.discard(BLOCK, BLOCK), { code: 'ENOSPC' });
    await io.discard(BLOCK, 2 * MiB - BLOCK);
    t.true((await readBytes(io, 0, 2 * MiB)).equals(Buffer.concat([shared.subarray(0, BLOCK)], 2 * MiB)));
    t.deepEqual(await readBytes(disks.ioOf(disks.plans.find('vm@one')), 0, shared.length), shared);
    await volume.close();
    t.deepEqual((await check(world, device)).problems, []);
  };
  return world.clock.run(work());
});
