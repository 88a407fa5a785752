// Arrays in virtual time.
import test from 'ava';
import { SimulatedArray } from '../../simulation/daemon/array.js';
import { Machine } from '../../simulation/daemon/machine.js';
import { defaults } from '../../support/site.js';

function arrayTest(title, body) {
  test.serial(title, (t) => {
    const machine = new Machine(1);
    const array = (machine.array = new SimulatedArray(machine));
    Object.assign(machine, { ini: array.ini, conf: defaults('user_friendly_names yes') });
    const start = () => machine.start().then(() => machine.life.ready);
    const maps = () => machine.life.stack.monitor.maps.list().map(({ name }) => name);
    return machine.run(body(t, { machine, array, start, maps }));
  });
}

arrayTest('a disk is used only once its path is recorded', async (t, { machine, array, start, maps }) => {
  await start();
  machine.stateDisk.condition = 'full';
  array.gain();
  t.like(await machine.life.stack.rescan(), { exitCode: 1 });
  t.deepEqual(maps(), ['mpatha']);
  t.is(machine.life.stack.status().items.find(({ kind }) => kind === 'array').state, 'out of date');
  machine.stateDisk.condition = undefined;
  await machine.clock.sleep(2000);
  t.deepEqual(maps(), ['mpatha', 'mpathb']);
});

arrayTest('a disk that a table waits for keeps its paths while it is gone', async (t, { machine, array, start }) => {
  await start();
  await machine.life.stack.dm.create('above', '0 8 linear /dev/mapper/mpatha 0');
  await machine.kill();
  await array.lose();
  await start();
  t.regex((await machine.life.stack.rescan()).stderr, /is gone, but still in use/);
  await machine.life.stack.dm.remove('above');
  await machine.clock.sleep(5000);
  t.deepEqual(machine.life.stack.monitor.paths.listed, []);
});

arrayTest("a volume's name for its disk waits for an earlier array", async (t, { machine, start, maps }) => {
  machine.ini = `[array.first]\nportals = nowhere\n${machine.ini}[volume.data]\ndevice = mpatha\n`;
  await start();
  t.deepEqual(maps(), ['3600a09800']);
  t.regex(machine.life.stack.status().items.find(({ kind }) => kind === 'volume').cause, /waiting for first/);
});
