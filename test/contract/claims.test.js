// A range has at most one owner.
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const SECTORS = 131_072;
const volumeOn = (device) => `0 2048 vdo V4 ${device} 16384 4096 32768 16380`;
const OWNED = { code: 'EPERM', message: /belongs to the vdo device vdo\d/ };

rigTest('a claim passes down through pure mappings, to every route, and ends with its owner', async (t, rig) => {
  const uri = rig.disk(SECTORS + 16);
  const whole = await rig.create(`0 ${SECTORS + 16} linear ${uri} 0`);
  const sibling = await rig.create(`0 ${SECTORS + 16} linear ${uri} 0`);
  const part = await rig.create(`0 ${SECTORS} linear ${whole} 8`);
  await rig.create(volumeOn(part));
  for (const device of [whole, sibling]) {
    const client = rig.connect('intruder', device);
    await t.throwsAsync(client.write(BLOCK, blockOf('x')), OWNED);
    await t.throwsAsync(client.writeZeroes(0, 2 * BLOCK, true), OWNED);
    await t.throwsAsync(client.discard(SECTORS * 512, BLOCK), OWNED);
    for (const offset of [0, SECTORS * 512 + BLOCK]) await client.write(offset, blockOf('beside'));
    t.is(await textAt(client, BLOCK), 'something else');
  }
  await t.throwsAsync(rig.connect('intruder', part).write(0, blockOf('x')), OWNED);
  await rig.dm.remove('vdo3');
  await rig.connect('heir', part).write(0, blockOf('x'));
});

rigTest('a second owner is refused by the name of the first, and writes nothing', async (t, rig) => {
  const uri = rig.disk(SECTORS);
  await rig.create(volumeOn(uri));
  const tail = await rig.create(`0 2048 linear ${uri} 65536`);
  await t.throwsAsync(rig.create(`0 2048 thin-pool ${rig.disk()} ${tail} 128 0`), { ...OWNED, code: 'EBUSY' });
  t.is(await textAt(rig.disks[1], 0), 'zeros');
});

rigTest('a reload cannot move an owner onto another', async (t, rig) => {
  const uri = rig.disk(SECTORS);
  await rig.create(volumeOn(uri));
  await rig.create(`0 2048 thin-pool ${rig.disk()} ${await rig.create(`0 2048 linear ${rig.disk()} 0`)} 128 0`);
  await t.throwsAsync(rig.dm.replace('linear1', `0 2048 linear ${uri} 4096`), { ...OWNED, code: 'EBUSY' });
});

rigTest('the stripes of one range can have different owners', async (t, rig) => {
  const uri = rig.disk(4096);
  const lanes = [
    await rig.create(`0 2048 unstriped 2 8 0 ${uri} 0`),
    await rig.create(`0 2048 unstriped 2 8 1 ${uri} 0`),
  ];
  await rig.create(`0 2048 thin-pool ${lanes[0]} ${rig.disk()} 128 0`);
  await rig.connect('neighbour', lanes[1]).write(0, blockOf('beside'));
  await t.throwsAsync(rig.connect('intruder', lanes[0]).write(0, blockOf('x')), { code: 'EPERM' });
});

rigTest('a write waits while its range’s owner is suspended, as between two of LVM’s steps', async (t, rig) => {
  const origin = await rig.create(`0 2048 linear ${rig.disk()} 0`);
  await rig.create(`0 2048 era ${rig.disk()} ${origin} 8`);
  await rig.dm.suspend('era1');
  const writing = rig.connect('client', origin).write(0, blockOf('waited'));
  await rig.clock.sleep(1000);
  t.is(await textAt(rig.disks[0], 0), 'zeros');
  await rig.dm.remove('era1');
  await writing;
  t.is(await textAt(rig.disks[0], 0), 'waited');
});
