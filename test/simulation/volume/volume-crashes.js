import assert from 'node:assert/strict';
import { choiceFor } from '../../../dist/core/block/copies.js';
import { defaultCodecs } from '../../../dist/core/volume/packing/codecs.js';
import { check, MiB, openVolume } from '../../support/volume.js';
import { SimulatedDisk } from '../disk.js';
import { Model } from '../model.js';
import { Workload } from '../workload.js';
import { createWorld } from '../world.js';
import { Ballast, compactIfPossible, countPacking, hurryPacking } from './packing.js';

const FULL_BLOCKS = 15_000;

/** A mirror, whose first copy is wrong at the places in `rot` until they are written or mended. */
class RottingMirror extends SimulatedDisk {
  rot = new Set();

  async read(offset, into) {
    const choice = choiceFor(into);
    await super.read(offset, into);
    if (choice) choice.copies = 2;
    if (choice?.isProven) this.#mend(offset, into.length);
    if (!choice?.copy) for (const place of this.#rotIn(offset, into.length)) into[place - offset] ^= 1;
  }

  write(offset, data) {
    this.#mend(offset, data.length);
    return super.write(offset, data);
  }

  #mend(offset, length) {
    for (const place of this.#rotIn(offset, length)) this.rot.delete(place);
  }

  #rotIn(offset, length) {
    return [...this.rot].filter((place) => place >= offset && place < offset + length);
  }
}

/**
 * One volume, crashed again and again. Returns counts of what was exercised.
 * Every tenth seed starts with it full, every twentieth also on a mirror that rots.
 * Every fourth has it on a sparse file, and every third far away and read in order.
 */
export async function crashRepeatedly(seed, crashes, sabotage = () => {}, { packs = false } = {}) {
  const world = createWorld(seed);
  const { random, clock } = world;
  const disk = new (seed % 20 === 0 ? RottingMirror : SimulatedDisk)(world, 64 * MiB);
  const model = new Model();
  const full = seed % 10 === 0;
  const regions = full
    ? [[0, packs ? FULL_BLOCKS / 8 : FULL_BLOCKS]]
    : [
        [0, seed % 3 === 0 ? 1200 : random.pick([packs ? 300 : 40, 600])],
        [2 ** 20 - 150, 300],
        [2 ** 40 - 50, 50],
      ];
  const isFaulty = () => Object.keys(disk.faults).length > 0;
  const tolerates = ({ code }) => (full && code === 'ENOSPC') || (isFaulty() && ['EIO', 'EROFS'].includes(code));
  const workload = new Workload(world, model, regions, tolerates);
  disk.traits = { ...disk.traits, allocatesOnWrite: seed % 4 === 0 };
  if (seed % 3 === 0) {
    disk.distanceMs = 1;
    workload.streaming = 0.04;
  }
  const weakHash = { ...defaultCodecs(), tuned: false, fingerprint: (block) => 1 + (block[0] % 16) };
  const seen = { crashes: 0, duringRecovery: 0, duringCheckpoint: 0, segmentsCollected: 0, noSpace: 0, stalls: 0 };
  Object.assign(seen, { bytesServedAhead: 0, bytesLaidOut: 0 });
  let volume;

  async function open() {
    volume = undefined;
    const opened = await openVolume(world, disk, {
      compression: packs ? 'auto' : random.pick(['off', 'lz4', 'zstd:1', 'zstd:1']),
      cacheBytes: random.pick([1, 200_000, 8 * MiB]),
      codecs: random.chance(0.15) ? weakHash : defaultCodecs(),
      indexWindow: 4096, // The smallest index, which a full volume outgrows.
    });
    opened.housekeeper.era = random.pick([0.001, 0.03, 1]);
    sabotage(opened);
    if (packs) hurryPacking(opened, random);
    return (volume = opened);
  }

  /** Runs `work` until the machine stops, some requests from now. */
  async function crashDuring(work, requests, aim = () => false) {
    const crashed = new Promise((resolve) => {
      disk.onRequest = (kind, offset) => {
        if (requests-- > 0 && !aim(kind, offset)) return undefined;
        if (kind === 'write' && offset % (8 * MiB) === 0) seen.duringCheckpoint++;
        return new Promise(resolve);
      };
    });
    await clock.run(Promise.race([crashed, work()]));
    clock.dropTimers();
    seen.crashes++;
    if (packs) countPacking(seen, volume);
    seen.segmentsCollected += volume?.collector.counters.segmentsCollected ?? 0;
    seen.bytesServedAhead += volume?.readAhead.counters.bytesServedAhead ?? 0;
    seen.bytesLaidOut += volume?.relayout.counters.bytesLaidOut ?? 0;
    seen.noSpace += volume?.committer.counters.noSpaceErrorCount ?? 0;
    assert(volume?.isWritable ?? true, `the volume turned read-only with no damage: ${world.warnings.at(-1)}`);
    seen.stalls += world.warnings.splice(0).filter((warning) => warning.includes('takes no writes')).length;
    Object.assign(disk, { onRequest() {}, faults: {} });
    // Otherwise only the process died, and the cache is still at risk during recovery.
    if (random.chance(0.8)) disk.losePower();
  }

  await clock.run(open());
  for (let first = 0, room = full && !packs; room; first += 250) {
    const incompressible = Array.from({ length: 250 }, (_, i) => 2 ** 30 + 2 * (first + i) + 1);
    room = await clock.run(workload.write(volume, first, 250, incompressible)).then(
      () => true,
      (error) => assert.equal(error.code, 'ENOSPC'),
    );
  }
  const ballast = new Ballast();
  const similar = Array.from({ length: regions[0][1] }, (_, i) => 2 ** 30 + i);
  if (full && packs) await clock.run(workload.write(volume, ...regions[0], similar));
  while (seen.crashes < crashes) {
    if (packs && random.chance(0.5)) await clock.run(compactIfPossible(volume.compactor));
    if (full && packs) await clock.run(ballast.topUp(volume));
    const { maps } = volume.state;
    for (let chunk = seen.crashes; disk.rot && chunk < maps.nextChunk; chunk += 199)
      if (maps.isAlive(chunk)) disk.rot.add(maps.locate(chunk).place);
    if (random.chance(0.2)) disk.faults = { [random.pick(['read', 'write', 'flush', 'discard'])]: 0.03 };
    const atSuperblock = random.chance(0.2)
      ? (kind, offset) => kind === 'write' && offset % (8 * MiB) === 0 && random.chance(0.3)
      : undefined;
    await crashDuring(
      () => workload.run(volume, 1 + random.below(8), full ? 150 : 40),
      random.below(full ? 1500 : 250),
      atSuperblock,
    );
    while (random.chance(0.3)) {
      await crashDuring(open, Infinity, (kind) => kind !== 'read' && random.chance(0.2));
      seen.duringRecovery++;
    }
    const report = await clock.run(check(world, disk, { leavesPerPass: random.pick([8, 1000]) }));
    assert.deepEqual([report.problems, report.lost], [[], []]);
    await clock.run(open().then(() => workload.readAll(volume, (block, bytes) => model.recovered(block, bytes))));
  }

  // Service recovers too: whatever happened, discarding makes room to write.
  for (const [first, blocks] of regions) await clock.run(workload.write(volume, first, blocks, Array(blocks).fill(0)));
  if (full && packs) await clock.run(ballast.lighten(volume, 1));
  await clock.run(workload.write(volume, 0, 40).then(() => workload.read(volume, 0, 40)));
  await clock.run(volume.close());
  assert.deepEqual((await clock.run(check(world, disk))).problems, []);
  return seen;
}
