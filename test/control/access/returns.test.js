// What a client that rides through a restart finds afterwards.
import { readdirSync, readFileSync, renameSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import test from 'ava';
import { A, B, Life, volumeOn } from '../../support/life.js';
import { nodeTest, Shell } from '../../support/shell.js';
import { eventually, MiB, run } from '../../support/system.js';

async function withDevices(t, ...names) {
  const site = await new Life(t).start();
  for (const name of names) await site.client.create(name, `0 2048 linear ${site.image(`${name}.img`, MiB)} 0`);
  return site;
}

nodeTest(['fusermount3'], 'a mounted file keeps its size, and its device when another takes the name', async (t) => {
  const site = await withDevices(t, 'one', 'two');
  const path = (await site.output('mount', 'one', site.file('point'))).trim();
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  const pidFile = readdirSync(site.dir).find((name) => name.startsWith('mount-'));
  const server = parseInt(readFileSync(site.file(pidFile), 'utf8'));
  process.kill(server, 'SIGSTOP');
  try {
    await site.client.rename('one', 'old');
    await site.client.rename('two', 'one');
    await site.restart(() => renameSync(site.file('one.img'), site.file('away')));
  } finally {
    process.kill(server, 'SIGCONT');
  }
  // The first question may still go to the daemon that has ended.
  t.deepEqual([statSync(path).size, statSync(path).size], [MiB, MiB]);
  renameSync(site.file('away'), site.file('one.img'));
  const file = await open(path, 'r+');
  await file.write(A, 0, MiB, 0).finally(() => file.close());
  await eventually(async () => (await site.names()).includes('old'));
  t.true(await site.holds('old', 0, A));
});

nodeTest(['dmsetup', 'losetup'], 'what is to go with its last user comes back for that user', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    loop=$(losetup -f --show B)
    exec 5<> /dev/mapper/d0 6<> $loop
    dmsetup remove --deferred d0
    losetup -d $loop
    restart TERM
    test -b /dev/mapper/d0
    losetup $loop
    cat A >&5
    cat A >&6
    holds A d0.img
    holds A B`);
});

nodeTest(['fusermount3'], 'a mount rides through a restart, but writes nothing after another host', async (t) => {
  const site = new Life(t);
  const ini = volumeOn(site.image('volume.img', 64 * MiB));
  await site.configure(ini).start();
  const path = (await site.output('mount', 'data', site.file('point'))).trim();
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  const write = () => run('dd', ['if=/dev/zero', `of=${path}`, 'bs=4k', 'count=1', 'conv=notrunc,fsync']);
  await site.restart();
  t.is((await write()).status, 0);
  let held;
  await site.restart(async () => {
    held = write();
    const other = await new Life(t).configure(ini).start();
    await other.put('data', 0, B);
    await other.daemon.kill('SIGTERM');
  });
  t.is((await held).status, 1);
  t.true(await site.holds('data', 0, B));
});

test('[full] an NBD client rides through a restart, but writes nothing after another host', async (t) => {
  const site = new Life(t);
  const ini = volumeOn(site.image('volume.img', 64 * MiB));
  await site.configure(ini).start();
  await (await site.open('data')).write(0, A);
  await site.restart();
  await (await site.open('data')).write(0, A);
  await site.restart(async () => {
    const other = await new Life(t).configure(ini).start();
    await other.put('data', 0, B);
    await other.daemon.kill('SIGTERM');
  });
  // The daemon that sees the signs of the other host is not the one that the client comes back to.
  await site.restart();
  const returned = await site.open('data');
  await t.throwsAsync(returned.write(0, A), { code: 'EIO' });
  await t.throwsAsync(returned.write(0, A), { code: 'EIO' });
  t.true(await site.holds('data', 0, B));
  await returned.close();
  await site.untilWell();
  await site.put('data', 0, A);
  t.true(await site.holds('data', 0, A));
});

nodeTest(['fusermount3'], 'an open file of a mount shows at once what another client has written', async (t) => {
  const site = await withDevices(t, 'one');
  const path = (await site.output('mount', 'one', site.file('point'))).trim();
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  const file = await open(path, 'r');
  try {
    for (const bytes of [A, B].map((all) => all.subarray(0, 4096))) {
      await site.put('one', 0, bytes);
      t.true((await file.read(Buffer.alloc(4096), 0, 4096, 0)).buffer.equals(bytes));
    }
  } finally {
    await file.close();
  }
});
