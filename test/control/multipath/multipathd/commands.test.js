// A command that answers "ok" has done it, or will.
import test from 'ava';
import { defaults } from '../../../support/site.js';
import { SimulatedDisk } from '../../../simulation/disk.js';
import { Rig } from '../../../simulation/rig.js';

const MiB = 2 ** 20;
const usual = (...more) => defaults('polling_interval 1', 'path_grouping_policy multibus', ...more);

async function start(t, ...settings) {
  const rig = new Rig(1, ['sda', 'sdb']);
  rig.disk.bytes.write('ours');
  t.teardown(() => rig.stop().finally(() => rig.dispose()));
  await rig.start(usual(...settings));
  await rig.clock.advance(1000);
  return rig;
}

async function reads(rig) {
  const read = rig.read();
  await rig.clock.advance(100);
  return read.outcome === 'done';
}

const sizeOf = (rig) => rig.stack.mapper.named('lun0').size;
const grow = ({ disk }) => Object.assign(disk, { size: 2 * MiB, bytes: Buffer.concat([disk.bytes], 2 * MiB) });
const multipath = (rig, line) => rig.clock.run(rig.command('multipath', ...line.split(' ')));

test.serial('a map in use outlives a new blacklist rule, and goes with its last user', async (t) => {
  const rig = await start(t);
  const client = rig.stack.mapper.open('lun0');
  rig.writeFiles(`${usual()}blacklist {\n devnode "^sd"\n}\n`);
  t.is(await rig.multipathd('reconfigure'), 'ok');
  await rig.kill('sda', 'sdb');
  await rig.revive('sdb');
  t.true(await reads(rig));
  t.regex(rig.warnings.join('\n'), /sda: blacklisted, but it stays for as long as lun0 is in use/);
  client.close();
  await rig.clock.advance(2000);
  t.is(rig.stack.mapper.named('lun0'), undefined);
});

test.serial('one blacklisted path leaves a map in use that has another', async (t) => {
  const rig = await start(t);
  const client = rig.stack.mapper.open('lun0');
  rig.writeFiles(`${usual()}blacklist {\n devnode "^sda"\n}\n`);
  await rig.multipathd('reconfigure');
  t.notRegex(await rig.table(), /8:0/);
  t.true(await reads(rig));
  client.close();
});

test.serial('a path that returns cancels a deferred removal', async (t) => {
  const rig = await start(t, 'deferred_remove yes');
  const client = rig.stack.mapper.open('lun0');
  for (const line of ['del path sda', 'del path sdb', 'add path sdb']) t.is(await rig.multipathd(line), 'ok');
  client.close();
  await rig.clock.advance(3000);
  t.true(await reads(rig));
});

test.serial('a disk that grew keeps its paths through a restart of each gateway, and keeps its size', async (t) => {
  const rig = await start(t);
  grow(rig);
  for (const name of ['sda', 'sdb']) {
    await rig.kill(name);
    await rig.revive(name);
    t.is(await rig.paths('%t'), 'active,active', rig.warnings.join());
  }
  t.is(sizeOf(rig), MiB);
  t.is(await rig.multipathd('resize map lun0'), 'ok');
  t.is(sizeOf(rig), 2 * MiB);
});

test.serial('with auto_resize, one path that sees the growth is enough', async (t) => {
  const rig = await start(t, 'auto_resize grow_only');
  grow(rig);
  await rig.kill('sda');
  await rig.revive('sda');
  t.deepEqual([sizeOf(rig), await rig.paths('%t')], [2 * MiB, 'active,active']);
});

test.serial('a new path to a disk that has grown joins its map', async (t) => {
  const rig = new Rig(1, ['sda', 'sdb']);
  t.teardown(() => rig.stop().finally(() => rig.dispose()));
  rig.disk.bytes.write('ours');
  rig.sections.sdb = null;
  await rig.start(usual());
  grow(rig);
  rig.sections = {};
  rig.writeFiles(usual());
  await rig.multipathd('reconfigure');
  await rig.clock.advance(2000);
  t.is(await rig.paths('%t'), 'active,active');
});

test.serial('a resize leaves every path active, and the map grown', async (t) => {
  const rig = await start(t);
  grow(rig);
  t.is(await rig.multipathd('resize map lun0'), 'ok');
  t.deepEqual([sizeOf(rig), await rig.paths('%t'), rig.warnings], [2 * MiB, 'active,active', []]);
});

test.serial('a resize that cannot be finished does not say "ok"', async (t) => {
  const rig = await start(t);
  grow(rig);
  rig.gateways.sdb.freeze();
  t.regex(await rig.multipathd('resize map lun0'), /^timeout\n/);
  await rig.kill('sdb');
  t.regex(await rig.multipathd('resize map lun0'), /^fail\nsdb is smaller than the other paths/);
  t.is(sizeOf(rig), MiB);
});

test.serial('removing a map in use fails, also while a path hangs', async (t) => {
  const rig = await start(t, 'no_path_retry queue');
  const client = rig.stack.mapper.open('lun0');
  for (const gateway of Object.values(rig.gateways)) gateway.freeze();
  rig.read();
  await rig.clock.advance(8000);
  t.regex(await rig.multipathd('del map lun0'), /^fail\nlun0: map in use\n/);
  client.close();
});

test.serial('adding a path to another disk fails, and says why', async (t) => {
  const rig = await start(t);
  await rig.multipathd('del path sdb');
  await rig.kill('sdb');
  rig.gateways.sdb.disk = new SimulatedDisk(rig, MiB);
  await rig.revive('sdb');
  t.regex(await rig.multipathd('add path sdb'), /^fail\nsdb gets no map: .*content differs/);
  t.regex(await rig.multipathd('switch map lun0 group 9'), /^fail\nlun0 has no group "9"; its groups are 1 to 1$/);
});

test.serial('multipath takes the options of its manual, in the words that programs match', async (t) => {
  const rig = await start(t);
  const answer = async (line) => Object.values(await multipath(rig, line)).join('|');
  t.is(await answer('-u sda'), 'DM_MULTIPATH_DEVICE_PATH="1"\n||0');
  t.is(await answer('-i -u sdz'), 'DM_MULTIPATH_DEVICE_PATH="0"\n||0');
  t.is(await answer('-c sdz'), 'DM_MULTIPATH_DEVICE_PATH="0"\n||1');
  for (const line of ['-U dm-0', '-C /dev/dm-0', '-q', '-v0 -e -ll']) t.is(await answer(line), '||0', line);
  t.regex(await answer('-p failover'), /^reload: lun0 [^]*\|-\+- [^]*`-\+- /);
  await rig.multipathd('reconfigure');
  t.is(rig.stack.monitor.maps.list()[0].groups.length, 1);
  t.regex(await answer('-p best'), /^\|'best' is not a valid policy\n/);
  t.regex(await answer('-f /dev/dm-9'), /^\|'\/dev\/dm-9' is not a valid argument\n/);
  t.regex(await answer('-b file'), /^\|-b is not supported/);
  t.is(await answer('-x'), "|multipath: invalid option -- 'x'\n|1");
  await rig.kill('sda', 'sdb');
  t.is(await answer('-C /dev/dm-0'), '|/dev/dm-0: no usable paths found\n|1');
});
