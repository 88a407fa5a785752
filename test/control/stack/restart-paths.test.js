// Paths and maps across "dmstack restart", in virtual time.
import test from 'ava';
import { runMultipathd } from '../../../dist/control/multipath/multipathd/commands.js';
import { Machine } from '../../simulation/daemon/machine.js';
import { defaults } from '../../support/site.js';

const BLOCK = Buffer.alloc(4096, 1);
const PATHS = ['sda', 'sdb', 'sdc'];
const VOLUME = '[volume.data]\ndevice = lun0\nsize = 1G\nindex_window = 1M\n';
/** Of the 1.5 s that clients may wait. The rest is for Node to start, and for the work that takes no time here. */
const LONGEST_WAIT_MS = 800;

class Host extends Machine {
  constructor(volume, ...settings) {
    super(0);
    this.addStorage('lun0', 64 * 2 ** 20, PATHS).disk.isBlank = true;
    this.ini = PATHS.map((name) => `[path.${name}]\nuri = nbd://array/${name}\nwwid = lun0\n`).join('') + volume;
    this.conf = defaults('polling_interval 1', ...settings);
  }

  get stack() {
    return this.life.stack;
  }

  get map() {
    return this.stack.monitor.maps.find('lun0');
  }

  ask(line) {
    return runMultipathd(this.stack, line);
  }

  /** Resolves with how long the device was away. */
  async restart(name = 'lun0') {
    const began = this.clock.now();
    await this.leave(1000);
    await this.start();
    while (!this.stack.mapper.named(name)?.live) await this.clock.sleep(5);
    const awayMs = this.clock.now() - began;
    await this.life.ready;
    return awayMs;
  }
}

function simulate(title, newHost, body) {
  test.serial(title, (t) => {
    const host = newHost();
    const started = host.start().then(() => host.life.ready);
    return host.run(started.then(() => body(t, host)));
  });
}

for (const [when, hangsForMs] of [
  ['has just begun to hang', 0],
  ['has been failed for hanging', 40_000],
])
  for (const hanging of ['sda', 'sdb'])
    simulate(
      `a restart does not wait for ${hanging}, which ${when}`,
      () => new Host(VOLUME, 'path_grouping_policy multibus', 'no_path_retry queue'),
      async (t, host) => {
        const data = host.stack.mapper.named('data');
        await data.write(0, BLOCK).then(() => data.flush());
        await data.write(BLOCK.length, BLOCK);
        host.gateways[hanging].freeze();
        await host.clock.sleep(hangsForMs);
        const awayMs = await host.restart('data');
        t.true(awayMs < LONGEST_WAIT_MS, `${awayMs} ms`);
        const both = Buffer.alloc(2 * BLOCK.length);
        await host.stack.mapper.named('data').read(0, both);
        t.deepEqual(both, Buffer.concat([BLOCK, BLOCK]));
        host.gateways[hanging].revive();
        await host.clock.sleep(40_000);
        t.is(host.map.activeCount, PATHS.length);
      },
    );

simulate(
  'a map keeps its group, its queueing, its suspension and its counters',
  () => new Host('', 'path_grouping_policy failover', 'failback manual'),
  async (t, host) => {
    await host.map.device.write(0, BLOCK);
    await host.stack.dm.message('lun0', 'queue_if_no_path');
    for (const line of [
      'switch map lun0 group 3',
      'forcequeueing daemon',
      'unsetprstatus map lun0',
      'suspend map lun0',
    ])
      await host.ask(line);
    const look = ({ map, stack } = host) => [
      map.groupInUse.map(({ name }) => name),
      [map.queueing, map.device.suspended, stack.forceQueueing, map.registration.status],
      [map.device.traffic.counts.writtenBytes, map.statistics.groupSwitches],
    ];
    await host.restart();
    t.deepEqual(look(), [['sdc'], [true, true, true, 'unset'], [BLOCK.length, 1]]);
  },
);

simulate(
  'a volume on a suspended map comes back at the resume',
  () => new Host(VOLUME),
  async (t, host) => {
    await host.stack.mapper.named('data').write(0, BLOCK);
    await host.ask('suspend map lun0');
    await host.restart();
    await host.ask('resume map lun0');
    await host.clock.sleep(3000);
    const block = Buffer.alloc(BLOCK.length);
    await host.stack.mapper.named('data').read(0, block);
    t.deepEqual(block, BLOCK);
  },
);

simulate(
  'a path that was failed by hand stays so, though it is away for two restarts, until a reconfigure',
  () => new Host(''),
  async (t, host) => {
    const stateOf = (name) => host.stack.monitor.paths.find(name).tableState;
    await host.ask('fail path sda');
    await host.gateways.sda.kill();
    await host.restart();
    await host.restart();
    host.gateways.sda.revive();
    await host.clock.sleep(10_000);
    t.is(stateOf('sda'), 'failed');
    await host.ask('reconfigure');
    await host.clock.sleep(3000);
    t.is(stateOf('sda'), 'active');
  },
);

simulate(
  'a path that fails too often is held back for the rest of its time',
  () => new Host('', 'san_path_err_threshold 1', 'san_path_err_forget_rate 100', 'san_path_err_recovery_time 60'),
  async (t, host) => {
    const stateOf = (name) => host.stack.monitor.paths.find(name).state;
    for (let round = 0; round < 2; round++) {
      await host.gateways.sda.kill();
      await host.clock.sleep(3000);
      host.gateways.sda.revive();
      await host.clock.sleep(3000);
    }
    await host.clock.sleep(30_000);
    await host.restart();
    await host.clock.sleep(10_000);
    t.is(stateOf('sda'), 'delayed');
    await host.clock.sleep(30_000);
    t.is(stateOf('sda'), 'up');
  },
);

simulate(
  'a map that was removed stays away',
  () => new Host(''),
  async (t, host) => {
    await host.ask('del map lun0');
    await host.leave(1000);
    await host.start();
    await host.clock.sleep(5000);
    t.is(host.map, undefined);
    await host.ask('add map lun0');
    t.is(host.map.activeCount, PATHS.length);
  },
);
