import test from 'ava';
import fc from 'fast-check';
import { InFlight } from '../../dist/core/runtime/in-flight.js';

test('requests in flight are kept as a Map would keep them, under ids that never come again', (t) => {
  const step = fc.option(fc.nat(), { freq: 2 });
  const property = fc.property(fc.array(step, { size: 'large' }), (steps) => {
    const inFlight = new InFlight();
    const model = new Map();
    const ids = [];
    for (const ending of steps) {
      if (ending === null) {
        const item = { number: ids.length };
        const id = inFlight.add(item);
        t.true(id > (ids.at(-1) ?? 0));
        model.set(id, item);
        ids.push(id);
      } else for (const holder of [inFlight, model]) holder.delete(ids[ending % ids.length]);
    }
    t.deepEqual([inFlight.size, inFlight.values()], [model.size, [...model.values()]]);
    const isOdd = ({ number }) => number % 2 === 1;
    t.deepEqual([inFlight.oldest(), inFlight.oldest(isOdd)], [[...model.values()][0], [...model.values()].find(isOdd)]);
    t.true(ids.every((id) => inFlight.get(id) === model.get(id)));
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});
