import { GUEST_TOOLS, runInGuest } from '../support/guest.js';
import { nodeTest, Shell } from '../support/shell.js';

nodeTest(
  [...GUEST_TOOLS, 'lvm', 'cryptsetup', 'thin_check'],
  'Linux opens our volume group and LUKS image, and we open its',
  async (t) => {
    const site = await new Shell(t).begin();
    await site.script(`
    vgcreate ours /dev/mapper/d0
    lvcreate -y -n plain -L 8M ours
    put A /dev/ours/plain
    lvcreate -s -n before -L 8M ours/plain
    put B /dev/ours/plain
    lvcreate -y -T -L 16M ours/pool -V 1G -n thin
    put A /dev/ours/thin
    vgchange -an ours
    cryptsetup luksFormat -q --type luks2 --key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /dev/mapper/d1
    cryptsetup open --key-file key /dev/mapper/d1 secret
    put A /dev/mapper/secret
    cryptsetup close secret`);
    await site.restart(() => runInGuest(t, 'exchange.sh', site.dir));
    await site.script(`
    vgchange -ay theirs
    holds B /dev/theirs/plain
    holds A /dev/theirs/before
    holds A /dev/theirs/thin
    cryptsetup open --key-file key /dev/mapper/d3 secret
    holds A /dev/mapper/secret`);
  },
);
