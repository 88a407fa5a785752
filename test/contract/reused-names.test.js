// A name that a removal has freed may come to mean other data, while a table or a client still waits for the old device.
import { blockOf, rigTest, textAt } from './rig.js';

const linear = (uri) => `0 2048 linear ${uri} 0`;
const itemOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

async function restart(rig, meanwhile = () => {}) {
  await rig.machine.kill();
  await meanwhile();
  await rig.start();
  await rig.clock.sleep(20_000);
}

/** A disk with data of its own. */
function otherDisk(rig) {
  const uri = rig.disk();
  const disk = rig.disks.at(-1);
  blockOf('other').copy(disk.bytes);
  disk.isBlank = false;
  return { table: linear(uri), disk };
}

const REUSES = {
  'made after a removal': async ({ dm }, table) => {
    await dm.remove('low');
    await dm.create('low', table);
  },
  'made in its place': ({ dm }, table) => dm.create('low', table),
  'renamed to it': async ({ dm }, table) => {
    await dm.create('other', table);
    await dm.rename('other', 'low');
  },
};

for (const [how, reuse] of Object.entries(REUSES))
  rigTest(`a device that is ${how} becomes an array's missing member only once it is accepted`, async (t, rig) => {
    await rig.dm.create('low', linear(rig.disk()));
    await rig.create(`0 2048 raid raid1 2 0 nosync 2 ${rig.disk(64)} ${rig.disk()} ${rig.disk(64)} /dev/mapper/low`);
    await rig.connect().write(0, blockOf('array'));
    await rig.connect().flush();
    await rig.clock.sleep(20_000);
    await restart(rig, () => rig.gateways[0].kill());
    const { table, disk } = otherDisk(rig);
    await reuse(rig, table);
    await rig.clock.sleep(20_000);
    t.regex(itemOf(rig, 'raid0').next ?? '', /accept raid0/);
    t.not(rig.mapper.contract.handovers.markOf(rig.mapper.named('low')), '');
    await restart(rig);
    t.is(await textAt(disk, 0), 'other');
    await rig.machine.life.stack.accept('raid0');
    await rig.until('it is rebuilt', () => itemOf(rig, 'raid0').well);
    t.is(await textAt(disk, 0), 'array');
  });

/** Returns the table of the origin, which is there. The cache has a dirty block, and waits for its fast device. */
async function waitingCache(rig) {
  const table = linear(rig.disk());
  await rig.dm.create('low', table);
  await rig.dm.create('cached', `0 2048 writecache s /dev/mapper/low ${rig.disk(256)} 4096 0`);
  const client = rig.connect('first', 'cached');
  await client.write(0, blockOf('dirty'));
  await client.flush();
  await restart(rig, () => rig.gateways[1].kill());
  return table;
}

rigTest('a cache that waits takes its origin again, and no other device of that name', async (t, rig) => {
  const former = await waitingCache(rig);
  await REUSES['made after a removal'](rig, otherDisk(rig).table);
  rig.revive();
  await rig.clock.sleep(20_000);
  t.is(itemOf(rig, 'cached').state, 'refused');
  await rig.dm.rename('low', 'other');
  await rig.dm.create('low', former);
  await rig.until('it is back', () => rig.mapper.named('cached'));
  t.is(await textAt(rig.connect('first', 'cached'), 0), 'dirty');
  t.is(rig.mapper.contract.handovers.markOf(rig.mapper.named('low')), '');
});

rigTest('it takes an origin that has moved once that is accepted', async (t, rig) => {
  await waitingCache(rig);
  await REUSES['made after a removal'](rig, linear(rig.disk()));
  rig.revive();
  await rig.machine.life.stack.accept('cached');
  await rig.until('it is back', () => rig.mapper.named('cached'));
  t.is(await textAt(rig.connect('first', 'cached'), 0), 'dirty');
});
