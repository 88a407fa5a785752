// A volume that comes up on storage that takes no writes.
import { blockOf, rigTest, textAt } from './rig.js';

const SECTORS = 131_072;

const section = (name, device) => `[volume.${name}]\ndevice = ${device}\n`;

async function follow(rig, ini) {
  rig.machine.ini = ini;
  const { applied } = await rig.machine.life.stack.reconfigure(false);
  await applied;
}

async function restart(rig, { ini = rig.machine.ini, readOnly, meanwhile }) {
  await rig.machine.stop();
  meanwhile?.();
  rig.machine.ini = ini;
  for (const gateway of rig.gateways) gateway.readOnly = readOnly;
  await rig.start();
  await rig.clock.sleep(5000);
}

rigTest('[full] a table does not come back on another volume that is read-only', async (t, rig) => {
  const first = rig.disk(SECTORS);
  const second = rig.disk(SECTORS);
  await follow(rig, section('a', first) + section('b', second));
  await rig.dm.create('above', '0 2048 linear /dev/mapper/a 0', { readOnly: true });
  await restart(rig, { readOnly: true });
  t.truthy(rig.mapper.named('above'));
  await restart(rig, { ini: section('a', second) + section('b', first), readOnly: true });
  t.true(rig.mapper.named('a').readOnly);
  t.is(rig.mapper.named('above')?.name, undefined);
});

rigTest('[full] a volume that was only served read-only is not formatted at a restart', async (t, rig) => {
  const device = rig.disk(SECTORS);
  await rig.dm.create('maker', `0 ${SECTORS} vdo V4 ${device} 16384 4096 32768 16380`);
  await rig.dm.remove('maker');
  await restart(rig, { ini: section('data', device), readOnly: true });
  t.true(rig.mapper.named('data').readOnly);
  await restart(rig, { readOnly: false, meanwhile: () => rig.disks[0].bytes.fill(0) });
  t.is(rig.mapper.named('data')?.name, undefined);
});

rigTest('[full] one reload makes a read-only volume writable and larger', async (t, rig) => {
  const device = rig.disk(SECTORS);
  const table = (sectors) => `0 ${sectors} vdo V4 ${device} 16384 4096 32768 16380`;
  await rig.dm.create('data', table(SECTORS));
  await rig.dm.remove('data');
  await rig.dm.create('data', table(SECTORS), { readOnly: true });
  await rig.dm.replace('data', table(2 * SECTORS));
  const client = rig.connect('first', 'data');
  await client.write(SECTORS * 512, blockOf('new'));
  t.is(await textAt(client, SECTORS * 512), 'new');
});

rigTest(
  '[full] a volume that its storage has made read-only is not remembered as made so by a command',
  async (t, rig) => {
    await follow(rig, section('data', rig.disk(SECTORS)));
    await rig.machine.kill();
    await rig.machine.losePower();
    for (const gateway of rig.gateways) gateway.readOnly = true;
    await rig.machine.start();
    // The storage turns writable while the volume waits for its lease.
    await rig.clock.sleep(1000);
    for (const gateway of rig.gateways) gateway.readOnly = false;
    await rig.restartGateways();
    await rig.until('it is open', () => rig.mapper.named('data'));
    await rig.clock.sleep(100);
    await rig.machine.kill();
    await rig.start();
    await rig.clock.sleep(5000);
    t.false(rig.mapper.named('data').readOnly);
  },
);
