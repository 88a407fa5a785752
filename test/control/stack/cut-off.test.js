import { blockOf, rigTest, textAt } from '../../contract/rig.js';

async function startMap(rig) {
  rig.machine.ini = `[path.sda]\nuri = ${rig.disk()}\nwwid = lun0\n`;
  await rig.machine.kill();
  await rig.start();
  const { handle, close } = rig.open('first', 'lun0');
  await handle.write(0, blockOf('data')).then(() => handle.flush());
  close();
  const [{ length, parameters }] = await rig.dm.table('lun0');
  await rig.dm.replace('lun0', `0 ${length} error`);
  return `0 ${length} multipath ${parameters}`;
}

const restart = (rig) => rig.machine.kill().then(() => rig.start());

rigTest('a map that was wiped stays so through a restart, until it is removed', async (t, rig) => {
  await startMap(rig);
  await restart(rig);
  await rig.clock.sleep(10_000);
  t.is((await rig.dm.table('lun0'))[0].type, 'error');
  t.regex(rig.machine.life.stack.status().items.find(({ kind }) => kind === 'map').cause, /dmsetup remove lun0/);
  await rig.dm.remove('lun0');
  await rig.until('the map is made', () => rig.mapper.named('lun0')?.live);
  t.is(await textAt(rig.connect('later', 'lun0'), 0), 'data');
});

for (const [what, undo] of [
  ['loaded again', (rig, table) => rig.dm.replace('lun0', table)],
  ['removed', (rig) => rig.dm.remove('lun0')],
])
  rigTest(`a wiped map that was ${what} is the monitor's after a restart`, async (t, rig) => {
    await undo(rig, await startMap(rig));
    await restart(rig);
    t.true(rig.machine.life.stack.status().well);
    t.is(await textAt(rig.connect('later', 'lun0'), 0), 'data');
  });
