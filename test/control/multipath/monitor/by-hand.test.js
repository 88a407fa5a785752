// What the monitor makes of a map that somebody changes behind its back.
import test from 'ava';
import { defaults } from '../../../support/site.js';
import { Rig } from '../../../simulation/rig.js';

const ONLY_SDB = '0 2048 multipath 1 queue_if_no_path 0 1 1 queue-length 0 1 1 8:16 1';

function mapTest(title, settings, body) {
  test.serial(title, async (t) => {
    const rig = new Rig(1, ['sda', 'sdb', 'sdc']);
    t.teardown(() => rig.dispose());
    await rig.start(defaults('polling_interval 1', 'max_polling_interval 1', ...settings));
    const dm = (method, ...args) => rig.clock.run(rig.stack.dm[method](...args));
    const multipath = (...args) => rig.clock.run(rig.command('multipath', ...args));
    const queues = async () =>
      [await rig.table(), (await multipath('-ll')).stdout].map((text) => text.includes('queue_if'));
    const item = () => rig.stack.status().items.find(({ kind }) => kind === 'map');
    await body(t, rig, { dm, multipath, queues, item });
  });
}

for (const [setting, message, atOnce, later] of [
  ['no_path_retry queue', 'fail_if_no_path', false, true],
  ['no_path_retry 5', 'fail_if_no_path', false, true],
  ['features "1 queue_if_no_path"', 'fail_if_no_path', false, true],
  ['no_path_retry fail', 'queue_if_no_path', true, false],
  ['verbosity 2', 'queue_if_no_path', true, true],
]) {
  mapTest(`the message ${message} under ${setting}`, [setting], async (t, rig, { dm, queues }) => {
    await dm('message', 'lun0', message);
    t.deepEqual(await queues(), [atOnce, atOnce]);
    await rig.clock.advance(2100);
    t.deepEqual(await queues(), [later, later]);
  });
}

mapTest(
  'a message ends a count for good, until a path is back',
  ['no_path_retry 30'],
  async (t, rig, { dm, queues }) => {
    await rig.kill('sda', 'sdb', 'sdc');
    await dm('message', 'lun0', 'fail_if_no_path');
    await rig.clock.advance(5000);
    t.deepEqual(await queues(), [false, false]);
    await rig.revive('sdb');
    t.deepEqual(await queues(), [true, true]);
  },
);

mapTest('a reload in an outage is no new fault, and starts no new count', ['no_path_retry 10'], async (t, rig) => {
  await rig.kill('sda', 'sdb', 'sdc');
  await rig.clock.advance(6000);
  await rig.multipathd('reload map lun0');
  t.is(await rig.multipathd('show maps raw format "%0 %4 %N"'), '3 1 0');
  const read = rig.read();
  await rig.clock.advance(6000);
  t.is(read.outcome, 'EIO');
});

for (const table of ['0 2048 error', '0 2048 zero', '0 1024 error\n1024 1024 zero']) {
  mapTest(`a map that became ${JSON.stringify(table)} is left alone`, ['no_path_retry 2'], async (t, rig, tools) => {
    const { dm, multipath, item } = tools;
    await dm('replace', 'lun0', table);
    const loaded = await dm('table', 'lun0');
    t.deepEqual(
      [(await multipath('-ll')).stdout, await rig.paths('%m %t')],
      ['', Array(3).fill('[orphan] undef').join()],
    );
    t.is(item().state, 'replaced');
    await rig.kill('sda');
    await rig.revive('sda');
    t.regex(await rig.multipathd('add path sda'), /^fail\n.*replaced the table of lun0/);
    for (const line of ['del path sdb', 'reconfigure all', 'reload map lun0', 'del maps', 'restorequeueing maps'])
      await rig.multipathd(line);
    await multipath();
    for (const name of ['sda', 'sdb', 'sdc']) await rig.multipathd(`del path ${name}`);
    await rig.clock.advance(10_000);
    t.deepEqual(await dm('table', 'lun0'), loaded);
    await dm('remove', 'lun0');
    await rig.multipathd('reconfigure');
    t.is(await rig.paths('%m %t'), Array(3).fill('lun0 active').join());
  });
}

mapTest('a table that waits to replace a map is not overwritten', [], async (t, rig, { dm }) => {
  await dm('load', 'lun0', '0 2048 error');
  await rig.multipathd('del path sdb');
  t.is((await dm('table', 'lun0', { inactive: true }))[0].type, 'error');
  await dm('clear', 'lun0');
  await rig.clock.advance(2100);
  t.notRegex(await rig.table(), /8:16/);
});

mapTest('a map that is put back is looked after again', [], async (t, rig, { dm }) => {
  const saved = await dm('table', 'lun0');
  await dm('replace', 'lun0', '0 2048 error');
  await rig.kill('sda');
  await dm('replace', 'lun0', saved);
  await rig.clock.advance(100);
  t.is(await rig.paths('%t'), 'failed,active,active');
  await rig.revive('sda');
  t.is(await rig.paths('%t'), 'active,active,active');
});

mapTest(
  'a map loaded by hand is reported and checked until a reconfigure',
  [],
  async (t, rig, { dm, multipath, item }) => {
    const before = await rig.table();
    await dm('replace', 'lun0', ONLY_SDB.replace('2048', '1024'));
    await rig.kill('sdb');
    t.is(await rig.paths('%t'), 'undef,failed,undef');
    await rig.revive('sdb');
    await rig.clock.advance(5000);
    t.is(await rig.paths('%m %t'), '[orphan] undef,lun0 active,[orphan] undef');
    t.regex(
      (await multipath('-ll')).stdout,
      /size=512K features='1 queue_if_no_path'.*\n.*'queue-length 0'.*\n.* sdb .*\n$/,
    );
    t.regex(item().next, /reload map lun0/);
    await rig.multipathd('reconfigure');
    t.is(await rig.table(), before);
  },
);

mapTest('a map that is renamed keeps that name until a reconfigure', [], async (t, rig, { dm, item }) => {
  await dm('rename', 'lun0', 'other');
  await rig.multipathd('del path sdb');
  t.is(item().name, 'other');
  await rig.multipathd('reconfigure');
  t.is(item().name, 'lun0');
});

mapTest('one added path brings back a map with all paths that were not deleted', [], async (t, rig, { dm }) => {
  await rig.multipathd('del path sdc');
  await dm('remove', 'lun0');
  await rig.multipathd('add path sdb');
  t.is(await rig.paths('%d %t'), 'sda active,sdb active');
});

mapTest("a flush takes partitions with kpartx's UUID, and nothing else", ['skip_kpartx yes'], async (t, rig, tools) => {
  const { dm, multipath } = tools;
  const { mapper } = rig.stack;
  await dm('create', 'part', '0 8 linear /dev/mapper/lun0 8', { uuid: 'part1-mpath-lun0' });
  await dm('create', 'other', '0 8 linear /dev/mapper/lun0 16', { uuid: 'part1-mpath-lun1' });
  await rig.multipathd('del map lun0');
  t.deepEqual(mapper.names(), ['lun0', 'other', 'part']);
  await dm('remove', 'other');
  const client = mapper.open('part');
  t.regex(await rig.multipathd('del map lun0'), /part is in use/);
  client.close();
  t.is((await multipath('-f', 'lun0')).exitCode, 0);
  t.deepEqual(mapper.names(), []);
});
