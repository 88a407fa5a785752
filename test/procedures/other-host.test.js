// While this daemon is down, another host runs LVM on the same disks. Its writes to them are replayed here.
import test from 'ava';
import { blockOf, Rig, textAt } from '../contract/rig.js';
import { LVM_COMMANDS } from './lvm-commands.js';
import { addDisks, perform, recorded } from './steps.js';

/** After these, the table of vg/lv is not what it was. */
const CHANGES = Object.keys(LVM_COMMANDS).filter((name) => !['thin-snapshot', 'grow-pool-metadata'].includes(name));

const statusOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

function lvmTest(title, name, body) {
  test.serial(title, (t) => {
    const rig = new Rig();
    const { setUp, steps } = recorded(name);
    const play = async () => {
      await rig.start();
      await addDisks(rig);
      for (const step of setUp) await perform(rig, step);
      await body(t, rig, steps);
    };
    return rig.machine.run(play());
  });
}

function writeMetadata(rig, steps, disks = ['d0', 'd1', 'd2']) {
  for (const [verb, name, offset, hex] of steps)
    if (verb === 'write' && disks.includes(name)) rig.disks[name.slice(1)].bytes.write(hex, offset, 'hex');
}

async function restart(rig, meanwhile) {
  await rig.machine.stop();
  await meanwhile();
  await rig.start();
}

/** Stops the daemon, and resolves with another host that has the same devices. */
async function handOver(rig) {
  const devices = rig.mapper.devices();
  const named = (number) => rig.mapper.registry.withNumber(number).source();
  const waiting = [];
  for (const { name, uuid, live } of devices) {
    const lines = live
      .lines('table')
      .map((line) => ({ ...line, parameters: line.parameters.replace(/\d+:\d+/g, named) }));
    waiting.push({ name, uuid, lines, lowers: [...live.dependencies.keys()].map(named) });
  }
  await rig.machine.stop();
  const other = await rig.neighbour();
  while (waiting.length > 0) {
    const isReady = ({ lowers }) => !waiting.some(({ name }) => lowers.includes(`/dev/mapper/${name}`));
    const [{ name, uuid, lines }] = waiting.splice(waiting.findIndex(isReady), 1);
    await other.dm.create(name, lines, { uuid });
  }
  return other;
}

for (const name of CHANGES)
  lvmTest(
    `${name === 'shrink' ? '' : '[full] '}a volume is outdated after ${name} elsewhere`,
    name,
    async (t, rig, steps) => {
      await restart(rig, () => writeMetadata(rig, steps));
      t.is(statusOf(rig, 'vg-lv').state, 'outdated');
      t.regex(statusOf(rig, 'vg-lv').next, /dmstack exec vgchange -ay vg/);
      t.truthy(rig.mapper.named('vg-other'));
      await rig.machine.life.stack.accept('vg-lv');
      t.falsy(rig.mapper.named('vg-lv'));
      for (const top of ['vg-lv', 'vg-snap', 'vg-pool']) if (statusOf(rig, top)) await rig.dm.remove(top);
      t.is(rig.machine.life.stack.records.tables.pending.size, 0);
    },
  );

lvmTest('[full] a new thin volume holds no other back', 'thin-snapshot', async (t, rig, steps) => {
  await restart(rig, () => writeMetadata(rig, steps));
  t.truthy(rig.mapper.named('vg-lv'));
});

lvmTest('[full] the newest metadata counts, also on a disk that no table names', 'shrink', async (t, rig, steps) => {
  await restart(rig, () => writeMetadata(rig, steps, ['d2']));
  t.regex(statusOf(rig, 'vg-lv').cause, /gives it 2048 sectors, not 4096/);
});

lvmTest('[full] a change that was never committed holds nothing back', 'shrink', async (t, rig, steps) => {
  const untilSuspend = steps.slice(
    0,
    steps.findIndex(([verb]) => verb === 'suspend'),
  );
  await restart(rig, () => writeMetadata(rig, untilSuspend));
  t.truthy(rig.mapper.named('vg-lv'));
});

lvmTest(
  '[full] a disk that is used for something else is no longer served, until it is put back',
  'grow',
  async (t, rig) => {
    const { bytes } = rig.disks[0];
    const label = Buffer.from(bytes.subarray(512, 1024));
    const { handle, close } = rig.open('client', 'd0');
    await handle.write(512, Buffer.alloc(512));
    await handle.flush();
    close();
    await restart(rig, () => {});
    t.regex(statusOf(rig, 'vg-lv').cause, /d0 is no longer a physical volume/);
    label.copy(bytes, 512);
    await rig.until('it is back', () => rig.mapper.named('vg-lv'));
  },
);

lvmTest('[full] damaged metadata is not taken for a volume that is gone', 'grow', async (t, rig) => {
  const flip = () => rig.disks.slice(0, 3).forEach(({ bytes }) => (bytes[4200] ^= 1));
  await restart(rig, flip);
  t.is(statusOf(rig, 'vg-lv').state, 'waiting');
  flip();
  await rig.until('it is back', () => rig.mapper.named('vg-lv'));
});

lvmTest('[full] an array starts without a disk that is away, and takes it back', 'rename', async (t, rig) => {
  const { handle, close } = rig.open('client', 'vg-lv');
  await handle.write(0, blockOf('kept'));
  close();
  await restart(rig, () => rig.gateways[1].kill());
  await rig.until('the array is back', () => rig.mapper.named('vg-lv'));
  t.is(await textAt(rig.connect('client', 'vg-lv'), 0), 'kept');
  t.is(statusOf(rig, 'vg-lv_rimage_1').state, 'waiting');
  rig.revive();
  await perform(rig, ['wait', 'vg-lv']);
});

lvmTest('[full] an array has all its members when another disk of the group is away', 'rename', async (t, rig) => {
  await restart(rig, () => rig.gateways[2].kill());
  t.deepEqual(rig.mapper.named('vg-lv').live.standIns, []);
});

lvmTest(
  '[full] the parts of a standby go when its holder has changed the volume',
  'grow-array',
  async (t, rig, steps) => {
    const other = await handOver(rig);
    await rig.start();
    await rig.until('it stands by', () => statusOf(rig, 'vg-lv').state === 'standby');
    for (const step of steps) await perform(other, step);
    await other.machine.stop();
    await rig.until('its parts are gone', () => !rig.mapper.devices().some(({ name }) => name.startsWith('vg-lv')));
    t.is(statusOf(rig, 'vg-lv').state, 'outdated');
  },
);

lvmTest(
  '[full] a pool is outdated once it has grown into more metadata elsewhere',
  'grow-pool-metadata',
  async (t, rig, steps) => {
    const other = await handOver(rig);
    for (const step of steps) await perform(other, step);
    await other.machine.stop();
    await rig.start();
    await rig.until('it is outdated', () => statusOf(rig, 'vg-lv').state === 'outdated');
    await rig.until('its parts are gone', () => !rig.mapper.devices().some(({ name }) => name.startsWith('vg-pool')));
    t.regex(statusOf(rig, 'vg-lv').cause, /vg-pool_tmeta disagrees/);
  },
);
