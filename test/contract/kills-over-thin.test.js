// A target's own writes to its thin device, as it starts, do not outdate its crash ring.
import { blockOf, rigTest, textAt } from './rig.js';

async function unflushedOverThin(rig) {
  const pool = await rig.create(`0 8192 thin-pool ${rig.disk()} ${rig.disk(8192)} 128 0`);
  await rig.dm.message('thin-pool0', 'create_thin 0');
  const thin = await rig.create(`0 4096 thin ${pool} 0`);
  await rig.create(`0 1024 integrity ${thin} 0 4 J 2 internal_hash:crc32c journal_sectors:256`);
  const client = rig.connect();
  await client.write(0, blockOf('flushed'));
  await client.flush();
  await client.write(0, blockOf('unflushed'));
}

rigTest('a kill loses no write of a target on a thin device', async (t, rig) => {
  await unflushedOverThin(rig);
  await rig.machine.kill();
  await rig.start();
  const client = rig.connect();
  t.is(await textAt(client, 0), 'unflushed');
  await t.notThrowsAsync(client.flush());
});
