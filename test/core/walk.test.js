import test from 'ava';
import { DoubtfulWrite } from '../../dist/core/runtime/errors.js';
import { stretches, walk, walkAhead } from '../../dist/core/runtime/walk.js';
import { createWorld } from '../simulation/world.js';

const numbers = (count) => Array.from({ length: count }, (_, i) => i);

/** Its `step` takes a random time, and fails for the items in `failures`. */
function walkTest(title, body) {
  test(title, (t) => {
    const { clock, random } = createWorld(1);
    const seen = { begun: [], running: 0, most: 0, failures: new Map() };
    const step = async (item) => {
      seen.begun.push(item);
      seen.most = Math.max(seen.most, ++seen.running);
      await clock.sleep(1 + random.below(9));
      seen.running--;
      if (seen.failures.has(item)) throw seen.failures.get(item);
      return item;
    };
    return clock.run(body(t, step, seen, clock));
  });
}

walkTest('a walk keeps its window full, and hands results over in order', async (t, step, seen, clock) => {
  const results = [];
  for await (const result of walkAhead(numbers(200), 8, step)) results.push(result);
  t.deepEqual(results, numbers(200));
  t.is(seen.most, 8);
  t.true(clock.now() <= (200 / 8) * 9);
});

walkTest('a walk that is left early has no step running', async (t, step, seen) => {
  for await (const result of walkAhead(numbers(200), 8, step)) if (result === 20) break;
  t.is(seen.running, 0);
  t.is(seen.begun.length, 28);
});

walkTest('a failure ends a walk once every step has ended', async (t, step, seen) => {
  seen.failures.set(20, new Error('first')).set(21, new Error('second'));
  await t.throwsAsync(walk(numbers(200), 8, step), { message: 'first' });
  t.is(seen.running, 0);
  t.true(seen.begun.length <= 28);
});

walkTest('a write that may still land is not hidden by an earlier failure', async (t, step, seen) => {
  seen.failures.set(0, new Error('first')).set(1, new DoubtfulWrite('second', Promise.resolve()));
  await t.throwsAsync(walk(numbers(2), 8, step), { instanceOf: DoubtfulWrite });
});

walkTest('pacing narrows a walk on its way, and can end it', async (t, step, seen) => {
  const pacing = {
    atOnce: 8,
    async beforeStep() {
      if (seen.begun.length === 20) pacing.atOnce = 1;
      if (seen.begun.length === 21) seen.most = 0;
      if (seen.begun.length === 40) throw new Error('stopped');
    },
  };
  await t.throwsAsync(walk(numbers(200), pacing, step), { message: 'stopped' });
  t.like(seen, { most: 1, running: 0, begun: numbers(40) });
});

test('a range is cut at each multiple of the unit', (t) => {
  t.is([...stretches(5, 21, 8)].join(' '), '5,8 8,16 16,21');
  t.deepEqual([...stretches(5, 5, 8)], []);
});
