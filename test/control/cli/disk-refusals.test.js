import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import test from 'ava';
import { readBytes, Site } from '../../support/site.js';
import { eventually, MiB, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

async function started(t, more = '') {
  const site = new Site(t);
  site.image('data.img', 128 * MiB);
  await site.configure(`[volume.data]\ndevice = data.img\n${more}`).start();
  return { site, disks: site.client.disks };
}

test('[full] a refusal leaves nothing open, and says what can be done', async (t) => {
  const { site, disks } = await started(t);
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

test('[full] no disk gets the name of another device, and a volume that is down is not passed over', async (t) => {
  const { site, disks } = await started(t, '[volume.down]\ndevice = missing/down.img\n');
  for (const name of ['data/vm', 'data/gone']) await disks.create(name, '1M');
  await disks.snapshot('data/vm@one', 'data/gone@one');
  await disks.destroy('data/gone');
  for (const name of ['data:new', 'data:vm@two', 'data:gone']) await site.client.create(name, '0 8 zero');
  const refusals = [
    () => disks.create('data/new', '1M'),
    () => disks.rename('data/vm', 'new'),
    () => disks.clone('data/vm@one', 'new'),
    () => disks.snapshot('data/vm@two'),
    () => disks.rollback('data/gone@one'),
    () => disks.receive('data/new', disks.send('data/vm@one')),
  ];
  for (const refused of refusals) await t.throwsAsync(refused, { code: 'EEXIST', message: /the device data:/ });
  const { stdout, stderr } = await site.run(['disk', 'list', '--json']);
  t.is(JSON.parse(stdout).length, 3);
  t.regex(stderr, /down is not running/);
});

testWith(['qemu-io', 'fusermount3'], 'a disk has one writer, or else the clients of the tables above', async (t) => {
  const { site, disks } = await started(t);
  const otherWrites = (name) => succeed(run('qemu-io', ['-f', 'raw', '-c', 'write -P 2 0 4k', site.uri(name)]));
  const isIdle = (name, users) => eventually(async () => (await site.client.info(name)).openCount === users);
  await disks.create('data/vm', '8M');
  await site.client.create('one', '0 2048 linear /dev/data/vm 2048');
  await site.client.create('two', '0 2048 linear /dev/data/vm 4096');

  const direct = await site.open('data/vm');
  await direct.write(0, Buffer.alloc(4096, 1));
  await t.throwsAsync(otherWrites('one'));
  await direct.close();
  await isIdle('data/vm', 2);

  const above = await site.open('one');
  await above.write(0, Buffer.alloc(4096, 1));
  await t.throwsAsync(otherWrites('data/vm'));
  await otherWrites('two');
  const both = `exec 3<>/dev/data/vm; printf b >&3; qemu-io -f raw -c 'write 0 4k' '${site.uri('two')}'`;
  await site.output('exec', 'sh', '-ec', both);
  await above.close();
  await isIdle('one', 0);
  await isIdle('two', 0);
  await isIdle('data/vm', 2);
  await t.notThrowsAsync(otherWrites('data/vm'));
});

testWith(['fusermount3'], 'a mount whose disk was rolled back while it was cut off fails its writes', async (t) => {
  const { site, disks } = await started(t);
  await disks.create('data/vm', '1M');
  await disks.snapshot('data/vm@one');
  const file = (await site.output('mount', 'data/vm', site.file('mnt'))).trim();
  try {
    await site.output('stop');
    const elsewhere = new Site(t);
    await elsewhere.configure(`[volume.data]\ndevice = ${site.file('data.img')}\n`).start();
    await elsewhere.client.disks.rollback('data/vm@one');
    await elsewhere.output('stop');
    await site.start();
    const startedAt = Date.now();
    await t.throwsAsync(writeFile(file, Buffer.alloc(4096, 1), { flag: 'r+' }), { code: 'EIO' });
    t.true(Date.now() - startedAt < 50_000, 'it has waited for the disk to come back');
  } finally {
    await site.run(['umount', site.file('mnt')]);
    rmSync(site.file('mnt'), { recursive: true });
  }
});

test('[full] a refusal names the user of a disk, and nobody is told to write a snapshot', async (t) => {
  const { site, disks } = await started(t, 'compression = off\n');
  const data = randomBytes(4096);
  await disks.create('data/vm', '1M');
  const client = await site.open('data/vm');
  await client.write(0, data);
  await disks.snapshot('data/vm@one');
  await client.write(0, randomBytes(4096));
  await t.throwsAsync(site.output('dmsetup', 'rename', 'data', 'other'), {
    message: new RegExp(`data/vm is in use by .*pid ${process.pid}`),
  });
  await client.close();
  await site.output('stop');
  const image = openSync(site.file('data.img'), 'r+');
  writeSync(image, Buffer.alloc(64), 0, 64, readFileSync(image).indexOf(data));
  closeSync(image);
  await site.start();
  await t.throwsAsync(readBytes(await site.open('data/vm@one'), 0, 4096));
  await eventually(async () => (await site.run(['status'])).stdout.includes('and destroy the snapshots'));
});
