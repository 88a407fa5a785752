// What a cache has said or been told still holds after the daemon is killed.
import { expected } from '../support/failures.js';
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
  // The term of a young lease may end before the last write.
  await rig.clock.sleep(2000);
  const client = rig.connect();
  await client.write(0, BLOCK);
  await client.flush();
  await rig.dm.replace('linear0', '0 2048 error');
  await client.write(BLOCK.length, BLOCK);
  await rig.dm.replace('cache1', `0 2048 linear ${origin} 0`);
  t.is(await textAt(client, 0), 'old');
});

/** Two dirty blocks. Sector 72 of the fast device holds a part of them. */
async function cacheOnDust(rig, type) {
  const fastDisk = rig.disk();
  const originDisk = rig.disk();
  const fast = await rig.create(`0 2048 dust ${fastDisk} 0 512`);
  const origin = await rig.create(`0 2048 linear ${originDisk} 0`);
  await rig.dm.message('dust0', 'enable');
  const words =
    type === 'cache' ? `${rig.disk()} ${fast} ${origin} 64 1 writeback smq 0` : `s ${origin} ${fast} 4096 0`;
  await rig.create(`0 2048 ${type} ${words}`);
  const client = rig.connect();
  await client.write(0, Buffer.concat([BLOCK, BLOCK]));
  await client.flush();
  const uncache = () => rig.dm.replace(`${type}2`, `0 2048 linear ${origin} 0`);
  return { client, fastDisk, originDisk, uncache };
}

rigTest('a bad sector in a clean block costs nothing, also after a write beside it', async (t, rig) => {
  const { client } = await cacheOnDust(rig, 'cache');
  await rig.until('it is clean', () => targetOf(rig).caching().dirtyBytes === 0);
  await rig.dm.message('dust0', 'addbadblock 72');
  t.is(await textAt(client, 72 * 512), 'old');
  await client.write(64 * 512, blockOf('new'));
  t.is(await textAt(client, 72 * 512), 'old');
});

rigTest('nor does one that no client has read', async (t, rig) => {
  const { client, uncache } = await cacheOnDust(rig, 'cache');
  await rig.until('it is clean', () => targetOf(rig).caching().dirtyBytes === 0);
  await rig.dm.message('dust0', 'addbadblock 72');
  await client.write(64 * 512, blockOf('new'));
  t.is(await textAt(client, 72 * 512), 'old');
  await uncache();
  t.deepEqual([await textAt(client, 64 * 512), await textAt(client, 72 * 512)], ['new', 'old']);
});

/** A second landmark, and a bad sector under the first. */
async function spoilFirstSector(rig, client) {
  await client.write(2 * BLOCK.length, BLOCK);
  await client.flush();
  await rig.dm.message('dust0', 'addbadblock 0');
}

rigTest('a cache comes back in spite of a bad sector under a landmark', async (t, rig) => {
  await spoilFirstSector(rig, (await cacheOnDust(rig, 'cache')).client);
  await rig.machine.stop();
  await rig.start();
  t.is(await textAt(rig.connect(), 4096), 'old');
});

rigTest('a fast device whose first sector is bad does not count as dead', async (t, rig) => {
  const { client, uncache } = await cacheOnDust(rig, 'cache');
  await spoilFirstSector(rig, client);
  await t.throwsAsync(uncache(), { code: 'EBUSY' });
  t.is(await textAt(client, 4096), 'old');
});

rigTest('a cache that is given up loses only the sector that is bad, and not its block', async (t, rig) => {
  const { client, uncache } = await cacheOnDust(rig, 'cache');
  await rig.dm.message('dust0', 'addbadblock 72');
  await t.throwsAsync(uncache(), { code: 'EBUSY' });
  await rig.machine.life.stack.accept('cache2');
  await uncache();
  const found = Buffer.alloc(2 * BLOCK.length);
  await client.read(0, found);
  const written = Buffer.concat([BLOCK, BLOCK]);
  const sectorOf = (bytes, sector) => bytes.subarray(sector * 512, (sector + 1) * 512);
  const lost = [...Array(128).keys()].filter((sector) => !sectorOf(found, sector).equals(sectorOf(written, sector)));
  t.deepEqual(lost, [72]);
});

const takingNoWrites = (disk) => `0 2048 flakey ${disk} 0 0 1000 1 error_writes`;

for (const [type, fault] of [
  ['cache', 'has a bad sector'],
  ['writecache', 'has a bad sector'],
  ['writecache', 'takes no writes'],
])
  rigTest(`a ${type} that ${fault} can be taken away once it is accepted, if its origin works`, async (t, rig) => {
    const { client, fastDisk, originDisk, uncache } = await cacheOnDust(rig, type);
    if (fault === 'has a bad sector') await rig.dm.message('dust0', 'addbadblock 72');
    else await rig.dm.replace('dust0', takingNoWrites(fastDisk));
    await rig.dm.replace('linear1', takingNoWrites(originDisk));
    await t.throwsAsync(uncache(), { code: 'EBUSY' });
    await rig.machine.life.stack.accept(`${type}2`);
    await t.throwsAsync(uncache(), { code: 'EBUSY' });
    await rig.dm.replace('linear1', `0 2048 linear ${originDisk} 0`);
    await uncache();
    t.is(await textAt(client, 0), 'old');
    expected(await t.throwsAsync(client.flush()));
  });

const stateOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

for (const type of ['cache', 'writecache'])
  rigTest(`a ${type} that writes nothing back shows a dirty block that a client could not read`, async (t, rig) => {
    const { client } = await cacheOnDust(rig, type);
    if (type === 'cache') await rig.dm.message('cache2', 'migration_threshold 0');
    await rig.dm.message('dust0', 'addbadblock 72');
    expected(await t.throwsAsync(client.read(0, Buffer.alloc(2 * BLOCK.length))));
    await rig.clock.sleep(5000);
    t.regex(stateOf(rig, `${type}2`).cause, /^a dirty block cannot be read: /);
    await client.write(0, Buffer.concat([BLOCK, BLOCK]));
    await rig.clock.sleep(1000);
    t.is(stateOf(rig, `${type}2`).state, 'running');
  });

rigTest("a bad sector in a writecache's table costs only its own entries, once that is accepted", async (t, rig) => {
  const fast = await rig.create(`0 8192 dust ${rig.disk(8192)} 0 512`);
  const table = `0 8192 writecache s ${rig.disk(8192)} ${fast} 4096 0`;
  await rig.dm.message('dust0', 'enable');
  await rig.dm.create('cached', table);
  const blocks = [...Array(300).keys()];
  const { handle, close } = rig.open('first', 'cached');
  await handle.write(0, Buffer.concat(blocks.map(() => blockOf('new'))));
  await handle.flush();
  close();
  await rig.dm.remove('cached');
  await rig.dm.message('dust0', 'addbadblock 8');
  await t.throwsAsync(rig.dm.create('cached', table), { message: /up to 32 dirty blocks.*dmstack accept cached/ });
  await rig.machine.life.stack.accept('cached');
  await rig.dm.create('cached', table);
  await rig.dm.replace('cached', table);
  const client = rig.connect('second', 'cached');
  const texts = await Promise.all(blocks.map((block) => textAt(client, block * 4096)));
  t.deepEqual(texts.toSorted(), [...Array(268).fill('new'), ...Array(32).fill('zeros')]);
});
