import test from 'ava';
import { growAndCrash } from '../../simulation/volume/disk-trees.js';
import { expected } from '../../support/failures.js';
import { eachSeedByTier } from '../../support/tiers.js';

const totals = {};

for (const [tier, seed] of eachSeedByTier({ quick: 1, full: 6 })) {
  test.serial(`${tier}trees of disks survive 12 crashes, and give all space back (SEED=${seed})`, async (t) => {
    const seen = await growAndCrash(seed, 12);
    for (const [what, count] of Object.entries(seen)) totals[what] = (totals[what] ?? 0) + count;
    t.true(seen.commands > 0);
  });
}

/** Each takes one safeguard out of a running volume. */
const SABOTAGES = {
  'a write to a leaf that is shared'({ state: { maps } }) {
    maps.nodes.isUnshared = (node) => node !== 0;
  },

  'a copy of a leaf that does not count its chunks'({ state: { maps } }) {
    const countChildren = maps.nodes.countChildren.bind(maps.nodes);
    maps.nodes.countChildren = (slots, level, count) => (level > 0 || count < 0) && countChildren(slots, level, count);
  },

  'a dead node that keeps its children'({ state: { maps } }) {
    const countChildren = maps.nodes.countChildren.bind(maps.nodes);
    maps.nodes.countChildren = (slots, level, count) => count > 0 && countChildren(slots, level, count);
  },

  'a command that is answered before it is durable'(volume) {
    volume.disks.volume = Object.assign(Object.create(volume), { flush: async () => {} });
  },

  'a command that is not journaled'({ state: { log } }) {
    const append = log.journal.append.bind(log.journal);
    log.journal.append = (entry, ...rest) => entry.kind !== 'catalog' && append(entry, ...rest);
  },
};

if (!process.env.SEED) {
  test.serial('[full] those runs reached every hard case', (t) => {
    t.log(totals);
    for (const [what, count] of Object.entries(totals)) t.true(count > 0, what);
  });

  for (const [what, sabotage] of Object.entries(SABOTAGES)) {
    test.serial(`[full] the simulator catches ${what}`, async (t) => {
      const error = await t.throwsAsync(async () => {
        for (let seed = 1; seed < 5; seed++) await growAndCrash(seed, 12, sabotage);
      });
      t.true(error.code === 'ERR_ASSERTION' || expected(error).code === 'EIO', error.stack);
    });
  }
}
