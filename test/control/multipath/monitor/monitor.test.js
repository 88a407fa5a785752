// What each keyword of multipath.conf makes the monitor do, on a fake clock.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { calloutArguments } from '../../../../dist/control/multipath/monitor/paths/callout.js';
import { defaults } from '../../../support/site.js';
import { SimulatedDisk } from '../../../simulation/disk.js';
import { Rig } from '../../../simulation/rig.js';

const BY_WEIGHT = ['path_grouping_policy group_by_prio', 'prio weightedpath', 'prio_args "devname sd[ab] 50 .* 10"'];
const RR = 'path_selector "round-robin 0"';

async function start(t, settings, prepare = () => {}, names = ['sda', 'sdb', 'sdc']) {
  const rig = new Rig(1, names);
  t.teardown(() => rig.dispose());
  prepare(rig);
  return rig.start(Array.isArray(settings) ? defaults(...settings) : settings);
}

const groupsOf = (rig) =>
  rig.stack.monitor.maps
    .list()[0]
    .groups.map((group) => group.map(({ name }) => name).join())
    .join(' ');

for (const [policy, expected] of Object.entries({
  failover: 'sda sdb sdc',
  multibus: 'sda,sdb,sdc',
  group_by_serial: 'sda,sdc sdb',
  group_by_node_name: 'sdb,sdc sda',
  group_by_prio: 'sda,sdb sdc',
})) {
  test.serial(`path_grouping_policy ${policy}`, async (t) => {
    const sections = {
      sda: 'serial = 1\nnode_name = x',
      sdb: 'serial = 2\nnode_name = y',
      sdc: 'serial = 1\nnode_name = y',
    };
    const settings = policy === 'group_by_prio' ? BY_WEIGHT : [`path_grouping_policy ${policy}`];
    const rig = await start(t, settings, (made) =>
      Object.keys(sections).forEach((name) => (made.sections[name] = `wwid = lun0\n${sections[name]}`)),
    );
    t.is(groupsOf(rig), expected);
  });
}

test.serial('prio random and path_latency follow each check, and regroup the map', async (t) => {
  const lottery = await start(t, ['prio random', 'polling_interval 1', 'max_polling_interval 1']);
  const seen = new Set();
  for (let second = 0; second < 40; second++) {
    await lottery.clock.advance(1000);
    for (const priority of (await lottery.paths('%p')).split(',')) seen.add(Number(priority));
  }
  t.deepEqual(
    [...seen].sort((a, b) => a - b),
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
  );

  const settings = [
    'path_grouping_policy group_by_prio',
    'prio path_latency',
    'prio_args "io_num=20 base_num=10"',
    'failback immediate',
  ];
  const rig = await start(t, settings, ({ gateways }) =>
    Object.values(gateways).forEach((gateway, i) => (gateway.latencyMs = i === 0 ? 30 : 2)),
  );
  t.deepEqual([await rig.paths('%p'), groupsOf(rig)], ['3,4,4', 'sdb,sdc sda']);
  rig.gateways.sda.latencyMs = 2;
  rig.gateways.sdb.latencyMs = 30;
  await rig.clock.advance(30_000);
  t.is(await rig.groupInUse(), 'sda,sdc');
});

test.serial('callouts run without a shell, and give the WWID and the priority', async (t) => {
  t.deepEqual(calloutArguments("/bin/id --dev=/dev/%n '%b; rm x' $(y)", { name: 'sda', number: '8:0' }), [
    '/bin/id',
    '--dev=/dev/sda',
    '8:0; rm x',
    '$(y)',
  ]);
  const settings = [
    'getuid_callout "/bin/echo called;out"',
    'prio_callout "/usr/bin/expr length %d"',
    'selector "round-robin 0"',
  ];
  const rig = await start(t, settings, (made) => (made.sections = { sda: '', sdb: '' }), ['sda', 'sdb']);
  t.is(await rig.paths('%w %p'), 'called;out 3,called;out 4');
  t.regex(await rig.table('called;out'), /round-robin/);
  const slow = await start(
    t,
    ['prio_callout "/bin/sleep 60"'],
    (made) => (made.sections.sda = 'wwid = lun0\ntimeout = 0.1'),
    ['sda'],
  );
  t.regex(slow.warnings.join(), /callout \/bin\/sleep took longer than 0.1 s/);
});

for (const [checker, request] of Object.entries({
  tur: 'ping,0',
  directio: 'read,4096',
  readsector0: 'read,512',
  none: undefined,
})) {
  test.serial(`path_checker ${checker}, at an interval that doubles up to its maximum`, async (t) => {
    const rig = await start(t, [`path_checker ${checker}`, 'polling_interval 2', 'max_polling_interval 10']);
    await rig.clock.advance(500);
    rig.gateways.sdc.requests = [];
    await rig.clock.advance(35_000);
    const { requests } = rig.gateways.sdc;
    t.deepEqual(
      requests.map(([time, ...what]) => `${Math.round(time / 1000)} ${what}`),
      request ? [2, 6, 14, 24, 34].map((second) => `${second} ${request}`) : [],
    );
  });
}

test.serial('checker_timeout fails an idle path that hangs, long before its own timeout', async (t) => {
  const rig = await start(t, ['polling_interval 1', 'checker_timeout 2', 'fast_io_fail_tmo off']);
  rig.gateways.sdb.freeze();
  await rig.clock.advance(2500);
  t.is(await rig.paths('%t'), 'active,active,active');
  await rig.clock.advance(1000);
  t.is(await rig.paths('%t %T'), 'active ready,failed faulty,active ready');
});

test.serial('fast_io_fail_tmo bounds the stall of a request, unless the path has its own timeout', async (t) => {
  for (const [section, seconds] of [
    ['', 3],
    ['timeout = 7', 7],
  ]) {
    const rig = await start(
      t,
      ['fast_io_fail_tmo 3', 'path_checker none'],
      (made) => (made.sections.sda = `wwid = lun0\n${section}`),
    );
    await rig.clock.advance(100);
    rig.gateways.sda.freeze();
    const read = rig.read();
    await rig.clock.advance(1000 * seconds - 50);
    t.is(read.outcome, 'pending');
    await rig.clock.advance(100);
    t.is(read.outcome, 'done');
  }
});

for (const [failback, soon, later] of [
  ['immediate', 'sda,sdb', 'sda,sdb'],
  ['manual', 'sdc', 'sdc'],
  ['10', 'sdc', 'sda,sdb'],
  ['followover', 'sda,sdb', 'sda,sdb'],
]) {
  test.serial(`failback ${failback}`, async (t) => {
    const rig = await start(t, [...BY_WEIGHT, `failback ${failback}`]);
    await rig.kill('sda', 'sdb');
    t.is(await rig.groupInUse(), 'sdc');
    await rig.revive('sda');
    await rig.clock.advance(7000);
    t.is(await rig.groupInUse(), soon);
    await rig.clock.advance(5000);
    t.is(await rig.groupInUse(), later);
  });
}

test.serial('failback followover leaves alone a switch that somebody else made', async (t) => {
  const rig = await start(t, [...BY_WEIGHT, 'failback followover']);
  await rig.multipathd('switch map lun0 group 2');
  await rig.kill('sda');
  await rig.revive('sda');
  t.is(await rig.groupInUse(), 'sdc');
});

for (const [setting, early, late] of [
  ['no_path_retry fail', 'EIO', 'EIO'],
  ['no_path_retry 3', 'pending', 'EIO'],
  ['no_path_retry queue', 'pending', 'pending'],
  ['features "1 queue_if_no_path"', 'pending', 'pending'],
]) {
  test.serial(setting, async (t) => {
    const rig = await start(t, [setting, 'polling_interval 2']);
    for (let outage = 0; outage < 2; outage++) {
      await rig.kill('sda', 'sdb', 'sdc');
      const read = rig.read();
      await rig.clock.advance(5800);
      t.is(read.outcome, early);
      await rig.clock.advance(1300);
      t.is(read.outcome, late);
      await rig.revive('sda', 'sdb', 'sdc');
      t.is(read.outcome, late === 'pending' ? 'done' : 'EIO');
    }
  });
}

test.serial('rr_weight, rr_min_io_rq, rr_min_io and features shape the table', async (t) => {
  const common = [RR, 'path_grouping_policy multibus', 'rr_min_io_rq 2', 'rr_min_io 7', ...BY_WEIGHT.slice(1)];
  t.is(await (await start(t, common)).table(), '0 0 1 1 round-robin 0 3 1 8:0 2 8:16 2 8:32 2');
  t.is(
    await (await start(t, [...common, 'rr_weight priorities', 'features "2 pg_init_retries 5"'])).table(),
    '2 pg_init_retries 5 0 1 1 round-robin 0 3 1 8:0 100 8:16 100 8:32 20',
  );
  t.regex(await (await start(t, [...common, 'features "2 queue_mode bio"'])).table(), /8:0 7 8:16 7 8:32 7$/);
});

test.serial(
  "names come from aliases, the bindings file or the prefix, and the files keep Linux's format",
  async (t) => {
    const conf = `${defaults('user_friendly_names yes', 'alias_prefix disk')}multipaths {\nmultipath {\nwwid w3\nalias diskb\n}\n}\n`;
    const rig = await start(t, conf, (made) => {
      made.sections = { sda: 'wwid = w1', sdb: 'wwid = w2', sdc: 'wwid = w3' };
      writeFileSync(join(made.folder.state, 'bindings'), '# mine\r\ndiska w2\r\n');
    });
    t.is(await rig.paths('%m'), 'diskc,diska,diskb');
    await rig.clock.advance(10);
    t.is(readFileSync(join(rig.folder.state, 'bindings'), 'utf8'), '# mine\ndiska w2\ndiskc w1\n');
    t.regex(
      readFileSync(join(rig.folder.state, 'wwids'), 'utf8'),
      /^# Multipath wwids, Version : 1.0\n(#.*\n)*\/w1\/\n\/w2\/\n\/w3\/\n$/,
    );
    rig.writeFiles(conf.replace('diskb', 'renamed').replace('{\n', `{\nwwids_file ${rig.folder.state}/elsewhere\n`));
    await rig.multipathd('reconfigure');
    t.is(await rig.paths('%m'), 'diskc,diska,renamed');
    t.is((await rig.clock.run(rig.command('multipath', '-a', 'sdb'))).stdout, "wwid 'w2' added\n");
    t.regex(readFileSync(join(rig.folder.state, 'elsewhere'), 'utf8'), /^\/w2\/$/m);
  },
);

test.serial("the user's blacklist hides a path, and the built-in one does not", async (t) => {
  const rig = await start(t, 'blacklist {\ndevnode ^sdb\n}\n', undefined, ['loop9', 'sdb']);
  t.is(await rig.paths('%d %m'), 'loop9 lun0');
  rig.writeFiles('blacklist {\ndevnode ^loop\n}\n');
  await rig.multipathd('reconfigure');
  t.is(await rig.paths('%d %m'), 'sdb lun0');
});

for (const [flush, outcome] of [
  ['yes', 'EIO'],
  ['no', 'pending'],
]) {
  test.serial(`flush_on_last_del ${flush}`, async (t) => {
    const rig = await start(t, [`flush_on_last_del ${flush}`, 'no_path_retry queue'], undefined, ['sda']);
    rig.stack.mapper.open('lun0');
    await rig.multipathd('del path sda');
    const read = rig.read();
    await rig.clock.advance(60_000);
    t.is(read.outcome, outcome);
    await rig.multipathd('add path sda');
    await rig.clock.advance(100);
    t.deepEqual(
      [read.outcome, (await rig.table()).includes('queue_if_no_path')],
      [outcome === 'pending' ? 'done' : 'EIO', true],
    );
  });
}

for (const [queue, outcome] of [
  ['yes', 'done'],
  ['no', 'EIO'],
]) {
  test.serial(`queue_without_daemon ${queue}`, async (t) => {
    const rig = await start(t, [`queue_without_daemon ${queue}`, 'no_path_retry queue'], undefined, ['sda']);
    await rig.kill('sda');
    const read = rig.read();
    rig.clock.after(4000, () => rig.gateways.sda.revive());
    await rig.stop();
    t.is(read.outcome, outcome);
  });
}

test.serial(
  'dev_loss_tmo takes a path out of its map until it returns, but not while the map would queue',
  async (t) => {
    const rig = await start(t, ['dev_loss_tmo 4', 'no_path_retry 8', 'polling_interval 1']);
    await rig.kill('sdb');
    await rig.clock.advance(7000);
    t.is(groupsOf(rig), 'sda sdb sdc');
    await rig.clock.advance(3000);
    t.is(groupsOf(rig), 'sda sdc');
    await rig.revive('sdb');
    t.is(groupsOf(rig), 'sda sdb sdc');
  },
);

test.serial('san_path_err holds back a flapping path, unless it is the last', async (t) => {
  const rig = await start(
    t,
    ['san_path_err_threshold 2', 'san_path_err_forget_rate 100', 'san_path_err_recovery_time 20', 'polling_interval 1'],
    undefined,
    ['sda', 'sdb'],
  );
  const flap = () =>
    rig
      .kill('sdb')
      .then(() => rig.revive('sdb'))
      .then(() => rig.paths('%t %T'));
  t.deepEqual(
    [await flap(), await flap(), await flap()].map((states) => states.split(',')[1]),
    ['active ready', 'active ready', 'failed delayed'],
  );
  await rig.clock.advance(17_000);
  t.is(await rig.paths('%t'), 'active,failed');
  await rig.clock.advance(5000);
  t.is(await rig.paths('%t'), 'active,active');
  for (let i = 0; i < 3; i++) await flap();
  await rig.kill('sda');
  await rig.clock.advance(1100);
  t.is(await rig.paths('%t'), 'failed,active');
});

test.serial('a path failed by a command stays failed; one failed by a message comes back', async (t) => {
  const rig = await start(t, ['polling_interval 1']);
  await rig.multipathd('fail path sda');
  await rig.stack.dm.message('lun0', 'fail_path sdb');
  await rig.clock.advance(2100);
  t.is(await rig.paths('%t'), 'failed,active,active');
  await rig.multipathd('reload map lun0');
  t.is(await rig.paths('%t'), 'failed,active,active');
  await rig.multipathd('reinstate path sda');
  t.is(await rig.paths('%t'), 'active,active,active');
});

test.serial('a path to another disk stays out: by size, by content, and with no path to compare with', async (t) => {
  const rig = await start(t, ['polling_interval 1'], (made) => {
    made.disk.bytes.write('ours');
    made.gateways.sdb.disk = new SimulatedDisk(made, 2 ** 21);
    made.gateways.sdc.disk = new SimulatedDisk(made, 2 ** 20);
  });
  t.is(groupsOf(rig), 'sda');
  t.regex(rig.warnings.join('\n'), /sdb: .*2097152 bytes[^]*sdc: .*content differs/);

  const map = rig.stack.mapper.named('lun0');
  await rig.clock.run(map.write(0, Buffer.alloc(512, 1)).then(() => map.flush()));
  await rig.kill('sda', 'sdb', 'sdc');
  rig.gateways.sda.disk = rig.gateways.sdc.disk;
  await rig.revive('sda');
  await rig.multipathd('reload map lun0');
  await rig.stack.dm.message('lun0', 'reinstate_path sda');
  await t.throwsAsync(rig.clock.run(map.write(0, Buffer.alloc(512, 2))), { code: 'EIO' });
  t.true(rig.gateways.sda.disk.bytes.every((byte) => byte === 0));
  await rig.kill('sda');
  rig.gateways.sda.disk = rig.disk;
  await rig.revive('sda');
  t.is(await rig.paths('%t'), 'active,undef,undef');
});

test.serial('a grown disk is used after "resize map", under load', async (t) => {
  const rig = await start(t, [], undefined, ['sda']);
  Object.assign(rig.disk, { size: 2 ** 21, bytes: Buffer.alloc(2 ** 21) });
  const reads = [0.1, 0.5, 1, 2].map((delay) => rig.clock.sleep(delay).then(() => rig.read()));
  t.is(await rig.multipathd('resize map lun0'), 'ok');
  await rig.clock.advance(200);
  t.is(rig.stack.mapper.named('lun0').size, 2 ** 21);
  for (const read of reads) t.is((await read).outcome, 'done');
});

test.serial('commands answer within 100 ms while every path hangs', async (t) => {
  const rig = await start(t, ['fast_io_fail_tmo off', 'no_path_retry queue', 'polling_interval 1']);
  for (const gateway of Object.values(rig.gateways)) gateway.freeze();
  rig.read();
  await rig.clock.advance(1500);
  rig.writeFiles(defaults('path_grouping_policy multibus'));
  for (const command of [
    'show paths',
    'show topology',
    'reconfigure',
    'reconfigure all',
    'del path sdb',
    'add path sdb',
    'reload map lun0',
    'disablequeueing maps',
    'show maps json',
  ]) {
    const began = rig.clock.now();
    t.notRegex(await rig.multipathd(command), /^fail/, command);
    t.true(rig.clock.now() - began < 100, command);
  }
});

for (const command of [
  ['multipath', '-f', 'lun0'],
  ['multipathd', 'disablequeueing map lun0'],
]) {
  test.serial(`${command.join(' ')} finishes, and fails what was queued`, async (t) => {
    const rig = await start(t, ['no_path_retry queue']);
    await rig.kill('sda', 'sdb', 'sdc');
    const read = rig.read();
    const client = rig.stack.mapper.open('lun0');
    rig.clock.after(10, () => client.close());
    t.is((await rig.clock.run(rig.command(...command))).exitCode, 0);
    await rig.clock.advance(1);
    t.is(read.outcome, 'EIO');
  });
}

test.serial('multipath -d shows what multipath would then make', async (t) => {
  const rig = await start(t, ['user_friendly_names yes'], undefined, ['sda']);
  const multipath = async (...args) => (await rig.clock.run(rig.command('multipath', ...args))).stdout;
  await multipath('-F');
  await rig.clock.advance(60_000);
  t.regex(await multipath('-d'), /^create: mpatha \(lun0\) undef /);
  t.is(await multipath('-ll'), '');
  t.is(await multipath('-v1'), 'mpatha\n');
  t.deepEqual(
    [await multipath('-w', 'sda'), await multipath('-W')],
    ["wwid 'lun0' removed\n", 'successfully reset wwids\n'],
  );
  t.regex(await rig.multipathd('sho mul stats'), /fail/);
  t.regex(await rig.multipathd('li maps stats'), /^name +path_faults/);
  t.is(await rig.multipathd('getprkey map mpatha'), 'none');
});
