// A state folder that is full or read-only, which only a simulator can give a test without root.
import test from 'ava';
import { readBytes } from '../../support/site.js';
import { CUT, Machine } from '../../simulation/daemon/machine.js';

const [A, B] = [1, 2].map((value) => Buffer.alloc(4096, value));
const [ONE, OTHER] = ['one', 'other'].map((name) => `nbd://gateway/${name}`);

function machineTest(title, body, seed = 1) {
  test.serial(title, (t) => live(seed, (machine, tools) => body(t, machine, tools)));
}

function live(seed, body) {
  const machine = new Machine(seed);
  for (const name of ['one', 'other']) machine.addStorage(name, 2 ** 20, [name]);
  const start = () => machine.start().then(() => machine.life.ready);
  const tools = {
    dm: () => machine.life.stack.dm,
    device: (name) => machine.life.stack.mapper.named(name),
    put: (name, bytes) =>
      tools
        .device(name)
        .write(0, bytes)
        .then(() => tools.device(name).flush()),
    restart: () =>
      machine.kill().then(() => {
        machine.stateDisk.losePower();
        return start();
      }),
  };
  return machine.run(start().then(() => body(machine, tools)));
}

for (const [condition, code] of [
  ['full', 'ENOSPC'],
  ['read-only', 'EROFS'],
]) {
  machineTest(
    `with a ${condition} state folder every change fails, and nothing happens`,
    async (t, machine, { dm, put, device, restart }) => {
      await dm().create('lin', `0 8 linear ${ONE} 0`);
      await dm().create('sw', `0 16 switch 2 8 0 ${ONE} 64 ${OTHER} 64`);
      await put('sw', B);
      await dm().load('lin', `0 8 linear ${ONE} 8`);
      const look = async () => [
        await dm().info('lin'),
        await dm().table('lin'),
        await readBytes(device('sw'), 0, 4096),
      ];
      const before = await look();
      machine.stateDisk.condition = condition;
      for (const change of [
        () => dm().resume('lin'),
        () => dm().suspend('lin'),
        () => dm().clear('lin'),
        () => dm().load('lin', '0 8 zero'),
        () => dm().rename('lin', 'new'),
        () => dm().create('more', '0 8 zero'),
        () => dm().message('sw', 'set_region_mappings 0:1'),
      ])
        await t.throwsAsync(change, { code }, String(change));
      await put('lin', A);
      t.deepEqual(await look(), before);
      await restart();
      t.deepEqual(await look(), before);
      t.deepEqual(await readBytes(device('lin'), 0, 4096), A);
      await (condition === 'full' ? dm().remove('lin') : t.throwsAsync(dm().remove('lin'), { code }));
    },
  );
}

async function snapshotOnOther({ dm, put }) {
  await dm().create('work', `0 64 snapshot-origin ${ONE}`);
  await put('work', A);
  await dm().create('snap', `0 64 snapshot ${ONE} ${OTHER} P 8`);
}

machineTest('a full host fails a write to the origin, and keeps the snapshot', async (t, machine, tools) => {
  await snapshotOnOther(tools);
  machine.stateDisk.condition = 'full';
  machine.storage.other.disk.isFull = true;
  await t.throwsAsync(tools.put('work', B), { code: 'ENOSPC' });
  machine.stateDisk.condition = undefined;
  machine.storage.other.disk.isFull = false;
  await tools.put('work', B);
  await tools.restart();
  t.deepEqual(await readBytes(tools.device('snap'), 0, 4096), A);
});

machineTest('an origin waits until the end of its snapshot is recorded somewhere', async (t, machine, tools) => {
  await tools.dm().create('store', `0 2048 linear ${OTHER} 0`);
  await tools.dm().create('work', `0 64 snapshot-origin ${ONE}`);
  await tools.dm().create('snap', `0 64 snapshot ${ONE} /dev/mapper/store P 8`);
  await tools.dm().replace('store', '0 2048 error');
  machine.stateDisk.condition = 'read-only';
  await t.throwsAsync(tools.put('work', B), { message: /has become invalid, and that cannot be recorded/ });
  Object.assign(machine.stateDisk, { condition: 'full', hasReserve: true });
  await tools.put('work', B);
  await tools.restart();
  t.deepEqual([tools.device('snap'), await readBytes(tools.device('work'), 0, 4096)], [undefined, B]);
});

test.serial('a kill at any moment of two renames leaves the device above on the same device', async (t) => {
  for (let seed = 1; seed <= 100; seed++) {
    await live(seed, async (machine, { dm, put, device, restart }) => {
      for (const [name, table] of [
        ['a', `${ONE} 0`],
        ['b', `${ONE} 8`],
        ['top', '/dev/mapper/a 0'],
      ])
        await dm().create(name, `0 8 linear ${table}`);
      await put('top', A);
      const renaming = machine.life.until(
        dm()
          .rename('a', 'c')
          .then(() => dm().rename('b', 'a')),
      );
      await machine.clock.sleep(machine.random.next() * 12);
      await restart();
      t.deepEqual(
        await readBytes(device('top'), 0, 4096),
        A,
        `SEED=${seed}, ${(await renaming) === CUT ? 'cut' : 'done'}`,
      );
    });
  }
});

machineTest(
  'a device that goes with its last user comes back for the device above, and then goes',
  async (t, machine, { dm, restart }) => {
    await dm().create('low', `0 8 linear ${ONE} 0`);
    await dm().create('top', '0 8 linear /dev/mapper/low 0');
    await dm().remove('low', { deferred: true });
    await restart();
    t.like(await dm().info('low'), { deferredRemove: true, openCount: 1 });
    await dm().remove('top');
    await machine.clock.sleep(100);
    await restart();
    t.deepEqual([await dm().list(), machine.life.stack.status().items], [[], []]);
  },
);
