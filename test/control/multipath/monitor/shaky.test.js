// Shaky and slow paths, and the settings around them, in virtual time.
import test from 'ava';
import { SimulatedDisk } from '../../../simulation/disk.js';
import { SimulatedNvmeGateway } from '../../../simulation/nvme-gateway.js';
import { Rig } from '../../../simulation/rig.js';
import { ANA } from '../../../support/scripted-nvme.js';
import { defaults } from '../../../support/site.js';

const QUICK = ['polling_interval 1', 'max_polling_interval 1', 'path_grouping_policy multibus'];
const MARGINAL = ['double_failed_time 10', 'err_sample_time 5', 'err_rate_threshold 2', 'err_recheck_gap_time 20'].map(
  (setting) => `marginal_path_${setting}`,
);

async function start(t, settings, prepare = () => {}) {
  const rig = new Rig(1, ['sda', 'sdb']);
  t.teardown(() => rig.stop().then(() => rig.dispose()));
  prepare(rig);
  return rig.start(defaults(...settings));
}

function onNvme(...states) {
  return (rig) =>
    ['sda', 'sdb'].forEach((name, index) => {
      rig.sections[name] = '';
      rig.gateways[name] = Object.assign(new SimulatedNvmeGateway(rig, rig.disk, name), { ana: ANA[states[index]] });
    });
}

const deviceOf = ({ stack }) => stack.mapper.named(stack.monitor.maps.list()[0].name);
const inject = (rig, name, fault) => rig.stack.monitor.paths.find(name).link.inject(fault);

/** One read at a time. Resolves with how many were done. */
function readFor(rig, milliseconds, pauseMs = 0) {
  const work = async (count = 0) => {
    for (const end = rig.clock.now() + milliseconds; rig.clock.now() < end; count++) {
      await deviceOf(rig).read(0, Buffer.alloc(512));
      await rig.clock.sleep(pauseMs);
    }
    return count;
  };
  return rig.clock.run(work());
}

test('a path that fails twice is tested, stays out while it loses requests, and returns once it passes', async (t) => {
  const rig = await start(t, [...QUICK, ...MARGINAL]);
  inject(rig, 'sda', { kind: 'errors', percent: 1 });
  await readFor(rig, 12_000, 3);
  t.is(await rig.paths('%T %t %0 %M'), 'delayed failed 2 marginal,ready active 0 normal');
  t.regex(rig.warnings.at(-1), /sda: ([5-9]|1\d) in 1000 test reads failed, so it stays held back/);
  inject(rig, 'sda', undefined);
  await rig.clock.advance(15_000);
  t.is(await rig.paths('%t'), 'failed,active');
  await rig.clock.advance(12_000);
  t.is(await rig.paths('%T %t %M'), 'ready active normal,ready active normal');
});

test('failures that lie far apart start no test, and a suspect path is better than none', async (t) => {
  const rig = await start(t, [...QUICK, ...MARGINAL, 'no_path_retry 5']);
  const bounce = () => rig.kill('sda').then(() => rig.revive('sda'));
  await bounce().then(() => rig.clock.advance(11_000));
  await bounce();
  t.is(await rig.paths('%t'), 'active,active');
  await bounce();
  t.is(await rig.paths('%t'), 'failed,active');
  await rig.kill('sdb');
  t.true((await readFor(rig, 2000, 100)) > 0);
});

test('with marginal_pathgroups, a suspect path waits in a group of its own', async (t) => {
  const rig = await start(t, [...QUICK, ...MARGINAL, 'marginal_pathgroups on']);
  for (let failures = 0; failures < 2; failures++) await rig.kill('sda').then(() => rig.revive('sda'));
  t.deepEqual([await rig.paths('%t %M'), await rig.groupInUse()], ['active marginal,active normal', 'sdb']);
  await rig.clock.advance(8000);
  t.is(await rig.groupInUse(), 'sda,sdb');
});

test('historical-service-time avoids a slow path, and returns to it once it has recovered', async (t) => {
  const slowed = (selector) =>
    start(t, [...QUICK, `path_selector "${selector} 0"`], (rig) => (rig.gateways.sda.latencyMs = 10));
  const turns = await slowed('round-robin');
  const rig = await slowed('historical-service-time');
  t.true((await readFor(rig, 2000)) > 5 * (await readFor(turns, 2000)));
  t.regex(await rig.table(), / historical-service-time 2 972 0 2 1 8:0 0 8:16 0$/);
  const [, slow] = /A 2 972 0 2 3 8:0 A 0 (\d+) 0 \d+ 8:16 A 0 \d+ 0 \d+ $/.exec(
    (await rig.stack.dm.status('lun0'))[0].parameters,
  );
  t.is(Math.round(slow / 1024 / 1e7), 1, 'it is in nanoseconds, times 1024');
  rig.gateways.sda.latencyMs = 0;
  rig.gateways.sdb.latencyMs = 2;
  await readFor(rig, 1000);
  const before = rig.gateways.sda.requests.length;
  const count = await readFor(rig, 500);
  t.true(rig.gateways.sda.requests.length - before > 0.9 * count);
});

test('io-affinity in multipath.conf deals the CPUs out to the paths', async (t) => {
  const rig = await start(
    t,
    [...QUICK, 'path_selector "io-affinity 0"'],
    ({ environment }) => (environment.cpu = () => 1),
  );
  t.regex(await rig.table(), / io-affinity 0 2 1 8:0 [15,]+ 8:16 [2a,]+$/);
  const before = rig.gateways.sdb.requests.length;
  t.true((await readFor(rig, 50)) <= rig.gateways.sdb.requests.length - before);
});

test('historical-service-time keeps a deep queue going while its best path is frozen', async (t) => {
  const rig = await start(t, [...QUICK, 'path_selector "historical-service-time 0"', 'fast_io_fail_tmo 30']);
  rig.gateways.sda.latencyMs = 10;
  rig.gateways.sdb.latencyMs = 400;
  let done = 0;
  let isOver = false;
  const reader = async () => {
    for (; !isOver; done++) await deviceOf(rig).read(0, Buffer.alloc(512));
  };
  const readers = Array.from({ length: 16 }, reader);
  await rig.clock.advance(1000);
  rig.gateways.sda.freeze();
  await rig.clock.advance(1000);
  done = 0;
  await rig.clock.advance(4000);
  t.true(done >= 16, `${done} reads`);
  isOver = true;
  rig.gateways.sda.revive();
  await rig.clock.run(Promise.all(readers));
});

test('max_sectors_kb cuts reads and writes', async (t) => {
  const rig = await start(t, ['max_sectors_kb 64']);
  const data = rig.random.bytes(200 * 1024);
  const back = Buffer.alloc(200 * 1024);
  const { requests } = rig.gateways.sda;
  requests.length = 0;
  await rig.clock.run(
    deviceOf(rig)
      .write(512, data)
      .then(() => deviceOf(rig).read(512, back)),
  );
  t.deepEqual([requests.map(([, , length]) => length / 1024), back], [[64, 64, 64, 8, 64, 64, 64, 8], data]);
});

test('ghost_delay lets a new map wait for an active path, but not for ever', async (t) => {
  for (const activeReturns of [true, false]) {
    let activations = 0;
    const rig = await start(t, [...QUICK, 'ghost_delay 20'], ({ gateways: { sda, sdb } }) => {
      const query = async () => ({ state: sda.pingAnswer === 'standby' ? 'standby' : 'optimized' });
      const activate = async () => {
        activations += sda.pingAnswer === 'standby';
        sda.pingAnswer = 'ready';
      };
      Object.assign(sda, { pingAnswer: 'standby', portAccess: { kind: 'alua', query, activate } });
      sdb.state = 'dead';
      sdb.portAccess = { kind: 'alua', query: async () => ({ state: 'optimized' }) };
    });
    await rig.clock.advance(10_000);
    t.is(await rig.multipathd('show maps'), '');
    await (activeReturns ? rig.revive('sdb').then(() => rig.clock.advance(2000)) : rig.clock.advance(13_000));
    t.deepEqual([await rig.paths('%m'), activations], activeReturns ? ['lun0,lun0', 0] : ['lun0,[orphan]', 1]);
  }
});

test('ANA holds requests through a change, and no_path_retry ends when every port stays inaccessible', async (t) => {
  const rig = await start(t, ['polling_interval 1', 'no_path_retry 4'], onNvme('optimized', 'inaccessible'));
  const { sda, sdb } = rig.gateways;
  const [{ name }] = rig.stack.monitor.maps.list();
  t.is(await rig.paths('%p %T %P %c'), '50 ready nvme:tcp none,1 ghost nvme:tcp none');
  sda.setAna('change');
  const held = rig.read(name);
  await rig.clock.advance(2000);
  t.is(held.outcome, 'pending');
  sda.setAna('inaccessible');
  sdb.setAna('optimized');
  await rig.clock.advance(500);
  t.deepEqual([held.outcome, await rig.groupInUse()], ['done', 'sdb']);
  sdb.setAna('inaccessible');
  const doomed = rig.read(name);
  await rig.clock.advance(20_000);
  t.is(doomed.outcome, 'EIO');
  sda.setAna('non-optimized');
  await rig.clock.advance(2500);
  t.deepEqual([await readFor(rig, 0.01), await rig.paths('%p %t')], [1, '10 active,1 active']);
});

test('new priorities move a map only as its failback says', async (t) => {
  for (const [failback, group] of [
    ['manual', 'sda'],
    ['immediate', 'sdb'],
  ]) {
    const rig = await start(t, [`}\noverrides {\nfailback ${failback}`], onNvme('optimized', 'non-optimized'));
    rig.gateways.sda.setAna('non-optimized');
    rig.gateways.sdb.setAna('optimized');
    await rig.clock.advance(3000);
    t.deepEqual([await rig.paths('%p'), await rig.groupInUse()], ['10,50', group]);
  }
});

test('reset map and reassign_maps point a table at the map in place of its path', async (t) => {
  const rig = await start(t, ['reassign_maps yes']);
  const onPath = () => rig.clock.run(rig.stack.dm.replace('upper', '0 8 linear sda 16'));
  await rig.clock.run(rig.stack.dm.create('upper', '0 8 linear sda 16'));
  t.deepEqual([await rig.multipathd('reset map lun0'), await rig.table('upper')], ['ok', '253:0 16']);
  await onPath();
  for (const line of ['del map lun0', 'add map lun0']) t.is(await rig.multipathd(line), 'ok');
  t.is(await rig.table('upper'), '253:0 16');
});

test('with force_sync, a check that hangs holds up the others', async (t) => {
  for (const [setting, isChecked] of [
    ['no', true],
    ['yes', false],
  ]) {
    const rig = await start(t, [...QUICK, 'fast_io_fail_tmo 20', `force_sync ${setting}`]);
    rig.gateways.sda.freeze();
    await rig.clock.advance(2000);
    const before = rig.gateways.sdb.requests.length;
    await rig.clock.advance(5000);
    t.is(rig.gateways.sdb.requests.length > before, isChecked);
    rig.gateways.sda.revive();
  }
});

test('getprhold tells what setprhold and unsetprhold have said', async (t) => {
  const rig = await start(t, []);
  const answers = [];
  for (const verb of ['get', 'set', 'get', 'unset', 'get'])
    answers.push(await rig.multipathd(`${verb}prhold map lun0`));
  t.deepEqual(answers, ['unknown', 'ok', 'set', 'ok', 'unset']);
});

function delayLogin({ clock }, gateway, milliseconds) {
  const connect = gateway.connect.bind(gateway);
  gateway.connect = (options) => clock.sleep(milliseconds).then(() => connect(options));
}

test('paths that are all slow make their map together, so a port on standby takes nothing over', async (t) => {
  let activations = 0;
  const rig = await start(t, QUICK, (made) => {
    const { sda, sdb } = made.gateways;
    const activate = async () => void activations++;
    sda.portAccess = { kind: 'alua', query: async () => ({ state: 'optimized' }), activate: async () => {} };
    sdb.portAccess = { kind: 'alua', query: async () => ({ state: 'standby' }), activate };
    sdb.pingAnswer = 'standby';
    delayLogin(made, sda, 2800);
    delayLogin(made, sdb, 2400);
  });
  const loads = await rig.multipathd('show maps raw format %2');
  t.deepEqual([await rig.paths('%m %T'), loads, activations], ['lun0 ready,lun0 ghost', '1', 0]);
});

test('a path that stack.ini has dropped serves until its slow successor has joined', async (t) => {
  const rig = await start(t, QUICK, ({ sections }) => (sections.sdb = null));
  t.teardown(rig.stack.mapper.open('lun0').close);
  delayLogin(rig, rig.gateways.sdb, 3000);
  rig.sections = { sda: null };
  rig.writeFiles(defaults(...QUICK));
  const reconfigured = rig.command('multipathd', 'reconfigure');
  await t.notThrowsAsync(readFor(rig, 5000, 50));
  await rig.clock.run(reconfigured);
  t.is(await rig.paths('%d %t'), 'sdb active');
});

test('maps are numbered in the order of their paths, though the first disk is slow', async (t) => {
  const rig = await start(t, QUICK, (made) => {
    made.gateways.sda.latencyMs = 450;
    made.gateways.sdb.disk = new SimulatedDisk(made, 2 ** 20);
    made.sections.sdb = 'wwid = lun1';
  });
  t.is(await rig.multipathd('show maps raw format "%n %d"'), 'lun0 dm-0\nlun1 dm-1');
});
