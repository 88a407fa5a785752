import { StackError } from '../../dist/core/runtime/errors.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

rigTest('a write that waits for a path is not sent after a reload, once its client has gone', async (t, rig) => {
  const path = rig.disk();
  const table = `0 2048 multipath 1 queue_if_no_path 0 1 1 round-robin 0 1 1 ${path} 1`;
  await rig.dm.create('map', table);
  await rig.create('0 2048 linear /dev/mapper/map 0');
  await rig.cutOff();
  const { handle, close } = rig.open();
  const writing = t.throwsAsync(handle.write(0, blockOf('late')), { instanceOf: StackError });
  await rig.clock.sleep(1000);
  close();
  rig.revive();
  await rig.clock.sleep(3000);
  await rig.dm.replace('map', table, { noflush: true });
  await rig.clock.sleep(3000);
  t.is(await textAt(rig.disks[0], 0), 'zeros');
  await writing;
});

rigTest('a long zeroing goes no further once its client has gone', async (t, rig) => {
  const step = 128 * 2 ** 20;
  const sectors = step / 512 + 8;
  const path = rig.disk(sectors);
  await rig.create(`0 ${sectors} linear ${path} 0`);
  const [disk] = rig.disks;
  disk.distanceMs = 100;
  const { handle, close } = rig.open();
  const zeroing = t.throwsAsync(handle.writeZeroes(step - BLOCK, 2 * BLOCK, true), { code: 'ESHUTDOWN' });
  await rig.clock.sleep(50);
  close();
  blockOf('theirs').copy(disk.bytes, step);
  await zeroing;
  t.is(await textAt(disk, step), 'theirs');
});

rigTest('a write through another device waits for the zeroing of a client that has gone', async (t, rig) => {
  const sectors = 8192;
  const last = 512 * sectors - BLOCK;
  const key = 'ab'.repeat(16) + 'cd'.repeat(16);
  const crypt = await rig.create(`0 ${sectors} crypt aes-xts-plain64 ${key} 0 ${rig.disk(sectors)} 0`);
  await rig.create(`0 ${sectors} linear ${crypt} 0`);
  rig.disks[0].distanceMs = 100;
  const { handle, close } = rig.open();
  const zeroing = Promise.allSettled([handle.writeZeroes(0, 512 * sectors, true)]);
  await rig.clock.sleep(150);
  close();
  const successor = rig.connect('second', crypt);
  await successor.write(last, blockOf('newer'));
  await zeroing;
  t.is(await textAt(successor, last), 'newer');
});
