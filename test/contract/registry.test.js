// The contract of every device, for every registered target above and below the others.
// PAIR='thin on raid' runs one pair, and TRACE=1 shows the daemon's log.
import test from 'ava';
import { TARGET_TYPES } from '../../dist/core/targets/index.js';
import { FULL } from '../support/tiers.js';
import { careless } from './careless.js';
import { Pair } from './pair.js';
import { targetsWithWrites } from './recipes.js';
import { fill, SCENARIOS } from './scenarios.js';

TARGET_TYPES.set(careless.name, careless);
const TYPES = targetsWithWrites();

async function keepsContract(t, upper, lower) {
  for (const [title, { ini = '', run }] of Object.entries(SCENARIOS)) {
    const pair = new Pair();
    pair.machine.ini = ini;
    const work = pair.build(upper, lower).then(async () => run(pair, await fill(pair)));
    await t.notThrowsAsync(pair.machine.run(work), title);
  }
}

const QUICK = ['thin on vdo', 'careless on crypt', 'snapshot on raid', 'writecache on multipath'];

for (const upper of TYPES)
  for (const lower of TYPES) {
    const title = `${upper} on ${lower}`;
    if ((process.env.PAIR ?? title) !== title) continue;
    const tier = QUICK.includes(title) ? '' : FULL;
    test.serial(`${tier}${title} keeps the contract`, (t) => keepsContract(t, upper, lower));
  }
