import assert from 'node:assert/strict';
import { RangeLock } from '../../dist/core/block/range-lock.js';
import { defaults } from '../support/site.js';
import { check } from '../support/volume.js';
import { BLOCK, Model } from './model.js';
import { Rig } from './rig.js';
import { Workload } from './workload.js';

const NAMES = ['sda', 'sdb', 'sdc'];

/** After a long outage, a bare map cannot tell a lost cache from another host's work. */
function forgiveReportedLosses(guard, model) {
  const giveUp = guard.giveUp.bind(guard);
  guard.giveUp = (debts) => {
    const { lossCount } = guard;
    giveUp(debts);
    assert(debts.length === 0 || (guard.settler.gaps > 0 && guard.lossCount > lossCount));
    for (const { start, end } of debts)
      for (let block = Math.floor(start / BLOCK); block < end / BLOCK; block++) model.forgive(block);
  };
}

/**
 * Paths die, restart, hang, put requests off, reorder and wake late, the disk's cache is lost, and commands and reconfigures come between.
 * The map queues, so no request may fail, and no acknowledged write may be lost in silence. Even seeds put a volume on top.
 */
export async function survive(seed, events, sabotage = () => {}) {
  const withVolume = seed % 2 === 0;
  const rig = new Rig(seed, NAMES, withVolume ? 2 ** 26 : 2 ** 20);
  const { random, clock, gateways, disk } = rig;
  const configuration = () => {
    const selector = random.pick(['round-robin 0', 'queue-length 0', 'service-time 0', 'pref-path 1 sdb']);
    const policy = random.pick(['multibus', 'multibus', 'failover', 'group_by_prio']);
    rig.moreIni = `[multipath]\nreplay = ${random.pick(['64K', '64M'])}\n${withVolume ? `[volume.data]\ndevice = lun0\nsize = 1G\ncompression = ${random.pick(['auto', 'zstd:1'])}\n` : ''}`;
    const others = [
      'prio random',
      'no_path_retry queue',
      'polling_interval 1',
      'fast_io_fail_tmo 1',
      `failback ${random.pick(['immediate', 'manual', '2'])}`,
    ];
    return defaults(`path_selector "${selector}"`, `path_grouping_policy ${policy}`, ...others);
  };
  const anyGateway = () => gateways[random.pick(NAMES)];
  const ACTIONS = [
    () => anyGateway().kill(),
    () => anyGateway().freeze(),
    () => anyGateway().freeze(),
    () => void anyGateway().restart(random.pick([5, 300, 1500])),
    () => anyGateway().putOff(random.pick([20, 2000])),
    () => anyGateway().notify(random.pick(['identity', 'leave'])),
    () => anyGateway().dropConnections(),
    () => (anyGateway().failsNextFlush = true),
    ...Array(6).fill(() => anyGateway().revive()),
    () => (anyGateway().latencyMs = random.pick([0, 3, 40])),
    async () => {
      await Promise.all(Object.values(gateways).map((gateway) => gateway.kill()));
      disk.losePower();
    },
    () =>
      rig.command(
        'multipathd',
        `${random.pick(['fail', 'reinstate', 'reinstate', 'del', 'add', 'add'])} path ${random.pick(NAMES)}`,
      ),
    () => rig.command('multipathd', random.pick(['reload map lun0', `switch map lun0 group ${1 + random.below(3)}`])),
    () => {
      rig.sections = { [random.pick(NAMES)]: random.pick([null, 'wwid = lun0\ntimeout = 0.3']) };
      rig.writeFiles(configuration());
      return rig.command('multipathd', 'reconfigure');
    },
  ];

  try {
    await rig.start(configuration());
    const map = rig.stack.mapper.open('lun0');
    const top = rig.stack.mapper.open(withVolume ? 'data' : 'lun0');
    const { guard } = map.device.live.segments[0].target;
    sabotage(guard);
    const model = Object.assign(new Model(), { wholeBlocks: withVolume });
    if (!withVolume) forgiveReportedLosses(guard, model);
    const isStreamed = withVolume && seed % 3 === 0;
    const workload = new Workload(rig, model, [[0, isStreamed ? 1024 : random.pick([8, 256])]], () => false);
    workload.usesPipes = true;
    if (isStreamed) workload.streaming = 0.02;
    if (!withVolume) workload.writeOrder = new RangeLock();
    const chaos = async () => {
      for (let left = events; left > 0; left--)
        await clock.sleep(random.pick([1, 30, 300, 1500])).then(random.pick(ACTIONS));
      workload.stopped = true;
      for (const gateway of Object.values(gateways)) {
        gateway.revive();
        gateway.failsNextFlush = false;
      }
      rig.sections = {};
      rig.writeFiles(configuration());
      await rig.command('multipathd', 'reconfigure');
    };
    await clock.run(Promise.all([workload.run(top.device, 6, Infinity), chaos()]), 600_000);
    await clock.advance(10_000);
    assert.equal(await rig.paths('%t'), 'active,active,active');
    await clock.run(workload.flush(top.device));

    disk.losePower();
    await clock.run(workload.readAll(top.device, (block, bytes) => model.recovered(block, bytes)));
    if (!withVolume)
      for (const block of model.touchedBlocks)
        model.verify(block, disk.bytes.subarray(block * BLOCK, (block + 1) * BLOCK), 0);
    // A stop fails for a loss that no client has heard of.
    if (!withVolume) top.handle.takeLoss();
    for (const opened of [map, top]) opened.close();
    assert(await rig.stop());
    if (withVolume) assert.deepEqual((await clock.run(check(rig, disk))).problems, []);
  } finally {
    rig.dispose();
  }
}
