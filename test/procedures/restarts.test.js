// Each procedure must end as it would have, though the daemon ends between every two of its steps.
import test from 'ava';
import { Rig } from '../contract/rig.js';
import { LVM_COMMANDS } from './lvm-commands.js';
import { MANUAL } from './manual.js';
import { Run } from './run.js';
import { recorded } from './steps.js';

const QUICK = 'the manual: uncache';
/** A later restart could mend what an earlier one broke, so each moment is also tried with none near it. */
const STRIDE = 3;
const ENDINGS = [
  () => 'kill',
  () => 'stop',
  ...Array.from({ length: STRIDE }, (_, first) => (index) => index % STRIDE === first && 'kill'),
];

function outcomeOf({ setUp, steps }, endingAt) {
  const rig = new Rig();
  const run = new Run(rig);
  const play = async () => {
    await rig.start();
    await run.setUp(setUp);
    await run.carryOut(steps, endingAt);
    return run.outcome();
  };
  return rig.machine.run(play());
}

const procedures = [
  ...Object.entries(MANUAL).map(([name, procedure]) => [`the manual: ${name}`, () => procedure]),
  ...Object.keys(LVM_COMMANDS).map((name) => [`LVM: ${name}`, () => recorded(name)]),
];

for (const [title, load] of procedures)
  test.serial(`${title === QUICK ? '' : '[full] '}${title}, with restarts between the steps`, async (t) => {
    const procedure = load();
    const expected = await outcomeOf(procedure, () => undefined);
    for (const endingAt of ENDINGS) t.deepEqual(await outcomeOf(procedure, endingAt), expected);
  });
