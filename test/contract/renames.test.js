// A name that a rename has freed may come to mean another device.
import { blockOf, rigTest, textAt } from './rig.js';

for (const [what, isVolume] of Object.entries({ 'a table': false, 'a volume': true }))
  rigTest(`an array’s missing member is not taken for the device that had its name before ${what}`, async (t, rig) => {
    const restart = async (meanwhile) => {
      await rig.machine.stop();
      await meanwhile();
      await rig.start();
    };
    await rig.dm.create('leg', `0 2048 linear ${rig.disk()} 0`);
    await rig.dm.rename('leg', 'kept');
    await rig.connect('first', 'kept').write(0, blockOf('kept'));
    const uri = rig.disk(131_072);
    if (isVolume) await restart(() => (rig.machine.ini = `[volume.leg]\ndevice = ${uri}\nsize = 128M\n`));
    else await rig.dm.create('leg', `0 2048 linear ${uri} 0`);
    await rig.create(`0 2048 raid raid1 1 0 2 - ${rig.disk()} - /dev/mapper/leg`);
    const isInSync = async () => (await rig.dm.status('raid0'))[0].parameters.includes(' AA 2048/2048 ');
    await rig.until('it is in sync', isInSync);

    await restart(() => rig.gateways[1].kill());
    await rig.connect().write(0, blockOf('array'));
    await restart(() => rig.revive());
    await rig.until('it is in sync again', isInSync);
    t.is(await textAt(rig.connect('first', 'kept'), 0), 'kept');
    t.is(await textAt(rig.connect('first', 'leg'), 0), 'array');
  });
