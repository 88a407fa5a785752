import test from 'ava';
import { Probation } from '../../../../dist/control/multipath/monitor/paths/probation.js';

for (const [failsEvery, passes] of [
  [100, false],
  [Infinity, true],
]) {
  test(`a test that begins late ${passes ? 'passes a sound path' : 'still finds a rare error'}`, async (t) => {
    const probation = new Probation();
    const policy = { doubleFailureMs: 1000, sampleMs: 1000, threshold: 1, gapMs: 1000 };
    let reads = 0;
    const read = async () => {
      if (++reads % failsEvery === 0) throw new Error('lost');
    };
    const link = { size: 2 ** 20, endpoint: { label: 'sda' }, read };
    const environment = { clock: { now: () => 1001 }, random: () => 0, log: { info() {}, warn() {} } };
    for (let i = 0; i < 2; i++) probation.noteFailure(policy, 0);
    t.true(probation.holdsBack(policy, 0));
    t.false(probation.tick(link, environment));
    await new Promise(setImmediate);
    t.is(probation.tick(link, environment), passes);
    t.is(probation.holdsBack(policy, 1001), !passes);
  });
}
