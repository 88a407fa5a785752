import { readFileSync, writeFileSync } from 'node:fs';
import { A, B, Life } from '../../support/life.js';
import { openNbd, readBytes } from '../../support/site.js';
import { eventually, MiB } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

testWith(['losetup'], 'a loop device refuses an older copy of its file, until that is accepted', async (t) => {
  const site = new Life(t);
  const file = site.image('disk.img', 4 * MiB);
  await site.start();
  const loop = (await site.output('exec', 'losetup', '-f', '--show', file)).trim().replace('/dev/', '/dev/dmstack/');
  await site.create({ top: `0 8192 linear ${loop} 0` });
  await site.put('top', 0, A);
  const older = readFileSync(file);
  await site.put('top', 0, B);
  await site.restart(() => writeFileSync(file, older));
  t.deepEqual(await site.names(), []);
  t.regex((await site.item(loop)).cause, /older copy/);
  await site.output('accept', loop);
  await eventually(async () => (await site.names()).includes('top'));
  t.true(await site.holds('top', 0, A));
});

testWith(['losetup'], 'a leg on a loop device is rebuilt once an older copy of its file is accepted', async (t) => {
  const site = new Life(t);
  const [file, other] = ['disk.img', 'other.img'].map((name) => site.image(name, 4 * MiB));
  await site.start();
  const loop = (await site.output('exec', 'losetup', '-f', '--show', file)).trim().replace('/dev/', '/dev/dmstack/');
  const [m, n] = ['m.img', 'n.img'].map((name) => site.image(name, MiB));
  await site.create({ top: `0 8192 raid raid1 1 0 2 ${m} ${loop} ${n} ${other}` });
  const isInSync = async () => (await site.output('dmsetup', 'status', 'top')).includes('AA 8192/8192');
  await eventually(isInSync);
  await site.put('top', 0, A);
  const older = readFileSync(file);
  await site.put('top', 0, B);
  await site.restart(() => writeFileSync(file, older));
  await site.output('accept', loop);
  await eventually(async () => (await site.names()).includes('top') && isInSync());
  t.true(await site.holds('top', 0, B));
  t.true(readFileSync(file).equals(readFileSync(other)));
});

testWith(['losetup'], 'a loop device that is to go with its last user does so after a restart too', async (t) => {
  const site = await new Life(t).start();
  await site.output('exec', 'losetup', '/dev/loop0', site.image('disk.img', MiB));
  const loops = async () => (await site.client.blockLayer({ ask: 'inventory' })).disks;
  const [{ number }] = await loops();
  const device = await openNbd(t, `nbd+unix:///${number}?socket=${site.file('disks.sock')}`);
  await site.client.blockLayer({ ask: 'change', minor: 0, settings: { autoclear: true } });
  await site.output('restart');
  await readBytes(device, 0, 512);
  await device.close();
  // A client that might reconnect is waited for twice as long.
  await t.notThrowsAsync(eventually(async () => (await loops()).length === 0, 10_000));
});
