// The end of the daemon loses no acknowledged write.
import { seeds } from '../simulation/world.js';
import { Machine } from '../simulation/daemon/machine.js';
import test from 'ava';
import { BLOCK, blockOf, Rig, rigTest, textAt } from './rig.js';

const KEY = '0123456789abcdef'.repeat(2) + 'fedcba9876543210'.repeat(2);
const volumeOn = (device) => `0 262144 vdo V4 ${device} 16384 4096 32768 16380`;
const cryptOn = (device, sectors) =>
  `0 ${sectors} crypt aes-xts-plain64 ${KEY} 0 ${device} 0 2 no_read_workqueue no_write_workqueue`;

async function thinOn(rig, data) {
  const pool = await rig.create(`0 2048 thin-pool ${rig.disk()} ${data} 128 0`);
  await rig.dm.message(pool.split('/').at(-1), 'create_thin 1');
  return rig.create(`0 2048 thin ${pool} 1`);
}

function ringHolds({ mapper }, text) {
  return mapper.contract.rings.store.successor().found.segments.some(({ bytes }) => bytes.includes(text));
}

const STACKS = {
  'a volume': (rig) => rig.create(volumeOn(rig.disk(131_072))),
  'a thin device': (rig) => thinOn(rig, rig.disk()),
};

for (const [what, build] of Object.entries(STACKS))
  for (const seed of seeds(3))
    test.serial(`${what} loses no acknowledged write when the daemon dies at any request (SEED=${seed})`, async (t) => {
      const rig = new Rig(new Machine(seed));
      const { machine, clock } = rig;
      const { random } = machine;
      // For each block: what was acknowledged last, and what is under way.
      const allowed = Array.from({ length: 4 }, () => ['zeros']);
      const use = async (client, index) => {
        const offset = index * 128 * 512;
        const { life } = machine;
        while (!life.isOver) {
          const found = await textAt(client, offset);
          t.true(allowed[index].includes(found), `${found} is none of ${allowed[index]}`);
          const text = random.chance(0.2) ? 'zeros' : `write ${machine.writes++}`;
          allowed[index] = [found, text];
          await (text === 'zeros' ? client.writeZeroes(offset, BLOCK, true) : client.write(offset, blockOf(text)));
          allowed[index] = [text];
          await (random.chance(0.1) ? client.flush() : clock.sleep(random.next()));
        }
      };
      const run = async () => {
        await rig.start();
        await build(rig);
        for (let life = 0; life < 12; life++) {
          const client = rig.connect();
          await Promise.race([...allowed.map((_, index) => use(client, index)), clock.sleep(random.next() * 60)]);
          await machine.kill();
          await rig.start();
        }
        await rig.connect().flush();
      };
      await machine.run(run());
    });

/** The daemon is killed with a write unflushed, and another host then writes the same block and stops. */
async function loseVolumeToNeighbour(t, rig) {
  const table = volumeOn(rig.disk(131_072));
  await rig.create(table);
  await rig.connect().write(0, blockOf('ours'));
  await rig.machine.kill();
  const other = await rig.neighbour();
  await other.create(table);
  await other.connect().write(0, blockOf('theirs'));
  t.true(await other.machine.stop());
}

rigTest('nothing is replayed once another host has had the volume, and the writer is told', async (t, rig) => {
  await loseVolumeToNeighbour(t, rig);

  await rig.machine.start();
  await rig.machine.life.ready;
  await rig.machine.life.stack.accept('vdo0');
  await rig.until('it is back', () => rig.mapper.named('vdo0'));
  t.is(await textAt(rig.connect(), 0), 'theirs');
  await rig.connect('newcomer', undefined, 1).flush();
  await t.throwsAsync(rig.connect().flush(), { code: 'EIO' });
});

rigTest('a new device does not get the writes of an old one of its name', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(131_072)));
  await rig.connect().write(0, blockOf('of the old one'));
  await rig.machine.kill();
  await rig.cutOff();
  rig.devices = [];
  await rig.start();
  await rig.dm.remove('vdo0');
  t.false(ringHolds(rig, 'of the old one'));
  await rig.create(volumeOn(rig.disk(131_072)));
  t.is(await textAt(rig.connect(), 0), 'zeros');
});

rigTest('what is written above crypt is in the ring only under its key', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(131_072)));
  await rig.connect().write(0, blockOf('no secret'));
  const encrypted = await rig.create(cryptOn(rig.disk(), 2048));
  await thinOn(rig, await rig.create(`0 2048 multipath 0 0 1 1 round-robin 0 1 1 ${encrypted} 1`));
  await rig.connect().write(0, blockOf('a secret'));
  t.deepEqual([ringHolds(rig, 'no secret'), ringHolds(rig, 'a secret')], [true, false]);
  await rig.machine.kill();
  await rig.start();
  t.is(await textAt(rig.connect(), 0), 'a secret');
});

rigTest('a ring that has no room makes writes durable before it answers', async (t, rig) => {
  rig.mapper.contract.rings.store.create = () => undefined;
  await rig.create(volumeOn(rig.disk(131_072)));
  await rig.connect().write(0, blockOf('durable'));
  await rig.machine.kill();
  rig.loseCaches();
  await rig.start();
  t.is(await textAt(rig.connect(), 0), 'durable');
});

rigTest('a kill that comes with a lost cache is reported through a target that keeps no ring', async (t, rig) => {
  await thinOn(rig, rig.disk());
  const client = rig.connect();
  await client.write(0, blockOf('old'));
  await client.flush();
  await rig.machine.stop();
  await rig.start();
  await rig.connect().write(0, blockOf('new'));
  await rig.machine.kill();
  rig.loseCaches();
  await rig.start();
  const flushed = await rig
    .connect()
    .flush()
    .then(
      () => 'succeeds',
      ({ code }) => code,
    );
  t.true(['succeeds: new', 'EIO: old'].includes(`${flushed}: ${await textAt(rig.connect(), 0)}`));
});

rigTest('a second kill does not make another host’s lease look like ours', async (t, rig) => {
  await loseVolumeToNeighbour(t, rig);

  // It is killed as soon as its claim is on the disk.
  const [disk] = rig.disks;
  const claimed = new Promise((resolve) => (disk.onRequest = (kind) => void (kind === 'write' && resolve())));
  const { life } = await rig.machine.start().then(() => rig.machine);
  void life.ready.then(() => life.isOver || rig.mapper.named('vdo0') || life.stack.accept('vdo0'));
  await claimed;
  await rig.machine.kill();
  await rig.start();
  t.is(await textAt(rig.connect(), 0), 'theirs');
});

for (const [type, parameters] of Object.entries({
  era: (rig, origin) => `${rig.disk()} ${origin} 8`,
  'snapshot-origin': (_rig, origin) => origin,
  cache: (rig, origin) => `${rig.disk()} ${rig.disk(256)} ${origin} 64 1 writethrough smq 0`,
}))
  rigTest(`${type} replays nothing over another host’s write to its origin`, async (t, rig) => {
    const origin = rig.disk();
    blockOf('label').copy(rig.disks[0].bytes);
    await rig.create(`0 2048 ${type} ${parameters(rig, origin)}`);
    await rig.connect().write(65_536, blockOf('ours'));
    await rig.machine.kill();
    blockOf('theirs').copy(rig.disks[0].bytes, 65_536);
    await rig.start();
    await t.throwsAsync(rig.connect().flush(), { code: 'EIO' });
    t.is(await textAt(rig.disks[0], 65_536), 'theirs');
  });

rigTest('nothing is written below a device that comes back late, so its ring is still right', async (t, rig) => {
  const origin = await rig.create(`0 2048 linear ${rig.disk()} 0`);
  await rig.create(`0 2048 cache ${rig.disk()} ${rig.disk(256)} ${origin} 64 1 writeback smq 0`);
  await rig.dm.message('cache1', 'migration_threshold 0');
  await rig.connect().write(0, blockOf('older'));
  await rig.machine.kill();
  await rig.gateways[1].kill();
  await rig.machine.start();
  await rig.until('the origin is back', () => rig.mapper.named('linear0'));
  await t.throwsAsync(rig.connect('other', origin, 1).write(0, blockOf('newer')), {
    code: 'EPERM',
    message: /cache1, which is not back yet/,
  });
  rig.revive();
  await rig.until('the cache is back', () => rig.mapper.named('cache1'));
  t.is(await textAt(rig.connect(), 0), 'older');
});

rigTest('a write across two lines is not replayed over a newer one in the plain line', async (t, rig) => {
  const pool = await rig.create(`0 2048 thin-pool ${rig.disk()} ${rig.disk()} 128 0`);
  await rig.dm.message('thin-pool0', 'create_thin 1');
  await rig.create(`0 128 thin ${pool} 1\n128 128 linear ${rig.disk()} 0`);
  const client = rig.connect();
  await client.write(65_536 - BLOCK, Buffer.concat([blockOf('thin'), blockOf('older')]));
  await client.write(65_536, blockOf('newer'));
  await rig.machine.kill();
  await rig.start();
  t.deepEqual([await textAt(rig.connect(), 65_536 - BLOCK), await textAt(rig.connect(), 65_536)], ['thin', 'newer']);
});

rigTest('a ring is sealed from when crypt comes to lie below it', async (t, rig) => {
  await thinOn(rig, await rig.create(`0 2048 linear ${rig.disk()} 0`));
  await rig.connect().write(0, blockOf('before'));
  await rig.dm.replace('linear0', cryptOn(rig.disk(), 2048));
  await rig.connect().write(65_536, blockOf('a secret'));
  t.deepEqual([ringHolds(rig, 'before'), ringHolds(rig, 'a secret')], [true, false]);
});

rigTest('a stop while a pool’s data is out of reach loses no more than a kill', async (t, rig) => {
  await thinOn(rig, rig.disk());
  await rig.connect().write(0, blockOf('kept'));
  await rig.gateways[0].kill();
  t.false(await rig.machine.stop());
  rig.revive();
  await rig.start();
  await rig.connect().flush();
  t.is(await textAt(rig.connect(), 0), 'kept');
});

async function writeAndFlush(rig, name, text) {
  const { handle, close } = rig.open('later', name, 1);
  await handle.write(0, blockOf(text));
  await handle.flush();
  close();
}

rigTest('a thin device that comes back late replays nothing over what its twin has written', async (t, rig) => {
  const pool = await rig.create(`0 2048 thin-pool ${rig.disk()} ${rig.disk()} 128 0`);
  await rig.dm.message('thin-pool0', 'create_thin 1');
  await rig.create(`0 2048 thin ${pool} 1 ${rig.disk()}`);
  await rig.connect().write(0, blockOf('older'));
  await rig.machine.kill();
  await rig.gateways[2].kill();
  await rig.machine.start();
  await rig.until('the pool is back', () => rig.mapper.named('thin-pool0'));
  await rig.dm.create('twin', `0 2048 thin ${pool} 1`);
  await writeAndFlush(rig, 'twin', 'newer');
  await rig.dm.remove('twin');
  rig.revive();
  await rig.until('it is back', () => rig.mapper.named('thin1'));
  t.is(await textAt(rig.connect(), 0), 'newer');
});

rigTest('a volume’s writes follow it to another name in stack.ini', async (t, rig) => {
  const uri = rig.disk(131_072);
  const restartAs = async (name) => {
    await rig.machine.kill();
    rig.machine.ini = `[volume.${name}]\ndevice = ${uri}\nsize = 128M\n`;
    await rig.start();
    return rig.connect('first', name);
  };
  await (await restartAs('one')).write(0, blockOf('older'));
  t.is(await textAt(await restartAs('two'), 0), 'older');
  await writeAndFlush(rig, 'two', 'newer');
  t.is(await textAt(await restartAs('one'), 0), 'newer');
});

rigTest('an outage in the start after a kill loses no write', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(131_072)));
  const [disk] = rig.disks;
  for (let cutAt = 4; cutAt <= 8; cutAt++) {
    await rig.connect().write(0, blockOf(`write ${cutAt}`));
    await rig.machine.kill();
    const isDue = new Promise((resolve) => {
      let changes = 0;
      disk.onRequest = (kind) => void (kind !== 'read' && ++changes === cutAt && resolve());
    });
    await rig.machine.start();
    await isDue;
    await rig.cutOff();
    await rig.clock.sleep(12_000);
    rig.revive();
    await rig.until('it is back', () => rig.mapper.named('vdo0'));
    t.is(await textAt(rig.connect(), 0), `write ${cutAt}`);
    await rig.until('it flushes', () => rig.machine.life.stack.status().well);
    await rig.connect().flush();
  }
});
