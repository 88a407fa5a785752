// A snapshot that became invalid while its store took no writes stays invalid in every later table.
import { blockOf, rigTest, textAt } from './rig.js';

async function outrunSnapshot(rig) {
  const { dm } = rig;
  const origin = rig.disk();
  const linear = `0 2048 linear ${rig.disk()} 0`;
  const table = `0 2048 snapshot ${origin} /dev/mapper/store P 8`;
  await dm.create('store', linear);
  await dm.create('origin', `0 2048 snapshot-origin ${origin}`);
  await dm.create('snapshot', table);
  await dm.replace('store', '0 2048 error');
  const client = rig.connect('first', 'origin');
  await client.write(0, blockOf('later'));
  await client.flush();
  const mendStore = () => dm.replace('store', linear);
  return { table, linear, mendStore };
}

rigTest('a snapshot whose store missed its end is invalid when it is made again after a kill', async (t, rig) => {
  const { table, mendStore } = await outrunSnapshot(rig);
  await mendStore();
  await rig.machine.kill();
  await rig.start();
  await rig.dm.create('snapshot', table);
  await t.throwsAsync(textAt(rig.connect('second', 'snapshot'), 0), { code: 'EIO' });
});

rigTest('a store that missed the end of its snapshot is invalid until it is zeroed', async (t, rig) => {
  const { table, mendStore } = await outrunSnapshot(rig);
  await rig.dm.remove('snapshot').catch(({ code }) => t.is(code, 'EIO'));
  await mendStore();
  await rig.dm.create('again', table);
  t.is((await rig.dm.status('again'))[0].parameters, 'Invalid');
  await rig.dm.remove('again');
  const store = rig.connect('second', 'store');
  await store.writeZeroes(0, 512, false);
  await store.flush();
  await rig.dm.create('new', table);
  await rig.dm.remove('new');
  await rig.dm.create('new', table);
  t.is(await textAt(rig.connect('third', 'new'), 0), 'later');
});

rigTest('a store that missed the end of its snapshot is marked once it is back, for other hosts', async (t, rig) => {
  const { table, linear, mendStore } = await outrunSnapshot(rig);
  await mendStore();
  await rig.clock.sleep(1000);
  await rig.machine.kill();
  const other = await rig.neighbour();
  await other.dm.create('store', linear);
  await other.dm.create('snapshot', table);
  t.is((await other.dm.status('snapshot'))[0].parameters, 'Invalid');
});
