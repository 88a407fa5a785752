// A simulator that cannot fail proves nothing.
import test from 'ava';
import { liveThrough } from '../../simulation/daemon/run.js';
import { sabotage, SABOTAGES } from '../../simulation/daemon/sabotages.js';

const MAX_SEEDS = 200;

for (const [what, fault] of Object.entries(SABOTAGES)) {
  test.serial(`[full] the simulated daemon shows ${what}`, async (t) => {
    t.teardown(sabotage(fault));
    const search = async () => {
      for (let seed = fault.seed; seed < fault.seed + MAX_SEEDS; seed++)
        await liveThrough(seed, 30, {}, fault.events, fault.needs).catch((error) => {
          if (!fault.symptom.test(error.message)) return;
          t.log(`seed ${seed}`);
          throw error;
        });
    };
    await t.throwsAsync(search, { message: fault.symptom });
  });
}
