import test from 'ava';
import { FactStore } from '../../../dist/core/mapper/facts/store.js';
import { createWorld } from '../../simulation/world.js';

test('each save has all records as they were at one moment', async (t) => {
  const { clock } = createWorld(1);
  const store = new FactStore(clock, { changes: 0 });
  const saves = [];
  store.write = async (saved) => {
    await clock.sleep(100);
    saves.push(saved.map(({ facts }) => facts.generation));
  };
  const records = ['a', 'b', 'c'].map((disk) => {
    const whereabouts = () => ({ via: [disk, 0], anchors: [[disk, 0]], ranges: [{ disk, start: 0, end: 512 }] });
    return store.hold({ writes: true, device: {}, whereabouts }, undefined, { generation: 1 });
  });
  const raise = (generation) => store.change(records.slice(0, 2), () => ({ generation }));
  await clock.run(Promise.all([raise(2), clock.sleep(50).then(() => raise(3))]));
  t.deepEqual(saves, [
    [2, 2, 1],
    [3, 3, 1],
  ]);
});
