import { checkVolume } from '../../dist/core/formats/volume/repair/check.js';
import { defaultCodecs, parseCompressionType } from '../../dist/core/formats/volume/packing/codecs.js';
import { batchPacker } from '../../dist/core/formats/volume/packing/batch-packer.js';
import { runHere } from '../../dist/core/runtime/work-queue.js';
import { Volume } from '../../dist/core/formats/volume/volume.js';

export const MiB = 2 ** 20;

/** Simulated machines do not share a host. */
const noClaims = { take: async () => () => {}, challenge: async () => 'no holder' };

export async function openVolume(world, disk, { compression = 'zstd:1', codecs = defaultCodecs(), ...options } = {}) {
  const volume = await Volume.open(disk, {
    environment: world.environment,
    codecs,
    // The tuned path, with simulated time in place of a thread.
    packer: batchPacker(codecs, async (_priority, batch) => {
      await world.clock.sleep(world.random.next());
      runHere(batch);
    }),
    claims: noClaims,
    logicalBlocks: 2 ** 40,
    physicalBlocks: disk.size / 4096,
    cacheBytes: 8 * MiB,
    indexWindow: 65_536,
    readOnly: false,
    ...options,
  });
  await volume.setCompression(compression === 'off' ? { type: 'off' } : parseCompressionType(compression));
  volume.index.enable();
  volume.resume();
  return volume;
}

export function check(world, disk, options = {}) {
  return checkVolume(disk, {
    environment: world.environment,
    codecs: defaultCodecs(),
    claims: noClaims,
    repair: false,
    ...options,
  });
}
