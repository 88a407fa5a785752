import test from 'ava';
import { Replaying } from '../../dist/control/attach/replaying.js';
import { Random } from '../simulation/world.js';

test('no acknowledged write of an attached device is lost when the daemon dies at any request', async (t) => {
  for (let seed = 0; seed < 200; seed++) {
    const random = new Random(seed);
    const [durable, cached, expected] = [0, 1, 2].map(() => Buffer.alloc(16));
    const request =
      (work) =>
      async (...args) => {
        for (let turns = random.below(4); turns > 0; turns--) await null;
        if (random.below(40) === 0) (durable.copy(cached), disk.losses++);
        work(...args);
      };
    const disk = {
      losses: 0,
      read: request((offset, into) => cached.copy(into, 0, offset)),
      write: request((offset, data) => data.copy(cached, offset)),
      writeZeroes: request((offset, length) => cached.fill(0, offset, offset + length)),
      flush: request(() => cached.copy(durable)),
    };
    let isDirty = false;
    const device = new Replaying(disk, (value) => (isDirty = value));
    async function use(offset) {
      for (let step = 0; step < 20; step++) {
        const [choice, byte] = [random.below(4), Buffer.of(1 + random.below(255))];
        if (choice === 0) await device.write(offset, byte).then(() => (expected[offset] = byte[0]));
        if (choice === 1) await device.writeZeroes(offset, 1).then(() => (expected[offset] = 0));
        if (choice === 2) await device.read(offset, byte).then(() => t.is(byte[0], expected[offset], `seed ${seed}`));
        if (choice === 3) await device.flush().then(() => t.is(durable[offset], expected[offset], `seed ${seed}`));
        if (durable[offset] !== expected[offset]) t.true(isDirty, `seed ${seed}`);
      }
    }
    await Promise.all([0, 1, 2, 3].map(use));
  }
});
