// The daemon on its default settings, in front of an array that does what real ones do.
import test from 'ava';
import { Life } from '../../../support/life.js';
import {
  NON_OPTIMIZED,
  OPTIMIZED,
  READ,
  ScriptedArray,
  SET_GROUPS,
  STANDBY,
  SYNCHRONIZE,
  TRANSITIONING,
  UNAVAILABLE,
  WRITE,
} from '../../../support/scripted-target.js';
import { defaults, readBytes } from '../../../support/site.js';
import { eventually, sleep } from '../../../support/system.js';

const WWID = '35000000000000abc';
const sector = (byte) => Buffer.alloc(512, byte);

async function start(t, { paths = 2, states = [OPTIMIZED, OPTIMIZED], settings = [] } = {}) {
  const site = new Life(t);
  const array = Object.assign(await new ScriptedArray().start(t), { states });
  await site.configure(array.sections(paths), defaults(...settings)).start();
  return { site, array, device: await site.open(WWID) };
}

test.serial('ALUA gives priorities, shows standby as ghost, and activates a group with retries', async (t) => {
  const settings = [
    'path_grouping_policy group_by_prio',
    'prio rdac',
    'path_checker emc_clariion',
    'polling_interval 1',
    'features "4 pg_init_retries 3 pg_init_delay_msecs 30"',
  ];
  const { site, array, device } = await start(t, { states: [OPTIMIZED, STANDBY], settings });
  t.regex(
    await site.output('multipath', '-ll'),
    /SCRIPTED,alua\n.*hwhandler='1 alua'.*\n.*prio=50 status=active\n.* sda .* active ready .*\n.*prio=1 status=enabled\n.* sdb .* active ghost /,
  );
  const refusals = array.answerNext(SET_GROUPS, ...Array(9).fill([2, 4, 0x0a]));
  await site.output('fault', 'sda', 'drop');
  await device.write(0, sector(7));
  t.deepEqual([refusals.length, array.states[1], array.disk[0]], [0, OPTIMIZED, 7]);
  array.states[0] = NON_OPTIMIZED;
  await site.output('fault', 'sda', 'clear');
  await eventually(
    async () => (await site.client.multipathd('show paths raw format "%p %T"')) === '10 ready\n50 ready\n',
  );
});

test.serial('a disk gets its map when the first port is on standby, or every port', async (t) => {
  for (const states of [
    [STANDBY, OPTIMIZED],
    [STANDBY, STANDBY],
  ]) {
    const { site, array, device } = await start(t, { states: [...states] });
    await device.write(0, sector(7));
    t.deepEqual(await site.pathStates(), { sda: 'active', sdb: 'active' });
    t.is(array.states[1], states[1]);
  }
});

test.serial('a port that tells no size while on standby can still take over', async (t) => {
  const site = new Life(t);
  const array = await new ScriptedArray().start(t);
  array.script = ([opcode], port) => opcode === 0x9e && array.states[port] === STANDBY && [2, 4, 0x0b];
  await site.configure(array.sections()).start();
  await eventually(async () => (await site.pathStates()).sdb === 'active');
  await site.output('fault', 'sda', 'drop');
  await site.put(WWID, 0, sector(7));
  t.deepEqual([array.states, array.disk[0]], [[STANDBY, OPTIMIZED], 7]);
});

test.serial('[full] requests wait while the surviving port changes its state', async (t) => {
  const { site, array, device } = await start(t, {
    states: [OPTIMIZED, NON_OPTIMIZED],
    settings: ['polling_interval 1', 'fast_io_fail_tmo 1'],
  });
  array.states = [UNAVAILABLE, TRANSITIONING];
  const writing = device.write(0, sector(7)).then(() => device.flush());
  await sleep(2500);
  array.states[1] = OPTIMIZED;
  await writing;
  t.deepEqual([array.disk[0], await site.pathStates()], [7, { sda: 'failed', sdb: 'active' }]);
});

test.serial('[full] when the array swaps its ports, we follow, with requests or without', async (t) => {
  const settings = ['polling_interval 1', 'failback immediate', 'path_grouping_policy group_by_prio'];
  const { site, array, device } = await start(t, { states: [OPTIMIZED, STANDBY], settings });
  let switches = 0;
  array.script = ([opcode]) => void (switches += opcode === SET_GROUPS);
  for (const [states, priorities] of [
    [[STANDBY, OPTIMIZED], '1\n50\n'],
    [[OPTIMIZED, STANDBY], '50\n1\n'],
  ]) {
    array.states = [...states];
    if (states[0] === STANDBY) await device.write(0, sector(7));
    await eventually(async () => (await site.client.multipathd('show paths raw format "%p"')) === priorities);
    await eventually(async () => (await site.pathStates()).sda === 'active');
    await readBytes(device, 0, 512);
    t.deepEqual([array.states, switches], [states, 0]);
  }
});

test.serial('[full] with one path, nothing that passes costs an error, a write or the path', async (t) => {
  const { site, array, device } = await start(t, { paths: 1 });
  const tell = (code, more) => () => array.connections.forEach((connection) => connection.event(code, more));
  const forget = (sense) => () => {
    array.disk.fill(0, 4096);
    return array.answerNext(WRITE, sense);
  };
  const conditions = [
    ...[
      [6, 0x3f, 0x0e],
      [6, 0x3f, 3],
      [6, 0x2a, 9],
      [1, 0x0c, 1, 0x71],
    ].map((sense) => () => array.answerNext(WRITE, sense)),
    ...[
      [6, 0x29, 1],
      [3, 0x0c, 0, 0x71],
    ].map(forget),
    ...[[2, 4, 0x14], { status: 8 }].map((answer) => () => array.answerNext(SYNCHRONIZE, ...Array(20).fill(answer))),
    ...[tell(1), tell(2, { waitSeconds: 1 }), tell(4), tell(0, { sense: [6, 0x3f, 0x0e] })],
  ];
  for (const [i, begin] of conditions.entries()) {
    await sleep(300);
    await device.write(4096, sector(i + 1));
    begin();
    await t.notThrowsAsync(
      device.write(0, sector(i + 1)).then(() => device.flush()),
      `condition ${i}`,
    );
    t.deepEqual([array.disk[0], array.disk[4096]], [i + 1, i + 1], `condition ${i}`);
  }
  t.notRegex(site.daemon.stderr, /failing path/);
});

test.serial('a table on a URI flushes before it logs out, so that its client loses nothing', async (t) => {
  const site = await new Life(t).start();
  const array = await new ScriptedArray().start(t);
  await site.create({ plain: `0 2048 linear ${array.uris[0]} 0` });
  const device = await site.open('plain');
  const seen = [];
  array.script = ([opcode]) => void (opcode === SYNCHRONIZE && array.disk[0] === 7 && seen.push(array.logouts));
  await device.write(0, sector(7));
  for (const connection of array.connections) connection.event(1);
  await eventually(() => array.logins.length === 2);
  array.script = () => {};
  await device.flush();
  t.deepEqual([seen[0], array.logouts], [0, 1]);
});

for (const checker of ['directio', 'none'])
  test.serial(`[full] with the checker ${checker}, a map is writable once its LUN is`, async (t) => {
    const site = new Life(t);
    const array = await new ScriptedArray().start(t);
    let protection = 0x80;
    array.script = ([opcode]) => opcode === 0x1a && Buffer.from([3, 0, protection, 0]);
    await site
      .configure(array.sections(1), defaults('polling_interval 1', 'detect_checker no', `path_checker ${checker}`))
      .start();
    const mode = async () => (await site.client.multipathd('show maps raw format "%r"')).trim();
    t.is(await mode(), 'ro');
    protection = 0;
    await eventually(async () => (await mode()) === 'rw');
    await site.put(WWID, 0, sector(7));
    t.is(array.disk[0], 7);
  });

test.serial('a hardware error fails the request, and leaves the paths', async (t) => {
  const { site, array, device } = await start(t, { settings: ['no_path_retry queue'] });
  array.script = (cdb) => cdb[0] === READ && cdb[9] === 9 && [4, 0x44, 0];
  await t.throwsAsync(readBytes(device, 9 * 512, 512), { message: /hardware fault/ });
  t.deepEqual(await site.pathStates(), { sda: 'active', sdb: 'active' });
});

test.serial('[full] a LUN that is given to another disk takes no write after its unit attention', async (t) => {
  const { array, device } = await start(t, { paths: 1 });
  Object.assign(array, { wwn: '5000000000000def' }).answerNext(WRITE, [6, 0x3f, 0x0e]);
  await t.throwsAsync(device.write(0, sector(7)), { code: 'EIO' });
  t.is(array.disk[0], 0);
});

test.serial('[full] with auto_resize, a map follows its LUN', async (t) => {
  const { site, array } = await start(t, { settings: ['auto_resize grow_only', 'polling_interval 1'] });
  array.disk = Buffer.alloc(2 ** 21);
  await eventually(async () => (await site.client.table(WWID))[0].length === 4096);
  t.deepEqual([await site.pathStates(), array.logins.length], [{ sda: 'active', sdb: 'active' }, 2]);
});

test.serial(
  '[full] a port in transition does not share a group with the one that took over, and is not switched on',
  async (t) => {
    const settings = ['polling_interval 1', 'failback immediate', 'path_grouping_policy group_by_prio'];
    const { site, array, device } = await start(t, { states: [STANDBY, OPTIMIZED], settings });
    array.states = [OPTIMIZED, TRANSITIONING];
    const writing = device.write(0, sector(7));
    await eventually(async () => (await site.client.multipathd('show paths raw format "%p"')) === '50\n0\n');
    array.states[1] = STANDBY;
    await writing;
    await eventually(async () => (await site.client.multipathd('show paths raw format "%p"')) === '50\n1\n');
    t.deepEqual(array.states, [OPTIMIZED, STANDBY]);
  },
);

test.serial('a group that spans two controllers leaves the disk where it is', async (t) => {
  const { array, device } = await start(t, {
    states: [OPTIMIZED, STANDBY],
    settings: ['path_grouping_policy multibus'],
  });
  for (const at of [0, 512, 1024]) await device.write(at, sector(7));
  t.deepEqual(array.states, [OPTIMIZED, STANDBY]);
});

test.serial('a path that reconnects does not reload its map, which would fail back', async (t) => {
  const settings = ['polling_interval 1', 'path_grouping_policy group_by_prio'];
  const { site, device } = await start(t, { states: [OPTIMIZED, NON_OPTIMIZED], settings });
  await site.untilWell();
  const loads = await site.client.multipathd('show maps raw format %2');
  await site.output('fault', 'sda', 'drop');
  await device.write(0, sector(7));
  await site.output('fault', 'sda', 'clear');
  await site.untilWell();
  t.is(await site.client.multipathd('show maps raw format %2'), loads);
  t.regex(await site.output('multipath', '-ll'), /prio=10 status=active/);
});
