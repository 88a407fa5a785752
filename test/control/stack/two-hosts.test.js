import test from 'ava';
import { Registration } from '../../../dist/control/multipath/monitor/maps/registration.js';
import { LockFence } from '../../../dist/control/stack/fencing/lock-fence.js';
import { Lease } from '../../../dist/core/formats/ownership/lease.js';
import { WriteGuard } from '../../../dist/core/guard/write-guard.js';
import { sabotage } from '../../simulation/daemon/sabotages.js';
import { simulateHosts } from '../../simulation/hosts/run.js';
import { eachSeedByTier } from '../../support/tiers.js';

for (const [tier, seed] of eachSeedByTier({ quick: 1, full: 12 }))
  test.serial(`${tier}two hosts lose nothing, and one of them ends up serving (SEED=${seed})`, async (t) => {
    t.true((await simulateHosts(seed)) > 0);
  });

for (const [tier, seed] of eachSeedByTier({ quick: 1, full: 12 }))
  test.serial(`${tier}so they do on storage that cannot fence (SEED=${seed})`, async (t) => {
    t.true((await simulateHosts(seed, false)) > 0);
  });

/** Each search begins at a seed from which it is short. */
const SABOTAGES = {
  'a holder that never looks at its lease again': {
    seed: 1,
    canFence: false,
    patch: [
      Lease,
      'look',
      async (lease) => {
        lease.sureUntil = Infinity;
        return Buffer.alloc(4096);
      },
    ],
  },
  'a path that registers again after it was preempted': {
    seed: 1,
    symptom: /key of the old holder is back|old holder landed/,
    patch: [
      Registration,
      'join',
      (self, sound, session, { key }) => session.send(self.registering(key)).then(() => true),
    ],
  },
  'a map that replays the writes of a holder that was fenced': {
    seed: 17,
    patch: [WriteGuard, 'disown', async () => {}],
  },
  "a restart that leaves Ceph's lock free": {
    seed: 1,
    symptom: /taken over during a restart/,
    patch: [LockFence, 'keepFor', async () => {}],
  },
};

/** A sabotage can also leave both hosts waiting. The search is for the write that lands. */
function unlessNobodyServes(error) {
  if (error.operator !== 'deepStrictEqual') throw error;
}

for (const [what, fault] of Object.entries(SABOTAGES))
  test.serial(`[full] the simulated hosts show ${what}`, async (t) => {
    t.teardown(sabotage(fault));
    const search = async () => {
      for (let seed = fault.seed; seed < fault.seed + 200; seed++)
        await simulateHosts(seed, fault.canFence).catch(unlessNobodyServes);
    };
    await t.throwsAsync(search, { message: fault.symptom ?? /old holder landed/ });
  });
