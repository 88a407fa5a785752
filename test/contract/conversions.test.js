// A reload that adds redundancy keeps what the device has served.
import { blockOf, rigTest, textAt } from './rig.js';

async function settled(rig, name) {
  const isWell = () => !rig.mapper.named(name).live.targets[0].healthAlert();
  await rig.until('the members agree', isWell);
}

const PAIRS = {
  'raid1 with superblocks': (rig, [one, other]) => `raid raid1 1 0 2 ${rig.disk(64)} ${one} ${rig.disk(64)} ${other}`,
  'raid1 without superblocks': (_, [one, other]) => `raid raid1 1 0 2 - ${one} - ${other}`,
  'mirror with a log': (rig, [one, other]) => `mirror disk 2 ${rig.disk(64)} 64 2 ${one} 0 ${other} 0`,
};

for (const [kind, lineOf] of Object.entries(PAIRS))
  rigTest(`a ${kind} that was linear for a while is rebuilt from the member that served`, async (t, rig) => {
    const legs = [rig.disk(256), rig.disk(256)];
    const table = `0 256 ${lineOf(rig, legs)}`;
    await rig.create(table);
    const { name } = rig.devices[0];
    await settled(rig, name);
    await rig.dm.replace(name, `0 256 linear ${legs[1]} 0`);
    await rig.connect().write(0, blockOf('new'));
    await rig.dm.replace(name, table);
    await settled(rig, name);
    for (const { bytes } of rig.disks.slice(0, 2)) t.true(bytes.subarray(0, 4096).equals(blockOf('new')));
  });

async function filledRaid0(rig) {
  const members = Array.from({ length: 4 }, () => `- ${rig.disk(256)}`);
  await rig.create(`0 512 raid raid0 1 8 2 ${members[0]} ${members[1]}`);
  await rig.connect().write(0, blockOf('mine'));
  return members;
}

rigTest('a raid0 that becomes a raid10 is copied to the new members, wherever they stand', async (t, rig) => {
  const [one, other, first, third] = await filledRaid0(rig);
  await rig.dm.replace('raid0', `0 512 raid raid10 1 8 4 ${first} ${one} ${third} ${other}`);
  await settled(rig, 'raid0');
  t.is(await textAt(rig.connect(), 0), 'mine');
});

rigTest('the new parity of a raid0 counts only once it has been computed', async (t, rig) => {
  const members = (await filledRaid0(rig)).slice(0, 3).join(' ');
  await rig.dm.replace('raid0', `0 512 raid raid5_n 1 8 3 ${members}`);
  t.regex(rig.mapper.named('raid0').live.targets[0].status(), / AAa /);
});

rigTest('a raid0 is not read in another layout', async (t, rig) => {
  const members = (await filledRaid0(rig)).slice(0, 3).join(' ');
  await t.throwsAsync(rig.dm.replace('raid0', `0 512 raid raid5_ls 3 8 rebuild 2 3 ${members}`), {
    message: /another layout/,
  });
});

/** Resolves with the pool's line, without its features. */
async function stopWithZerosAsHole(rig) {
  const line = `0 256 thin-pool ${rig.disk()} ${rig.disk(256)} 128 0`;
  await rig.dm.create('pool', `${line} 1 no_discard_passdown`);
  await rig.dm.message('pool', 'create_thin 0');
  await rig.dm.create('thin', '0 256 thin /dev/mapper/pool 0');
  await rig.connect('first', 'thin').write(0, Buffer.concat(Array(32).fill(blockOf('old'))));
  await rig.connect('first', 'thin').writeZeroes(0, 32 * 4096, true);
  await rig.machine.stop();
  return line;
}

rigTest('zeros that a thin device took as a hole stay when its pool gets skip_block_zeroing', async (t, rig) => {
  const line = await stopWithZerosAsHole(rig);
  await rig.start();
  await rig.until('it is back', () => rig.mapper.named('thin'));
  for (const name of ['thin', 'pool']) await rig.dm.remove(name);
  await rig.dm.create('pool', `${line} 2 skip_block_zeroing no_discard_passdown`);
  await rig.dm.create('thin', '0 256 thin /dev/mapper/pool 0');
  await rig.connect('second', 'thin').write(0, blockOf('new'));
  t.is(await textAt(rig.connect('second', 'thin'), 4096), 'zeros');
});

rigTest('so they do if another host gives it that feature', async (t, rig) => {
  const line = await stopWithZerosAsHole(rig);
  const other = await rig.neighbour();
  await other.dm.create('pool', `${line} 2 skip_block_zeroing no_discard_passdown`);
  await other.dm.create('thin', '0 256 thin /dev/mapper/pool 0');
  await other.connect('second', 'thin').write(0, blockOf('new'));
  t.is(await textAt(other.connect('second', 'thin'), 4096), 'zeros');
});

/** A raid5 whose resync is held up by `frozen`, after a power cut. The last of the members is a spare. */
async function tornRaid5(rig, second) {
  const members = Array.from({ length: 4 }, () => `${rig.disk(64)} ${rig.disk(256)}`);
  if (second) members[1] = `${rig.disk(64)} ${second}`;
  await rig.create(`0 512 raid raid5_ls 1 8 3 ${members.slice(0, 3).join(' ')}`);
  await rig.until('it is in sync', () => / AAA .* idle /.test(rig.mapper.named('raid0').live.targets[0].status()));
  await rig.dm.message('raid0', 'frozen');
  await rig.connect().write(4096, blockOf('mine'));
  await rig.connect().flush();
  await rig.machine.kill();
  await rig.machine.losePower();
  await rig.start();
  await rig.until('it runs', () => rig.mapper.named('raid0').live?.targets[0].redundancy());
  return members;
}

rigTest('[full] a raid5 gives up a member that works only once its resync has ended', async (t, rig) => {
  const [first, , third, spare] = await tornRaid5(rig);
  const rebuilding = `0 512 raid raid5_ls 3 8 rebuild 1 3 ${first} ${spare} ${third}`;
  for (const table of [rebuilding, `0 512 raid raid5_ls 1 8 3 ${first} - - ${third}`])
    await t.throwsAsync(rig.dm.replace('raid0', table), { code: 'EBUSY' });
  t.is(await textAt(rig.connect(), 4096), 'mine');
  await rig.dm.message('raid0', 'idle');
  await rig.until('it is in sync', () => / AAA .* idle /.test(rig.mapper.named('raid0').live.targets[0].status()));
  await rig.dm.replace('raid0', rebuilding);
  await settled(rig, 'raid0');
  t.is(await textAt(rig.connect(), 4096), 'mine');
});

rigTest('[full] a raid5 gives up a dead member before its resync has ended', async (t, rig) => {
  const [first, , third] = await tornRaid5(rig);
  rig.disks[3].faults.read = 1;
  await t.notThrowsAsync(rig.dm.replace('raid0', `0 512 raid raid5_ls 1 8 3 ${first} - - ${third}`));
});

rigTest('[full] a resync that meets a bad sector in a torn row names the way to its data', async (t, rig) => {
  await rig.dm.create('dust', `0 256 dust ${rig.disk(256)} 0 512`);
  await tornRaid5(rig, '/dev/mapper/dust');
  for (const message of ['enable', 'addbadblock 1']) await rig.dm.message('dust', message);
  await rig.dm.message('raid0', 'idle');
  const alert = () => rig.mapper.named('raid0').live.targets[0].healthAlert();
  await rig.until('it stalls', alert);
  t.regex(alert().next, /message raid0 0 accept/);
  await rig.dm.message('raid0', 'accept');
  await settled(rig, 'raid0');
  t.is(await textAt(rig.connect(), 4096), 'mine');
});

rigTest('the merge of a snapshot that has overflowed serves the origin, also after a restart', async (t, rig) => {
  const words = `${rig.disk(256)} ${rig.disk(64)}`;
  await rig.create(`0 256 snapshot-origin ${words.split(' ')[0]}`);
  await rig.dm.create('before', `0 256 snapshot ${words} P 8`);
  await rig.connect().write(0, Buffer.concat(Array(16).fill(blockOf('new'))));
  await rig.dm.remove('before');
  await rig.dm.replace('snapshot-origin0', `0 256 snapshot-merge ${words} P 8`);
  await rig.connect().write(4096, blockOf('newer'));
  await rig.machine.stop();
  await rig.start();
  t.deepEqual([await textAt(rig.connect(), 0), await textAt(rig.connect(), 4096)], ['new', 'newer']);
  t.is(rig.mapper.named('snapshot-origin0').live.targets[0].status(), 'Invalid');
});
