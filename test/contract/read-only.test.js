// What a read-only table does when another host writes, and after a restart.
import test from 'ava';
import { Pair } from './pair.js';
import { blockOf, rigTest, textAt } from './rig.js';

const SECTORS = 131_072;

for (const hasLeft of [false, true])
  rigTest(
    `[full] a read-only volume fails reads once a writer has ${hasLeft ? 'been there' : 'come'}`,
    async (t, rig) => {
      const table = `0 2097152 vdo V4 ${rig.disk(SECTORS)} 16384 4096 32768 16380`;
      await rig.create(table);
      await rig.connect().write(0, blockOf('old'));
      await rig.machine.stop();
      const other = await rig.neighbour();
      await other.dm.create('reader', table, { readOnly: true });
      const reader = other.connect('reader', 'reader');
      await rig.clock.sleep(2000);
      t.is(await textAt(reader, 0), 'old');
      await rig.start();
      await rig.connect().write(0, blockOf('new'));
      if (hasLeft) await rig.machine.stop();
      await rig.clock.sleep(600);
      await t.throwsAsync(textAt(reader, 0), { code: 'EIO' });
      await other.dm.load('reader', table);
      if (hasLeft) {
        await other.dm.resume('reader');
        t.is(await textAt(reader, 0), 'new');
        await reader.write(0, blockOf('newest'));
      } else {
        await t.throwsAsync(other.dm.resume('reader'), { message: /in use/ });
        await t.throwsAsync(textAt(reader, 0), { code: 'EIO' });
      }
    },
  );

rigTest('[full] a volume of stack.ini stays as read-only as a command has made it', async (t, rig) => {
  rig.machine.ini = `[volume.data]\ndevice = ${rig.disk(SECTORS)}\n`;
  const { applied } = await rig.machine.life.stack.reconfigure(false);
  await applied;
  const [{ parameters, length }] = await rig.dm.table('data');
  for (const readOnly of [true, false]) {
    await rig.dm.load('data', `0 ${length} vdo ${parameters}`, { readOnly });
    await rig.dm.resume('data');
    for (const end of ['kill', 'stop']) {
      await rig.machine[end]();
      await rig.start();
      await rig.clock.sleep(5000);
      t.is(rig.mapper.named('data').readOnly, readOnly);
    }
  }
});

async function writeAndFlush(rig, text) {
  const { handle, close } = rig.open();
  await handle.write(0, Buffer.concat(Array(16).fill(blockOf(text))));
  await handle.flush();
  close();
}

/** Resolves with another host, which has the devices read-only, and its client. */
async function startReader(t, pair, type) {
  await pair.build(type, 'linear');
  await writeAndFlush(pair, 'old');
  await pair.machine.stop();
  const other = await pair.neighbour();
  for (const { name, table, type: each } of pair.devices)
    if (each === 'thin-pool') await other.dm.create(name, `${table} 1 read_only`);
    else await other.dm.create(name, table, { readOnly: each === type });
  const reader = other.connect('reader', pair.devices.at(-1).name);
  await pair.clock.sleep(2000);
  t.is(await textAt(reader, 0), 'old');
  return { other, reader };
}

async function readBesideWriter(t, pair, type, hasLeft) {
  const { other, reader } = await startReader(t, pair, type);
  await pair.start();
  await writeAndFlush(pair, 'new');
  if (hasLeft) await pair.machine.stop();
  await pair.clock.sleep(600);
  await t.throwsAsync(textAt(reader, 0), { message: /another writer/ });
  if (!hasLeft) return;
  const { name, table } = pair.devices.findLast((device) => device.type !== 'thin');
  await other.dm.replace(name, table);
  t.is(await textAt(reader, 0), 'new');
}

for (const type of ['thin', 'cache', 'writecache', 'era', 'zoned', 'raid', 'mirror', 'integrity'])
  // A mirror's log keeps no trace of a writer that has left its legs in sync.
  for (const hasLeft of type === 'mirror' ? [false] : [false, true])
    test.serial(`a read-only ${type} fails reads once a writer has ${hasLeft ? 'been there' : 'come'}`, (t) => {
      const pair = new Pair();
      return pair.machine.run(readBesideWriter(t, pair, type, hasLeft));
    });

function pairTest(title, body) {
  test.serial(title, (t) => {
    const pair = new Pair();
    return pair.machine.run(body(t, pair));
  });
}

for (const type of ['raid', 'mirror', 'integrity'])
  pairTest(
    `a read-only ${type} is refused while another host writes, and not after its own host has`,
    async (t, pair) => {
      await pair.build(type, 'linear');
      await writeAndFlush(pair, 'old');
      const { name, table } = pair.devices.at(-1);
      const other = await pair.neighbour();
      for (const lower of pair.devices.slice(0, -1)) await other.dm.create(lower.name, lower.table);
      await t.throwsAsync(other.dm.create(name, table, { readOnly: true }), { message: /in use/ });
      await pair.dm.replace(name, table, { readOnly: true });
      await pair.clock.sleep(2000);
      t.is(await textAt(pair.connect(), 0), 'old');
      await pair.dm.replace(name, table);
      await pair.clock.sleep(2000);
      await writeAndFlush(pair, 'new');
    },
  );

for (const type of ['raid', 'mirror'])
  pairTest(`a read-only ${type} reads on without its first metadata device`, async (t, pair) => {
    const { other, reader } = await startReader(t, pair, type);
    await other.gateways[0].kill();
    await pair.clock.sleep(2000);
    t.is(await textAt(reader, 0), 'old');
  });
