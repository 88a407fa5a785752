// What the crash simulators do with packing on. The model's blocks are shifted copies of each other, so many become differences.
import assert from 'node:assert/strict';
import { Random } from '../world.js';

const BALLAST_AT = 2 ** 44;
const BALLAST_STEP = 256 * 1024;

/** It looks for work so often that packing meets every other step, and now and then it is asked to compact. */
export function hurryPacking({ compactor }, random) {
  compactor.lookMs = random.pick([0.5, 5, 200]);
  // Most rests are left out, or a crash would nearly always come first.
  const { courtesy } = compactor;
  courtesy.rest = async () => random.chance(0.05) && (await courtesy.clock.sleep(1));
  if (random.chance(0.5)) void compactIfPossible(compactor);
}

export function compactIfPossible(compactor) {
  return compactor.compact().catch((error) => assert.match(error.code, /^(EIO|EROFS|ENOSPC|EINTR)$/, error.stack));
}

/** Adds what a volume has done to the counts of a run. */
export function countPacking(seen, volume) {
  const { differenceChunks = 0, retiredChunks = 0 } = volume?.state.maps.packed ?? {};
  const { sweeps = 0, dissolvedFrames = 0 } = volume?.compactor.counters ?? {};
  const whilePacking = Number(volume?.compactor.isBusy ?? false);
  for (const [name, count] of Object.entries({
    differenceChunks,
    retiredChunks,
    sweeps,
    dissolvedFrames,
    whilePacking,
  }))
    seen[name] = (seen[name] ?? 0) + count;
}

/** Fills what packing has freed with data that it cannot shrink, outside the model. */
export class Ballast {
  #random = new Random(1);
  #end = BALLAST_AT;

  async topUp(volume) {
    try {
      for (; ; this.#end += BALLAST_STEP) await volume.write(this.#end, this.#random.bytes(BALLAST_STEP));
    } catch (error) {
      assert.equal(error.code, 'ENOSPC');
    }
  }

  /** Leaves a little room. */
  async lighten(volume, steps) {
    this.#end -= steps * BALLAST_STEP;
    await volume.discard(this.#end, steps * BALLAST_STEP);
  }
}
