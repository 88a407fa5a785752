import { rigTest } from './rig.js';

rigTest('a cache whose metadata is out of reach does not call itself writable', async (t, rig) => {
  await rig.create(`0 2048 cache ${rig.disk()} ${rig.disk(256)} ${rig.disk()} 64 1 writeback smq 0`);
  const status = async () => (await rig.dm.status('cache0'))[0].parameters;
  t.regex(await status(), / rw -/);
  await rig.gateways[0].kill();
  await rig.until('it shows that', async () => / ro -/.test(await status()));
  rig.revive();
  await rig.until('it is writable again', async () => / rw -/.test(await status()));
});
