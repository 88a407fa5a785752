// The mode B of `integrity` after a crash, and after a write that failed.
import { blockOf, rigTest, textAt } from './rig.js';

const REGION = 32 * 1024;
const SWEPT_MS = 30_000;

async function tagged(rig) {
  const data = rig.disk(1024);
  const options = `internal_hash:crc32c meta_device:${rig.disk(512)} sectors_per_bit:64 recalculate allow_discards`;
  await rig.create(`0 1024 integrity ${data} 0 4 B 5 ${options}`);
  await rig.clock.sleep(1000);
  return rig.connect();
}

for (const end of ['kill', 'stop'])
  rigTest(`a ${end} while marked regions get new tags hides no damage in the others`, async (t, rig) => {
    const client = await tagged(rig);
    await client.write(12 * REGION, Buffer.alloc(4 * REGION, 7));
    await rig.clock.sleep(SWEPT_MS);
    rig.disks[0].bytes[15 * REGION + 1700] ^= 1;
    for (const region of [0, 2, 4, 6, 8]) await client.write(region * REGION, blockOf('new'));
    await client.flush();
    await rig.machine.kill();
    rig.disks[0].distanceMs = 50;
    await rig.start();
    await rig.machine[end]();
    await rig.start();
    await rig.clock.sleep(SWEPT_MS);
    t.is(await textAt(rig.connect(), 8 * REGION), 'new');
    await t.throwsAsync(textAt(rig.connect(), 15 * REGION), { code: 'EILSEQ' });
  });

rigTest('a discard ends though a write to its range has failed', async (t, rig) => {
  const client = await tagged(rig);
  rig.disks[0].isFull = true;
  await t.throwsAsync(client.write(0, blockOf('new')), { code: 'ENOSPC' });
  rig.disks[0].isFull = false;
  await rig.machine.requireWithin(10_000, 'the discard', client.discard(0, REGION));
  await client.flush();
  t.is(await textAt(client, 0), 'zeros');
});
