import test from 'ava';
import { survive } from '../../../simulation/stack-chaos.js';
import { eachSeedByTier } from '../../../support/tiers.js';

for (const [tier, seed] of eachSeedByTier({ quick: 2, full: 8 })) {
  test.serial(
    `${tier}no request fails and no write is lost, ${seed % 2 ? 'on a map' : 'under a volume'} (SEED=${seed})`,
    (t) => t.notThrowsAsync(survive(seed, 40)),
  );
}

const SABOTAGES = {
  'a late write that is forgotten': (guard) => (guard.doubts.add = () => {}),
  'unflushed writes that are not replayed': (guard) => (guard.unflushed.writtenThrough = () => []),
};

for (const [what, sabotage] of Object.entries(SABOTAGES)) {
  test.serial(`[full] the simulator catches ${what}`, async (t) => {
    const runs = async () => {
      for (let seed = 1; seed < 100; seed += 2) await survive(seed, 40, sabotage);
    };
    await t.throwsAsync(runs, { code: 'ERR_ASSERTION', message: /^block \d+ holds/ });
  });
}
