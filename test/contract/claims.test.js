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

async function poolOn(rig, data = rig.disk()) {
  const pool = await rig.create(`0 2048 thin-pool ${rig.disk()} ${data} 128 0`);
  await rig.dm.message(pool.split('/').at(-1), 'create_thin 1');
  return pool;
}

rigTest(
  'a claim covers a thin device under its second name, and a pool with data covers its export',
  async (t, rig) => {
    const pool = await poolOn(rig);
    const first = await rig.create(`0 2048 thin ${pool} 1`);
    const second = await rig.create(`0 2048 thin ${pool} 1`);
    await rig.create(`0 2048 era ${rig.disk()} ${first} 8`);
    const { handle, close } = rig.open();
    await handle.write(0, blockOf('data'));
    const intruder = rig.open('intruder', second);
    await t.throwsAsync(intruder.handle.write(0, blockOf('x')), { message: /belongs to the era device/ });
    for (const leave of [close, intruder.close]) leave();
    for (const name of ['era3', 'thin2', 'thin1']) await rig.dm.remove(name);
    await t.throwsAsync(rig.connect('intruder', pool).write(0, blockOf('x')), { message: /the thin-pool device/ });
  },
);

rigTest('an origin cannot pass its snapshot by on a second route', async (t, rig) => {
  const uri = rig.disk();
  const first = await rig.create(`0 2048 linear ${uri} 0`);
  const second = await rig.create(`0 2048 linear ${uri} 0`);
  await rig.create(`0 2048 snapshot ${first} ${rig.disk()} P 8`);
  await t.throwsAsync(rig.create(`0 2048 snapshot-origin ${second}`), { code: 'EBUSY' });
});

rigTest('a suspended mapping lets in no second owner, and no writer but cryptsetup in its hot zone', async (t, rig) => {
  const uri = rig.disk();
  const raw = await rig.create(`0 2048 linear ${uri} 0`);
  await poolOn(rig, await rig.create(`0 2048 linear ${raw} 0`));
  await rig.dm.suspend('linear1');
  await t.throwsAsync(rig.create(`0 2048 era ${rig.disk()} ${uri} 8`), { code: 'EBUSY' });
  const client = rig.connect('cryptsetup', raw);
  await t.throwsAsync(client.write(0, blockOf('x')), { code: 'EPERM' });
  await rig.dm.rename('linear1', 'secret-hotzone-forward');
  await client.write(0, blockOf('x'));
});

rigTest('a standby keeps its clients off the volume that another host holds', async (t, rig) => {
  const uri = rig.disk(SECTORS);
  await rig.create(volumeOn(uri));
  const other = await rig.neighbour();
  await other.create(`0 ${SECTORS} linear ${uri} 0`);
  await other.machine.stop();
  other.machine.ini = '[volume.data]\ndevice = /dev/mapper/linear0\nsize = 1M\n';
  await other.start();
  await rig.clock.sleep(60_000);
  await t.throwsAsync(other.connect().write(BLOCK, blockOf('x')), { code: 'EPERM', message: /another daemon holds/ });
});

for (const [type, lineOf] of [
  ['raid', (words, one, other) => `0 256 raid raid1 ${1 + words.length} 0 ${words.join(' ')} 2 - ${one} - ${other}`],
  [
    'mirror',
    (words, one, other) => `0 256 mirror core ${1 + words.length} 64 ${words.join(' ')} 2 ${one} 0 ${other} 0`,
  ],
])
  rigTest(`a ${type} that was made with nosync has a twin without that word, and none with another`, async (t, rig) => {
    const disks = [rig.disk(256), rig.disk(256)];
    await rig.dm.create('top', lineOf(['nosync'], ...disks));
    const client = rig.connect('first', 'top');
    await client.write(0, blockOf('old'));
    await t.throwsAsync(rig.dm.create('other', lineOf(['sync'], ...disks)), { code: 'EBUSY' });
    await rig.dm.create('real', lineOf([], ...disks));
    await client.write(4096, blockOf('new'));
    await rig.dm.replace('top', '0 256 snapshot-origin /dev/mapper/real');
    t.deepEqual([await textAt(client, 0), await textAt(client, 4096)], ['old', 'new']);
    t.regex(rig.mapper.named('real').live.targets[0].status(), / AA /);
  });

for (const [type, lineOn] of [
  ['cache', (rig) => `0 256 cache ${rig.disk()} ${rig.disk(256)} ${rig.disk(256)} 64 1 writeback smq 0`],
  ['writecache', (rig) => `0 256 writecache s ${rig.disk(256)} ${rig.disk(256)} 4096 0`],
  ['raid', (rig) => `0 256 raid raid1 1 0 2 ${rig.disk()} ${rig.disk(256)} ${rig.disk()} ${rig.disk(256)}`],
  ['mirror', (rig) => `0 256 mirror disk 2 ${rig.disk()} 64 2 ${rig.disk(256)} 0 ${rig.disk(256)} 0`],
])
  rigTest(`a ${type} hands over to a read-only twin, which never serves one that writes`, async (t, rig) => {
    const line = lineOn(rig);
    await rig.dm.create('top', line);
    const client = rig.connect('first', 'top');
    await client.write(0, blockOf('old'));
    await rig.dm.create('real', line, { readOnly: true });
    t.is(await textAt(rig.connect('reader', 'real'), 0), 'old');

    await rig.dm.suspend('top');
    await rig.clock.sleep(1000);
    await rig.dm.resume('top');
    await client.write(BLOCK, blockOf('new'));

    await rig.dm.replace('top', '0 256 linear /dev/mapper/real 0', { readOnly: true });
    t.deepEqual([await textAt(client, 0), await textAt(client, BLOCK)], ['old', 'new']);
    await t.throwsAsync(rig.dm.create('writer', line), { code: 'EBUSY', message: /real runs the same line read-only/ });
  });
