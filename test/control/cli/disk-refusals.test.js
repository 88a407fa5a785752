import { randomBytes } from 'node:crypto';
import test from 'ava';
import { Site } from '../../support/site.js';
import { eventually, MiB } from '../../support/system.js';

test('[full] a refusal leaves nothing open, and says what can be done', async (t) => {
  const site = new Site(t);
  site.image('data.img', 128 * MiB);
  await site.configure('[volume.data]\ndevice = data.img\n').start();
  const { disks } = site.client;
  for (const name of ['data/vm', 'data/taken']) await disks.create(name, '8M');
  await (await site.open('data/vm')).write(0, randomBytes(8 * MiB));
  await disks.snapshot('data/vm@one', 'data/taken@old');

  await t.throwsAsync(disks.receive('data/taken', disks.send('data/vm@one')), { code: 'EEXIST' });
  await eventually(async () => (await site.client.info('data/vm@one')).openCount === 0);

  await disks.destroy('data/taken');
  await t.throwsAsync(disks.rename('data/vm', 'taken'), { message: /rename taken first/ });
  await disks.rename('data/taken', 'former');
  await disks.rename('data/vm', 'taken');

  await site.output('stop');
  await t.throwsAsync(site.output('vdo', 'estimate', site.file('data.img')), { message: /named disks/ });
});
