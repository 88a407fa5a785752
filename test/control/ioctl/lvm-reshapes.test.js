import { targetsFor } from '../../../dist/control/ioctl/server/lvm-reshapes.js';
import { simulated } from '../../support/simulated.js';

simulated('only an LVM command that might move data is told that raid cannot reshape', async (t, { host }) => {
  for (const [name, members] of [
    ['my--vg-pair', 2],
    ['my--vg-wide', 3],
  ]) {
    const disks = Array.from({ length: members }, () => `- ${host.disk(1024).number}`).join(' ');
    await host.create(name, `0 1024 raid raid5_ls 1 8 ${members} ${disks}`);
  }
  const mayReshape = (command) => {
    const { types } = targetsFor(host.mapper, command.split(' '));
    return types.find(({ name }) => name === 'raid').version[1] >= 12;
  };
  const promised = [
    'lvcreate --type raid5 --stripes 3 my-vg',
    '/sbin/lvm lvchange --resync my-vg/wide',
    'lvconvert --type=raid5 /dev/my-vg/wide',
    'lvconvert --type raid5_n -I 128 /dev/mapper/my--vg-pair',
  ];
  const withheld = [
    'lvm',
    'lvm ./script',
    'lvm lvconvert --stripes=2 my-vg/pair',
    'lvconvert --type raid5_n my-vg/wide',
    'lvconvert --type raid5 -yI128 my-vg/wide',
    'lvconvert --type raid5 -yR128K my-vg/wide',
    'lvconvert --type raid5 --regionsize=128K my-vg/wide',
    'lvconvert --type raid5_n my-vg/unknown',
  ];
  t.deepEqual([...promised, ...withheld].filter(mayReshape), promised);
});
