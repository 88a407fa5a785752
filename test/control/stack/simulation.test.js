import test from 'ava';
import { liveThrough } from '../../simulation/daemon/run.js';
import { seedsByTier } from '../../support/tiers.js';

const SEEDS_PER_TEST = 20;
const EVENTS = 30;
const counts = {};

for (const [tier, all] of seedsByTier({ quick: 2, full: 40 }))
  for (let first = 0; first < all.length; first += SEEDS_PER_TEST) {
    const some = all.slice(first, first + SEEDS_PER_TEST);
    test.serial(`${tier}a daemon serves no wrong byte, and heals (seeds ${some[0]} to ${some.at(-1)})`, async (t) => {
      for (const seed of some) await t.notThrowsAsync(liveThrough(seed, EVENTS, counts), `SEED=${seed}`);
    });
  }

if (!process.env.SEED) {
  test.serial("[full] a daemon's maps follow an array that gains and loses LUNs", async (t) => {
    const favoured = ['array gains a LUN', 'array loses a LUN', 'LUN is given to another disk', 'rescan', 'kill'];
    // Every fifth seed has an array.
    for (let seed = 1; seed < 40; seed += 5)
      await t.notThrowsAsync(liveThrough(seed, EVENTS, counts, favoured), `seed ${seed}`);
  });

  test.serial('[full] those runs met every kind of event often', (t) => {
    t.log(counts);
    for (const what of [
      'kill',
      'stop',
      'restart in place',
      'reconfigure',
      'rename',
      'suspend',
      'outage',
      'swapped disk',
      'full disk',
    ])
      t.true(counts[what] > 15, what);
    for (const what of ['other host stands in', 'offline tool', 'rings are lost', 'stray write', 'stray table'])
      t.true(counts[what] > 3, what);
    for (const what of [
      'array gains a LUN',
      'array loses a LUN',
      'rescan',
      'other guests take memory',
      'limits change',
    ])
      t.true(counts[what] > 5, what);
  });
}
