// After a power cut, a raid1 takes no damage from a leg that can tell it.
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const integrity = (mode) => (rig, disk) =>
  `0 512 integrity ${disk} 0 - ${mode} 4 internal_hash:crc32c recalculate block_size:4096 meta_device:${rig.disk(4096)}`;

const LEGS = {
  'integrity with a journal': integrity('J'),
  'integrity without one': integrity('D'),
  'a volume': (rig, disk) => `0 512 vdo V4 ${disk} 16384 4096 32768 16380 compression off`,
};

for (const [what, tableOf] of Object.entries(LEGS))
  for (const damaged of [0, 1])
    rigTest(`a resync mends leg ${damaged} on ${what}, and does not copy it`, async (t, rig) => {
      const isVolume = what === 'a volume';
      const legs = [];
      for (let i = 0; i < 2; i++) legs.push(await rig.create(tableOf(rig, rig.disk(isVolume ? 131_072 : 512))));
      await rig.create(`0 512 raid raid1 1 0 2 ${legs.map((leg) => `${rig.disk(64)} ${leg}`).join(' ')}`);
      const isInSync = () => / AA .* idle /.test(rig.mapper.named('raid2').live.targets[0].status());
      await rig.until('it is in sync', isInSync);
      const client = rig.connect();
      // Enough for each disk to be known again in spite of the damage.
      for (let block = 1; block < 20; block++) {
        await client.write(block * BLOCK, blockOf(block === 1 ? 'mine' : `block ${block}`));
        await client.flush();
      }
      await rig.machine.stop();
      await rig.start();
      t.true(isInSync());
      // This marks the region.
      await rig.connect().write(0, blockOf('last'));
      await rig.connect().flush();
      await rig.machine.kill();
      await rig.machine.losePower();
      const { bytes } = rig.disks.filter((disk) => disk.bytes.includes(blockOf('mine')))[damaged];
      bytes[bytes.indexOf(blockOf('mine')) + 100] ^= 1;
      await rig.start();
      t.regex(rig.mapper.named('raid2').live.targets[0].status(), / AA | aa /);
      await rig.until('it is in sync again', isInSync);
      for (const path of [...legs, 'raid2']) t.is(await textAt(rig.connect('reader', path), BLOCK), 'mine', path);
    });
