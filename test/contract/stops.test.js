// A stop that cannot flush is no worse than a kill.
import { StackError } from '../../dist/core/runtime/errors.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const SECTORS = 131_072;

const volumeOn = (device) => `0 2097152 vdo V4 ${device} 16384 4096 32768 16380`;

/** `hinder` keeps the stop from flushing, until the disks are mended. */
async function stopAfterWrite(t, rig, hinder) {
  const client = rig.connect();
  await client.write(0, blockOf('flushed'));
  await client.flush();
  await rig.clock.sleep(2000);
  await client.write(BLOCK, blockOf('unflushed'));
  await hinder();
  t.false(await rig.machine.stop());
  for (const disk of rig.disks) disk.onRequest = () => {};
  rig.revive();
  await rig.start();
  await t.notThrowsAsync(rig.connect().flush());
  t.is(await textAt(rig.connect(), BLOCK), 'unflushed');
}

rigTest('[full] a cache that lies partly on a volume keeps its writes through a stop in an outage', async (t, rig) => {
  const volume = await rig.create(volumeOn(rig.disk(SECTORS)));
  await rig.create(`0 8192 cache ${volume} ${rig.disk(8192)} ${rig.disk(8192)} 64 1 writeback smq 0`);
  await stopAfterWrite(t, rig, async () => {
    for (const gateway of rig.gateways.slice(1)) await gateway.kill();
    for (const disk of rig.disks.slice(1)) disk.losePower(0);
  });
});

rigTest('[full] a volume keeps its writes through a stop on a full host', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(SECTORS)));
  await stopAfterWrite(t, rig, () => {
    rig.disks[0].onRequest = (kind, offset) => {
      if (kind === 'write' && offset >= BLOCK) throw new StackError('ENOSPC', 'the host is full');
    };
  });
});
