// The two crash simulators, with packing on.
import test from 'ava';
import { growAndCrash } from '../../simulation/volume/disk-trees.js';
import { crashRepeatedly } from '../../simulation/volume/volume-crashes.js';
import { expected } from '../../support/failures.js';

const PACKS = { packs: true };
const totals = {};

function add(seen) {
  for (const [what, count] of Object.entries(seen)) totals[what] = (totals[what] ?? 0) + count;
  return seen;
}

// Seed 10 starts full in both.
for (const seed of process.env.SEED ? [Number(process.env.SEED)] : [1, 2, 3, 4, 10]) {
  const tier = seed === 1 ? '' : '[full] ';
  test.serial(`${tier}flushed writes survive 15 crashes while they are packed (SEED=${seed})`, async (t) => {
    t.true(add(await crashRepeatedly(seed, 15, undefined, PACKS)).crashes >= 15);
  });

  test.serial(`${tier}snapshots survive 8 crashes while they are packed (SEED=${seed})`, async (t) => {
    t.true(add(await growAndCrash(seed, 8, undefined, PACKS)).commands > 0);
  });
}

/** Each takes one safeguard out of a running volume. */
const SABOTAGES = {
  'a base that dies with its last block'({ state: { maps } }) {
    maps.markAsBase = () => {};
  },

  'a sweep that does not hear of all bases'({ state: { log } }) {
    const readVerified = log.readVerified.bind(log);
    log.readVerified = (blob, route) => (blob.codec === 3 && !route ? Buffer.alloc(2) : readVerified(blob, route));
  },
};

if (!process.env.SEED) {
  test.serial('[full] those runs reached every hard case of packing', (t) => {
    t.log(totals);
    for (const what of ['differenceChunks', 'retiredChunks', 'sweeps', 'dissolvedFrames', 'whilePacking', 'noSpace'])
      t.true(totals[what] > 0, what);
  });

  for (const [what, sabotage] of Object.entries(SABOTAGES)) {
    test.serial(`[full] the simulator catches ${what}`, async (t) => {
      const error = await t.throwsAsync(async () => {
        for (let seed = 1; seed < 5; seed++) await crashRepeatedly(seed, 15, sabotage, PACKS);
      });
      t.true(error.code === 'ERR_ASSERTION' || expected(error).code === 'EIO', error.stack);
    });
  }
}
