// A zeroing that takes long ends with its client.
import { blockOf, rigTest } from './rig.js';

const MiB = 2 ** 20;

rigTest("[full] a gone client's zeroing through crypt spares what another host writes", async (t, rig) => {
  const key = 'ab'.repeat(16) + 'cd'.repeat(16);
  const crypt = await rig.create(`0 16384 crypt aes-xts-plain64 ${key} 0 ${rig.disk(16_384)} 0`);
  await rig.create(`0 16384 linear ${crypt} 0`);
  const [disk] = rig.disks;
  const { handle, close } = rig.open();
  disk.distanceMs = 100;
  const zeroing = t.throwsAsync(handle.writeZeroes(0, 8 * MiB, true), { code: 'ESHUTDOWN' });
  await rig.clock.sleep(150);
  close();
  const theirs = blockOf('theirs');
  theirs.copy(disk.bytes, 7 * MiB);
  await zeroing;
  await rig.clock.sleep(5000);
  t.true(theirs.equals(disk.bytes.subarray(7 * MiB, 7 * MiB + theirs.length)));
});
