// Conditions that reach every path at once, and pass. The map does not queue, and still no request may fail.
import test from 'ava';
import { RangeLock } from '../../../../dist/core/block/range-lock.js';
import { defaults } from '../../../support/site.js';
import { BLOCK, Model } from '../../../simulation/model.js';
import { Rig } from '../../../simulation/rig.js';
import { Workload } from '../../../simulation/workload.js';
import { seedsByTier } from '../../../support/tiers.js';

async function start(t, seed, names, ...settings) {
  const rig = new Rig(seed, names);
  t.teardown(() => rig.dispose());
  return rig.start(defaults(...settings));
}

async function rideThrough(t, seed) {
  const policy = `path_grouping_policy ${seed % 4 < 2 ? 'failover' : 'multibus'}`;
  const rig = await start(t, seed, ['sda', 'sdb', 'sdc'].slice(0, 1 + (seed % 3)), policy);
  const { random, clock, disk } = rig;
  const gateways = Object.values(rig.gateways);
  const CONDITIONS = [
    async () => {
      const restarts = gateways.map((gateway) => gateway.restart(100 + random.next() * 3000));
      await clock.sleep(80).then(() => disk.losePower());
      await Promise.all(restarts);
      await clock.sleep(1200);
    },
    (milliseconds = random.pick([30, 2000, 20_000])) => {
      for (const gateway of gateways) gateway.putOff(milliseconds);
      return clock.sleep(milliseconds);
    },
    ...['identity', 'leave', 'access'].map((notice) => () => gateways.forEach((gateway) => gateway.notify(notice))),
    () => rig.command('multipathd', random.pick(['resize map lun0', 'reload map lun0', 'reconfigure'])),
  ];
  const { device, close } = rig.stack.mapper.open('lun0');
  const model = Object.assign(new Model(), { wholeBlocks: false });
  const workload = Object.assign(new Workload(rig, model, [[0, 64]], () => false), { writeOrder: new RangeLock() });
  for (const gateway of gateways) gateway.latencyMs = 10;
  const disturb = async () => {
    for (let left = 8; left > 0; left--) await clock.sleep(300).then(() => random.pick(CONDITIONS)());
    workload.stopped = true;
  };
  await clock.run(Promise.all([workload.run(device, 4, Infinity), disturb()]), 600_000);
  await clock.run(workload.flush(device));
  disk.losePower();
  for (const block of model.touchedBlocks)
    model.verify(block, disk.bytes.subarray(block * BLOCK, (block + 1) * BLOCK), 0);
  close();
  await rig.stop();
}

for (const [tier, some] of seedsByTier({ quick: 3, full: 36 }))
  test.serial(`${tier}restarts, transitions and notices cost the client no error and no write`, async (t) => {
    for (const seed of some) await t.notThrowsAsync(rideThrough(t, seed), `SEED=${seed}`);
  });

test.serial('a condition that does not pass fails requests in the end', async (t) => {
  for (const [begin, seconds] of [
    [(gateway) => gateway.putOff(3_600_000), 60],
    [(gateway) => void gateway.restart(3_600_000), 5],
  ]) {
    const rig = await start(t, 1, ['sda']);
    await rig.clock.advance(1000);
    begin(rig.gateways.sda);
    const read = rig.read();
    await rig.clock.advance(1000 * seconds - 500);
    t.is(read.outcome, 'pending');
    await rig.clock.advance(1000);
    t.is(read.outcome, 'EIO');
    await rig.stop();
  }
});

test.serial('a gateway that restarts is left at once while another can take over', async (t) => {
  const rig = await start(t, 1, ['sda', 'sdb'], 'path_grouping_policy failover');
  await rig.clock.advance(1000);
  void rig.gateways.sda.restart(3000);
  const read = rig.read();
  await rig.clock.advance(30);
  t.deepEqual([read.outcome, await rig.paths('%t')], ['done', 'failed,active']);
  await rig.stop();
});

test.serial('a server that accepts and then hangs up is tried about once a second', async (t) => {
  const rig = await start(t, 1, ['sda'], 'no_path_retry queue');
  const gateway = rig.gateways.sda;
  const connect = gateway.connect.bind(gateway);
  let connections = 0;
  gateway.connect = (options) => {
    connections++;
    return connect(options).finally(() => rig.clock.after(1, () => gateway.hangUp()));
  };
  await rig.clock.run(gateway.hangUp());
  await rig.clock.advance(10_000);
  t.true(connections > 8 && connections < 20, `${connections} connections`);
  await rig.stop();
});

test.serial(
  'a write in doubt is repaired from time to time, and at a stop, though its end is never known',
  async (t) => {
    for (const end of [(rig) => rig.clock.advance(2500), (rig) => rig.stop()]) {
      const rig = await start(t, 1, ['sda', 'sdb'], 'path_grouping_policy failover');
      const map = rig.stack.mapper.named('lun0');
      rig.gateways.sda.freeze();
      await rig.clock.run(map.write(0, Buffer.alloc(512, 1)));
      await rig.clock.run(map.write(0, Buffer.alloc(512, 2)).then(() => map.flush()));
      rig.disk.bytes.fill(1, 0, 512);
      await end(rig);
      t.is(rig.disk.bytes[0], 2);
      rig.clock.dropTimers();
    }
  },
);

test.serial('replay repeats a discard as a discard, and zeros with the space that they had', async (t) => {
  const rig = await start(t, 1, ['sda'], 'no_path_retry queue');
  const map = rig.stack.mapper.named('lun0');
  const { disk } = rig;
  const seen = [];
  const changes = async () => {
    await map.write(0, Buffer.alloc(512, 7));
    await map.discard(0, 4096);
    await map.writeZeroes(8192, 512, false);
  };
  await rig.clock.run(changes());
  await rig.kill('sda');
  for (const kind of ['write', 'discard', 'writeZeroes'])
    disk[kind] = async (offset, what, mayUnmap) =>
      void seen.push(`${kind} ${offset} ${what.length ?? what} ${mayUnmap ?? ''}`.trim());
  await rig.revive('sda');
  await rig.clock.run(map.flush());
  t.deepEqual(seen.sort(), ['discard 512 3584', 'writeZeroes 0 512 true', 'writeZeroes 8192 512 false']);
  await rig.stop();
});
