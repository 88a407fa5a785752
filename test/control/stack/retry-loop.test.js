import test from 'ava';
import { RetryLoop } from '../../../dist/control/stack/reconciler/retry-loop.js';
import { Outage } from '../../../dist/core/runtime/errors.js';
import { createWorld } from '../../simulation/world.js';

test('an object tries again by itself, ever less often, and says why it is not there', async (t) => {
  const { clock } = createWorld(1);
  const began = clock.now();
  const times = [];
  const loop = new RetryLoop(clock, async () => {
    if (times.push(Math.round(clock.now() - began)) < 6) throw new Outage('no path is left');
  });
  loop.kick();
  await clock.advance(1000);
  t.like(loop.healthAlert('disk', 'remove it'), { state: 'waiting', cause: 'no path is left' });
  await clock.advance(60_000);
  t.deepEqual([times, loop.problem], [[0, 250, 750, 1750, 3750, 5750], undefined]);
});
