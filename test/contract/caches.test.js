// What a cache has said or been told still holds after the daemon is killed.
import { blockOf, rigTest, textAt } from './rig.js';

const BLOCK = Buffer.concat(Array(8).fill(blockOf('old')));
const targetOf = (rig) => rig.mapper.named(rig.devices.at(-1).name).live.targets[0];

rigTest('a cache that had nothing dirty has none after a kill, and warms up again', async (t, rig) => {
  await rig.create(`0 2048 cache ${rig.disk()} ${rig.disk(256)} ${rig.disk()} 64 1 writeback smq 0`);
  await rig.connect().write(0, BLOCK);
  await rig.dm.message('cache0', 'migration_threshold 4096');
  await rig.clock.sleep(5000);
  await rig.machine.kill();
  await rig.start();
  t.is(targetOf(rig).caching().dirtyBytes, 0);
  t.regex(targetOf(rig).status(), /migration_threshold 4096/);
  await rig.until('it is warm', () => targetOf(rig).caching().usedBytes > 0);
  t.is(await textAt(rig.connect(), 0), 'old');
});

rigTest('a writecache remembers its messages', async (t, rig) => {
  await rig.create(`0 2048 writecache s ${rig.disk()} ${rig.disk(256)} 4096 0`);
  for (const message of ['flush_on_suspend', 'cleaner']) await rig.dm.message('writecache0', message);
  await rig.machine.kill();
  await rig.start();
  t.deepEqual(targetOf(rig).settings(), { isCleaner: true, flushesOnSuspend: true });
});

rigTest('a cache whose metadata has died still writes its blocks back when it is taken away', async (t, rig) => {
  const metadata = await rig.create(`0 2048 linear ${rig.disk()} 0`);
  const origin = rig.disk();
  await rig.create(`0 2048 cache ${metadata} ${rig.disk(256)} ${origin} 64 1 writeback smq 0`);
  const client = rig.connect();
  await client.write(0, BLOCK);
  await client.flush();
  await rig.dm.replace('linear0', '0 2048 error');
  await client.write(BLOCK.length, BLOCK);
  await rig.dm.replace('cache1', `0 2048 linear ${origin} 0`);
  t.is(await textAt(client, 0), 'old');
});
