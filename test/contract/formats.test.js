// What a restart, or a new table, makes of the metadata of volumes, pools, snapshots, integrity and zoned devices.
import { tableOf } from './recipes.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const SECTORS = 1024;

/** Makes a device of that type, with a `linear` device over each disk if `isLayered`. Resolves with its name. */
async function build(rig, type, isLayered = false) {
  const disk = (sectors) => rig.disk(sectors);
  const below = (sectors) => (isLayered ? rig.create(`0 ${sectors} linear ${disk(sectors)} 0`) : disk(sectors));
  const nameOf = (path) => path.split('/').at(-1);
  const using = async (lower, work) => {
    const { entry, release } = await rig.mapper.registry.open(lower, '/');
    return work(entry.device).finally(release);
  };
  const create = (table) => rig.create(table);
  const message = (path, text) => rig.dm.message(nameOf(path), text);
  const tables = {
    async thin() {
      const pool = await create(`0 ${SECTORS} thin-pool ${await below(2048)} ${await below(SECTORS)} 128 0`);
      await message(pool, 'create_thin 1');
      return `0 ${SECTORS} thin ${pool} 1`;
    },
    integrity: async () => `0 ${SECTORS} integrity ${await below(4096)} 0 - J 2 internal_hash:crc32c recalculate`,
  };
  return nameOf(await create(await (tables[type]?.() ?? tableOf(type, { below, disk, using, create }, SECTORS))));
}

async function using(rig, name, work) {
  const client = rig.open('client', name);
  try {
    return await work(client.handle);
  } finally {
    await client.close();
  }
}

const put = (rig, name, block, text) =>
  using(rig, name, (device) => device.write(block * BLOCK, blockOf(text)).then(() => device.flush()));
const get = (rig, name, block) => using(rig, name, (device) => textAt(device, block * BLOCK));
const statusOf = async (rig, name) => (await rig.dm.status(name))[0].parameters;
const itemOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

async function removeAll(rig) {
  for (const { name } of rig.devices.toReversed()) await rig.dm.remove(name);
}

async function restart(rig) {
  await rig.machine.kill();
  await rig.start();
}

function bringBack(rig, name) {
  return rig.until(`${name} is back`, async () => {
    if (itemOf(rig, name)?.state === 'refused') await rig.machine.life.stack.accept(name);
    return rig.mapper.named(name);
  });
}

/** Returns what puts the copy back. */
function copyOf(disk) {
  const bytes = Buffer.from(disk.bytes);
  return () => {
    disk.losePower(1);
    bytes.copy(disk.bytes);
  };
}

for (const type of ['vdo', 'thin', 'snapshot', 'integrity', 'zoned']) {
  const tier = type === 'vdo' ? '[full] ' : '';
  for (const end of ['stop', 'kill', 'remove'])
    rigTest(
      `${tier}${type}: a copy from the middle of a run is refused after a ${end}, until it is accepted`,
      async (t, rig) => {
        const name = await build(rig, type);
        await put(rig, name, 0, 'old');
        await rig.clock.sleep(3000);
        const copies = rig.disks.map(copyOf);
        await put(rig, name, 64, 'new');
        await rig.clock.sleep(1500);
        await (end === 'remove' ? removeAll(rig) : rig.machine[end]());
        await rig.machine.hangUp();
        for (const putBack of copies) putBack();
        const [lowest] = rig.devices;
        if (end === 'remove') {
          await rig.dm.create(lowest.name, lowest.table).then(
            () => t.fail('it was built on'),
            (error) => t.regex(error.message, /older copy/),
          );
          await rig.machine.life.stack.accept(lowest.name);
          for (const device of rig.devices) await rig.dm.create(device.name, device.table);
        } else {
          await rig.machine.start();
          await rig.until('it is refused', () => itemOf(rig, lowest.name)?.state === 'refused');
          await bringBack(rig, lowest.name);
          await rig.until('it is back', () => rig.mapper.named(name));
        }
        t.is(await get(rig, name, 0), 'old');
      },
    );

  rigTest(`${tier}${type}: it comes back suspended over suspended devices`, async (t, rig) => {
    const name = await build(rig, type, true);
    await put(rig, name, 0, 'kept');
    const tables = async () => JSON.stringify(await Promise.all(rig.devices.map(({ name }) => rig.dm.table(name))));
    for (const last of ['resume', 'remove']) {
      for (const device of rig.devices.toReversed()) await rig.dm.suspend(device.name);
      const before = await tables();
      await restart(rig);
      t.is(await tables(), before);
      for (const device of rig.devices) await statusOf(rig, device.name);
      t.notThrows(() => rig.machine.life.stack.status());
      if (last === 'remove') return removeAll(rig);
      for (const device of rig.devices) await rig.dm.resume(device.name);
      t.is(await get(rig, name, 0), 'kept');
    }
  });
}

rigTest('a snapshot that came back suspended keeps its chunks when its origin is resumed first', async (t, rig) => {
  const real = await rig.create(`0 64 linear ${rig.disk(64)} 0`);
  const cow = await rig.create(`0 256 linear ${rig.disk(256)} 0`);
  const origin = await rig.create(`0 64 snapshot-origin ${real}`);
  await put(rig, origin, 0, 'before');
  const snapshot = await rig.create(`0 64 snapshot ${real} ${cow} P 8`);
  for (const { name } of rig.devices.toReversed()) await rig.dm.suspend(name);
  await restart(rig);
  for (const { name } of rig.devices.slice(0, -1)) await rig.dm.resume(name);
  await put(rig, origin, 0, 'after');
  await rig.dm.resume(rig.devices.at(-1).name);
  t.is(await get(rig, snapshot, 0), 'before');
});

rigTest('an overflow outlasts a kill', async (t, rig) => {
  await rig.create(`0 256 snapshot ${rig.disk(256)} ${rig.disk(24)} PO 8`);
  await t.throwsAsync(
    using(rig, 'snapshot0', (device) => device.write(0, Buffer.alloc(16 * BLOCK, 1))),
    { code: 'EIO', message: /store is full/ },
  );
  await restart(rig);
  t.is(await statusOf(rig, 'snapshot0'), 'Overflow');
});

rigTest('a merge shows as finished only once its store lists nothing', async (t, rig) => {
  const origin = rig.disk(256);
  const store = rig.disk(256);
  await rig.create(`0 256 snapshot ${origin} ${store} P 8`);
  await put(rig, 'snapshot0', 0, 'merged');
  await rig.dm.remove('snapshot0');
  const disk = rig.disks[1];
  const isFinished = () => rig.mapper.named('merge')?.live?.targets[0].status().startsWith('16/');
  disk.onRequest = () => t.false(Boolean(isFinished()) && disk.bytes.readUInt32LE(BLOCK + 8) !== 0);
  await rig.dm.create('merge', `0 256 snapshot-merge ${origin} ${store} P 8`);
  await rig.until('it has merged', isFinished);
  await rig.machine.kill();
  await rig.machine.start();
  await rig.until('it is back', isFinished);
});

rigTest('a saved thin table does not serve a device that another host has made with its id', async (t, rig) => {
  const name = await build(rig, 'thin');
  await put(rig, name, 0, 'ours');
  await rig.machine.stop();
  const other = await rig.neighbour();
  for (const message of ['delete 1', 'create_thin 1']) {
    await other.dm.create('pool', rig.devices[0].table);
    await other.dm.message('pool', message);
    await other.dm.remove('pool');
  }
  await rig.machine.start();
  await bringBack(rig, rig.devices[0].name);
  await rig.until('it is refused', () => itemOf(rig, name)?.state === 'refused');
  t.regex(itemOf(rig, name).cause, /device 1 was made at/);
  await rig.machine.life.stack.accept(name);
  await rig.until('it is back', () => rig.mapper.named(name));
  t.is(await get(rig, name, 0), 'zeros');
});

rigTest('two pools on disks of one size come back after each kill', async (t, rig) => {
  for (const name of ['one', 'two']) {
    for (const part of ['meta', 'data']) rig.machine.addStorage(name + part, 256 * BLOCK, [name + part]);
    await rig.create(`0 1024 thin-pool nbd://gateway/${name}meta nbd://gateway/${name}data 128 0`);
  }
  for (const [round, pool] of ['thin-pool0', 'thin-pool1', 'thin-pool0'].entries()) {
    await rig.dm.message(pool, `create_thin ${round}`);
    await restart(rig);
  }
  t.pass();
});

rigTest('[full] what messages have set in a volume outlasts a kill', async (t, rig) => {
  const name = await build(rig, 'vdo');
  for (const message of ['compression on', 'index-close']) await rig.dm.message(name, message);
  await restart(rig);
  t.regex(await statusOf(rig, name), / closed online /);
});

rigTest('a zoned image is found again on a disk that has grown', async (t, rig) => {
  const name = await build(rig, 'zoned');
  await put(rig, name, 0, 'kept');
  await rig.machine.stop();
  const [disk] = rig.disks;
  disk.size += 100 * BLOCK;
  disk.bytes = Buffer.concat([disk.bytes], disk.size);
  await rig.start();
  t.is(await get(rig, name, 0), 'kept');
});
