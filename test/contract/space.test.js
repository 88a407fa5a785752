// What status says of space and of damage, and how space comes back.
import test from 'ava';
import { BlankReads } from '../../dist/core/block/blank-reads.js';
import { SimulatedDisk } from '../simulation/disk.js';
import { createWorld } from '../simulation/world.js';
import { BLOCK, rigTest } from './rig.js';
import { expected } from '../support/failures.js';

const MiB = 1024 * 1024;
const itemOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);
const nameOf = (path) => path.split('/').at(-1);
const volumeOn = (rig) => rig.create(`0 1048576 vdo V4 ${rig.disk(131_072)} 16384 4096 32768 16380`);
const healthAlertOf = (rig, path) => rig.mapper.named(nameOf(path)).live.targets[0].healthAlert();

async function using(rig, path, work) {
  const client = rig.open('client', path);
  try {
    return await work(client.handle);
  } finally {
    await client.close();
  }
}

function put(rig, path, offset, data) {
  return using(rig, path, (device) => device.write(offset, data).then(() => device.flush()));
}

/** Resolves with how much fitted. */
async function fill(rig, device) {
  for (let offset = 0; ; offset += MiB) {
    const writing = device.write(offset, rig.machine.random.bytes(MiB)).then(() => device.flush());
    const error = await writing.catch((error) => error);
    if (error) return error.code === 'ENOSPC' ? offset : Promise.reject(error);
  }
}

async function requireRoomAfterDiscard(t, rig, path) {
  await using(rig, path, async (device) => {
    const full = await fill(rig, device);
    await device.discard(0, full);
    await rig.until('a write fits again', () =>
      device
        .write(0, rig.machine.random.bytes(MiB))
        .then(() => device.flush())
        .then(
          () => true,
          (error) => !expected(error),
        ),
    );
  });
  t.pass();
}

async function poolOf(rig, metadata, data, sectors, lowWater = 0) {
  const pool = nameOf(await rig.create(`0 ${sectors} thin-pool ${metadata} ${data} 128 ${lowWater}`));
  await rig.dm.message(pool, 'create_thin 1');
  return { pool, thin: await rig.create(`0 ${sectors} thin /dev/mapper/${pool} 1`) };
}

rigTest('a pool past its low water mark is a warning', async (t, rig) => {
  const { pool, thin } = await poolOf(rig, rig.disk(2048), rig.disk(1024), 1024, 4);
  await put(rig, thin, 0, Buffer.alloc(3 * 65_536, 1));
  t.is(healthAlertOf(rig, pool), undefined);
  await put(rig, thin, 3 * 65_536, Buffer.alloc(65_536, 1));
  t.like(itemOf(rig, pool), { state: 'nearly full', severity: 'warning' });
});

rigTest('a snapshot that is nearly full is a warning', async (t, rig) => {
  const snapshot = await rig.create(`0 1024 snapshot ${rig.disk(1024)} ${rig.disk(152)} P 8`);
  await put(rig, snapshot, 0, Buffer.alloc(17 * BLOCK, 1));
  t.like(healthAlertOf(rig, snapshot), { state: 'nearly full', isWarning: true });
});

rigTest('deleting a thin device discards its blocks, and not those of its snapshot', async (t, rig) => {
  const { pool, thin } = await poolOf(rig, rig.disk(2048), rig.disk(1024), 1024);
  await put(rig, thin, 0, Buffer.alloc(65_536, 1));
  await rig.dm.message(pool, 'create_snap 2 1');
  await put(rig, thin, 65_536, Buffer.alloc(2 * 65_536, 2));
  const discards = [];
  rig.disks[1].onRequest = (kind, offset, length) => void (kind === 'discard' && discards.push([offset, length]));
  await rig.dm.remove(nameOf(thin));
  await rig.dm.message(pool, 'delete 1');
  await rig.until('it has discarded', () => !rig.mapper.named(pool).live.targets[0].settings());
  t.deepEqual(discards, [[65_536, 2 * 65_536]]);
});

for (const [title, make] of Object.entries({
  '[full] a volume': volumeOn,
  'an integrity device': (rig) => rig.create(`0 1024 integrity ${rig.disk(4096)} 0 - D 1 internal_hash:crc32c`),
}))
  rigTest(`${title} shows damage until it is written again, also after a kill`, async (t, rig) => {
    const path = await make(rig);
    const data = rig.machine.random.bytes(BLOCK);
    await put(rig, path, BLOCK, data);
    await rig.machine.stop();
    await rig.start();
    const { bytes } = rig.disks[0];
    bytes[bytes.indexOf(data.subarray(0, 64))] ^= 1;
    await t.throwsAsync(
      using(rig, path, (device) => device.read(BLOCK, Buffer.alloc(BLOCK))),
      { message: /is damaged/ },
    );
    await rig.clock.sleep(1000);
    await rig.machine.kill();
    await rig.machine.start();
    await rig.until('it shows again', async () => {
      if (itemOf(rig, nameOf(path))?.state === 'refused') await rig.machine.life.stack.accept(nameOf(path));
      return itemOf(rig, nameOf(path))?.state === 'damaged';
    });
    await put(rig, path, BLOCK, rig.machine.random.bytes(BLOCK));
    await rig.until('it is mended', () => !healthAlertOf(rig, path));
  });

rigTest('[full] a full volume shows all of its blocks as used', async (t, rig) => {
  const path = await volumeOn(rig);
  await using(rig, path, async (device) => {
    const full = await fill(rig, device);
    const [used, total] = (await rig.dm.status(nameOf(path)))[0].parameters.split(' ').slice(-2);
    t.true(used / total > 0.97);
    await device.discard(full - 2 * MiB, 3 * MiB);
  });
  t.like(healthAlertOf(rig, path), { state: 'nearly full', isWarning: true });
});

for (const mode of ['J', 'B', 'D'])
  rigTest(`[full] a discard through integrity ${mode} makes room in a full volume`, async (t, rig) => {
    const options = '3 internal_hash:crc32c allow_discards block_size:4096';
    await requireRoomAfterDiscard(
      t,
      rig,
      await rig.create(`0 262144 integrity ${await volumeOn(rig)} 0 - ${mode} ${options}`),
    );
  });

rigTest('[full] a discard through a pool makes room in a full volume', async (t, rig) => {
  const volume = await volumeOn(rig);
  const metadata = await rig.create(`0 8192 linear ${volume} 0`);
  const { thin } = await poolOf(rig, metadata, await rig.create(`0 262144 linear ${volume} 8192`), 262_144);
  await requireRoomAfterDiscard(t, rig, thin);
});

test('what has just read as zeros counts as unwritten, until a write', async (t) => {
  const world = createWorld(1);
  const layer = new BlankReads(new SimulatedDisk(world, 4 * BLOCK));
  const isUnwritten = async () => (await layer.extents(0, BLOCK))[0].unwritten === true;
  const work = async () => {
    t.false(await isUnwritten());
    await layer.read(0, Buffer.alloc(BLOCK));
    t.true(await isUnwritten());
    await layer.write(512, Buffer.alloc(512, 1));
    t.false(await isUnwritten());
    await layer.read(0, Buffer.alloc(BLOCK));
    t.false(await isUnwritten());
  };
  await world.clock.run(work());
});
