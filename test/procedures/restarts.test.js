// Each procedure must end as it would have, though the daemon ends between every two of its steps.
import test from 'ava';
import { Rig } from '../contract/rig.js';
import { LVM_COMMANDS } from './lvm-commands.js';
import { MANUAL } from './manual.js';
import { Run } from './run.js';
import { recorded } from './steps.js';

const QUICK = 'the manual: merge';
/** A later restart could mend what an earlier one broke, so each moment is also tried with none near it. */
const STRIDE = 3;
const APART = Array.from({ length: STRIDE }, (_, first) => (index) => index % STRIDE === first && 'kill');
const BETWEEN_ALL_DISKS = ['shrink', 'pvmove'];
const kill = () => 'kill';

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

function procedureTest(title, procedure, endings) {
  test.serial(`${title === QUICK ? '' : '[full] '}${title}, with restarts between the steps`, async (t) => {
    const expected = await outcomeOf(procedure, () => undefined);
    for (const endingAt of endings) t.deepEqual(await outcomeOf(procedure, endingAt), expected);
  });
}

for (const [name, procedure] of Object.entries(MANUAL))
  procedureTest(`the manual: ${name}`, procedure, [kill, () => 'stop', ...(name.startsWith('suspend') ? [] : APART)]);

for (const name of Object.keys(LVM_COMMANDS)) {
  const procedure = recorded(name);
  const stopInReload = (index) => ['suspend', 'resume'].includes(procedure.steps[index]?.[0]) && 'stop';
  // LVM writes the same to three disks, and only the first write changes what the newest metadata is.
  const isRepeat = ([verb, disk] = []) => verb === 'write' && ['d1', 'd2'].includes(disk);
  const killOnce = (index) => !isRepeat(procedure.steps[index - 1]) && 'kill';
  procedureTest(`LVM: ${name}`, procedure, [BETWEEN_ALL_DISKS.includes(name) ? kill : killOnce, stopInReload]);
}
