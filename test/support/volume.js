import { checkVolume } from '../../dist/core/volume/repair/check.js';
import { defaultCodecs, parseCompressionType } from '../../dist/core/volume/packing/codecs.js';
import { batchPacker } from '../../dist/core/volume/packing/batch-packer.js';
import { LeaseHolder } from '../../dist/core/runtime/lease-holder.js';
import { runHere } from '../../dist/core/runtime/work-queue.js';
import { Volume } from '../../dist/core/volume/volume.js';

export const MiB = 2 ** 20;

const opened = new WeakMap();

/** Each open is a restart, for which a volume that was only paused has crashed. */
function restarted({ environment }, disk) {
  if (!opened.has(disk)) opened.set(disk, { notes: new Map() });
  const { notes, last } = opened.get(disk);
  if (last?.running === false) last.lease.abandon();
  return { ...environment, holder: new LeaseHolder(undefined, notes) };
}

export async function openVolume(world, disk, { compression = 'zstd:1', codecs = defaultCodecs(), ...options } = {}) {
  const volume = await Volume.open(disk, {
    environment: restarted(world, disk),
    codecs,
    // The tuned path, with simulated time in place of a thread.
    packer: batchPacker(codecs, async (_priority, batch) => {
      await world.clock.sleep(world.random.next());
      runHere(batch);
    }),
    logicalBlocks: 2 ** 40,
    physicalBlocks: disk.size / 4096,
    cacheBytes: 8 * MiB,
    indexWindow: 65_536,
    readOnly: false,
    ...options,
  });
  await volume.setCompression(compression === 'off' ? { type: 'off' } : parseCompressionType(compression));
  volume.index.minWantedBytes = 0;
  volume.index.enable();
  volume.resume();
  opened.get(disk).last = volume;
  return volume;
}

export function check(world, disk, options = {}) {
  return checkVolume(disk, {
    environment: restarted(world, disk),
    codecs: defaultCodecs(),
    repair: false,
    ...options,
  });
}
