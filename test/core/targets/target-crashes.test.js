import test from 'ava';
import { WriteIntent } from '../../../dist/core/block/write-intent.js';
import { EraWriter } from '../../../dist/core/formats/era/index.js';
import { Journal } from '../../../dist/core/formats/integrity/index.js';
import { ZonedMetadata } from '../../../dist/core/formats/zoned/index.js';
import { StackError } from '../../../dist/core/runtime/errors.js';
import { Slots, Tiers } from '../../../dist/core/targets/cache/tiers/index.js';
import { Tier } from '../../../dist/core/targets/cache/tiers/tier.js';
import { ArrayState, Member } from '../../../dist/core/targets/raid/array/index.js';
import { Sync } from '../../../dist/core/targets/raid/array/sync.js';
import { ARRAY_KINDS } from '../../simulation/targets/arrays.js';
import { TARGET_LIVES } from '../../simulation/targets/index.js';
import { FULL, seedsByTier } from '../../support/tiers.js';

for (const [name, live] of Object.entries(TARGET_LIVES))
  for (const [tier, some] of seedsByTier({ quick: 2, full: 12 }))
    test.serial(`${tier}${name} loses no flushed write in crashes, outages, full disks and reloads`, async (t) => {
      const counts = {};
      for (const seed of some) await t.notThrowsAsync(live(seed, 5, counts), `SEED=${seed}`);
      if (tier === FULL) t.true(counts.crash >= 5);
    });

// The simulated members are smaller than one real step.
for (const [tier, some] of seedsByTier({ quick: 1, full: 4 }))
  test.serial(`${tier}arrays lose no flushed write while many steps of a sync overlap`, async (t) => {
    const { stepEnd } = Sync.prototype;
    t.teardown(() => (Sync.prototype.stepEnd = stepEnd));
    Sync.prototype.stepEnd = function (start) {
      return Math.min(stepEnd.call(this, start), start - (start % 4096) + 4096);
    };
    for (const kind of ARRAY_KINDS)
      for (const seed of some) await t.notThrowsAsync(TARGET_LIVES[kind](seed, 5, {}), `${kind}, SEED=${seed}`);
  });

const { soil } = Slots.prototype;

function soilWithoutSpoiling(slot) {
  if (!this.isDirty(slot)) soil.call(this, slot);
}

const WRONG_BYTES = { code: 'ERR_ASSERTION', message: /^sector \d+ holds|^the origin lacks/ };
const WRONG_TAG = { code: 'EILSEQ', message: /does not match its tag/ };
/** How each simulation must notice. A sabotage that merely crashes proves nothing. */
const SIGNS = {
  raid1: { message: /to be written with no mark/ },
  'integrity B': { message: /to be written with no mark/ },
  'integrity J': WRONG_TAG,
  era: { code: 'ERR_ASSERTION', message: /is left out/ },
};

/** Each breaks one rule, which the simulation must notice. */
const SABOTAGES = [
  ['raid1', 'writes that are not marked first', WriteIntent, 'mark', async () => {}],
  ['raid5', 'a member that is trusted while it is behind', ArrayState, 'holds', (member) => member.isUp],
  ['mirror', 'members that are not flushed', Member, 'flush', async () => {}],
  ['integrity B', 'writes that are not marked first', WriteIntent, 'mark', async () => {}],
  ['integrity J', 'a journal that is not replayed', Journal, 'replay', async () => {}],
  ['cache', 'devices that are not flushed', Tier, 'flush', async () => {}],
  ['cache', 'a slot that is clean though it was written during its copy', Slots, 'soil', soilWithoutSpoiling],
  ['writecache', 'a loss that goes unnoticed', Tiers, 'noticeLoss', () => {}],
  ['era', 'blocks that are not marked', EraWriter, 'mark', async () => {}],
  ['zoned', 'metadata that is not flushed', ZonedMetadata, 'flush', async () => {}],
];

for (const [name, what, { prototype }, method, broken] of SABOTAGES)
  test.serial(`[full] the simulation of ${name} notices ${what}`, async (t) => {
    const sound = prototype[method];
    t.teardown(() => (prototype[method] = sound));
    prototype[method] = broken;
    const sign = SIGNS[name] ?? WRONG_BYTES;
    // With some seeds, another safeguard refuses before the harm shows.
    const unlessRefused = (error) =>
      error instanceof StackError && !sign.message.test(error.message) ? undefined : Promise.reject(error);
    const search = async () => {
      for (let seed = 1; seed <= 100; seed++) await TARGET_LIVES[name](seed, 5).catch(unlessRefused);
    };
    await t.throwsAsync(search, sign);
  });
