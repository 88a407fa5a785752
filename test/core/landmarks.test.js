// Whenever the daemon ends, what it has recorded about a disk must still fit that disk.
import assert from 'node:assert/strict';
import test from 'ava';
import { sight, signOfAge } from '../../dist/core/block/landmark.js';
import { Landmarks } from '../../dist/core/block/landmarks.js';
import { coalesced } from '../../dist/core/runtime/async.js';
import { SimulatedDisk } from '../simulation/disk.js';
import { createWorld, seeds } from '../simulation/world.js';

const SECTORS = 12;

/** Rewrites a small disk with few contents, so that sectors return to what they held. Resolves with the most landmarks. */
async function rewrite(world, hasLookalike) {
  const { clock, random } = world;
  const disk = new SimulatedDisk(world, 512 * SECTORS);
  let recorded = [];
  let most = 0;
  const saveNow = coalesced(() => landmarks.record(async (marks) => void (recorded = marks)));
  const landmarks = new Landmarks([], [], { saveNow, saveSoon() {}, hasLookalike: () => hasLookalike, clock });
  for (let step = 0; step < 300; step++) {
    const offset = 512 * random.below(SECTORS - 2);
    const data = Buffer.alloc(512 * random.pick([1, 1, 3]), random.below(5));
    await landmarks.change(disk, offset, data.length, data, () => disk.write(offset, data));

    const sightings = recorded.map((mark) => sight(mark, disk.bytes.subarray(mark[0], mark[0] + 512)));
    const wrong = sightings.filter(({ shows }) => shows !== 'it').length;
    assert(wrong === 0 || (!hasLookalike && 2 * wrong < recorded.length), `${wrong} of ${recorded.length} are wrong`);
    assert(!signOfAge(sightings, () => false), 'it looks like an older copy');
    most = Math.max(most, recorded.length);

    if (random.chance(0.7)) await landmarks.flush(disk);
    if (random.chance(0.2)) await saveNow();
    await clock.sleep(300);
  }
  return most;
}

for (const hasLookalike of [false, true])
  test(`${hasLookalike ? 'all' : 'most'} recorded landmarks are right after each write, and none shows an older copy`, async (t) => {
    for (const seed of seeds(5)) {
      const world = createWorld(seed);
      t.true((await world.clock.run(rewrite(world, hasLookalike))) >= 5, `SEED=${seed}`);
    }
  });
