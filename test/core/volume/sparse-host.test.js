import test from 'ava';
import { PLAIN_TRAITS } from '../../../dist/core/block/block-device.js';
import { ignore } from '../../../dist/core/runtime/async.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { prose } from '../../support/versions.js';
import { MiB, openVolume } from '../../support/volume.js';

/** A sparse file of 64 MiB, on a file system with less room than that. */
function sparseDisk(world, hostBytes) {
  const disk = new SimulatedDisk(world, 64 * MiB);
  const pages = new Set();
  disk.traits = { ...PLAIN_TRAITS, roomLeft: async () => hostBytes - 4096 * pages.size };
  disk.fillHost = () => (hostBytes = 4096 * pages.size);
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

/** The work may be refused, but must leave the room to give everything back. */
function roomTest(what, mebibytes, work) {
  test.serial(`[full] ${what} cannot fill the host`, (t) => {
    const world = createWorld(1);
    const disk = sparseDisk(world, (mebibytes + 8) * MiB);
    const run = async () => {
      const volume = await openVolume(world, disk, { compression: 'off' });
      const length = mebibytes * 256;
      const scattered = Array.from({ length }, (_, i) => ((i * 337) % length) * 4096);
      const fill = (offset) => volume.write(offset, world.random.bytes(4096));
      for (let at = 0; at < length; at += 64) await Promise.allSettled(scattered.slice(at, at + 64).map(fill));
      await volume.flush();
      await world.clock.sleep(3000);
      await work({ volume, disk, scattered });
      await world.clock.sleep(2000);
      t.deepEqual(world.warnings, []);
      await volume.discard(0, 64 * MiB);
      await volume.close();
    };
    return world.clock.run(run());
  });
}

roomTest('laying out what was read', 24, async ({ volume, disk }) => {
  disk.distanceMs = 2;
  for (let offset = 0; offset < 24 * MiB; offset += MiB / 8) await readBytes(volume, offset, MiB / 8);
});

roomTest('flushed duplicates', 6, async ({ volume }) => {
  const copy = await readBytes(volume, 0, 4096);
  for (let offset = 12 * MiB; offset < 20 * MiB; offset += 4096) {
    await volume.write(offset, copy).catch(ignore);
    await volume.flush();
  }
});

roomTest('small flushed discards', 9, async ({ volume, scattered }) => {
  for (const offset of scattered) {
    await volume.discard(offset, 4096);
    await volume.flush();
  }
});

test('packing does not stall a volume whose host others have filled', async (t) => {
  const world = createWorld(1);
  const disk = sparseDisk(world, 64 * MiB);
  const work = async () => {
    const volume = await openVolume(world, disk, { compression: 'auto' });
    await volume.write(0, prose(1, MiB));
    await volume.flush();
    await world.clock.sleep(2000);
    disk.fillHost();
    await world.clock.sleep(30_000);
    await t.throwsAsync(volume.compactor.compact(), { code: 'ENOSPC' });
    t.deepEqual(world.warnings, []);
    await volume.flush();
  };
  await world.clock.run(work());
});
