import test from 'ava';
import { crashRepeatedly } from '../../simulation/volume/volume-crashes.js';
import { eachSeedByTier } from '../../support/tiers.js';

const totals = {};

for (const [tier, seed] of eachSeedByTier({ quick: 1, full: 21 })) {
  test.serial(`${tier}flushed writes survive 50 crashes (SEED=${seed})`, async (t) => {
    const seen = await crashRepeatedly(seed, 50);
    for (const [what, count] of Object.entries(seen)) totals[what] = (totals[what] ?? 0) + count;
    t.true(seen.crashes >= 50);
  });
}

if (!process.env.SEED) {
  test.serial('[full] those runs reached every hard case', (t) => {
    t.log(totals);
    t.true(totals.crashes >= 1000);
    for (const [what, count] of Object.entries(totals)) t.true(count > 0, what);
  });
}
