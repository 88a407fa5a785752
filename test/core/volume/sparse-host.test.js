import test from 'ava';
import { PLAIN_TRAITS } from '../../../dist/core/block/block-device.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld } from '../../simulation/world.js';
import { MiB, openVolume } from '../../support/volume.js';

/** A sparse file of 64 MiB, on a file system with less room than that. */
function sparseDisk(world, hostBytes) {
  const disk = new SimulatedDisk(world, 64 * MiB);
  const pages = new Set();
  disk.traits = { ...PLAIN_TRAITS, roomLeft: async () => hostBytes - 4096 * pages.size };
  disk.onRequest = (kind, offset, length) => {
    for (let page = Math.floor(offset / 4096); page * 4096 < offset + length; page++) {
      if (kind === 'discard') pages.delete(page);
      if (kind !== 'write' || pages.has(page)) continue;
      if (4096 * pages.size >= hostBytes) throw new StackError('ENOSPC', 'the host is full');
      pages.add(page);
    }
  };
  return disk;
}

test('[full] a volume that fills its host takes a discard, and new data after that', async (t) => {
  const world = createWorld(1);
  const work = async () => {
    const volume = await openVolume(world, sparseDisk(world, 16 * MiB), { compression: 'off' });
    const writes = Array.from({ length: 24 }, (_, i) => volume.write(i * MiB, world.random.bytes(MiB)));
    const refusals = (await Promise.allSettled(writes)).flatMap(({ reason }) => reason?.code ?? []);
    t.deepEqual(new Set(refusals), new Set(['ENOSPC']));
    await volume.flush();
    await volume.discard(0, 24 * MiB);
    await volume.write(0, world.random.bytes(4 * MiB));
    await volume.close();
  };
  await world.clock.run(work());
});
