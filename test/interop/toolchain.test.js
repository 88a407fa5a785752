// Linux's own storage tools under "dmstack exec".
import { existsSync, readdirSync } from 'node:fs';
import { nodeTest, Shell } from '../support/shell.js';

const FAST_KEYS = '--key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000';

nodeTest(
  ['lvm', 'mke2fs', 'thin_check'],
  'LVM makes, grows, snapshots and merges volumes, across a stop and a kill',
  async (t) => {
    const site = await new Shell(t).begin();
    await site.script(`
    truncate -s 64M loose.img
    loop=$(losetup -f --show --offset 1M loose.img)
    vgcreate my-vg /dev/mapper/d0 /dev/mapper/d1 $loop
    lvcreate -y -n plain -L 16M my-vg $loop
    mkfs.ext4 -q /dev/my-vg/plain
    lvcreate -y -n origin -i 2 -L 16M my-vg
    put A /dev/my-vg/origin
    lvcreate -s -n undo -L 8M my-vg/origin
    put B /dev/my-vg/origin
    lvcreate -y -T -L 32M my-vg/pool -V 1G -n thin
    put A /dev/my-vg/thin
    lvcreate -s -kn -n before my-vg/thin
    restart TERM
    put B /dev/my-vg/thin
    lvextend -L +16M my-vg/pool
    lvextend -L +16M my-vg/plain
    resize2fs /dev/my-vg/plain
    restart KILL
    not mkfs.ext4 -F /dev/mapper/d0
    lvconvert --merge my-vg/undo
    holds A /dev/my-vg/origin
    vgrename my-vg vg
    vgchange -an vg
    test ! -e /dev/vg
    vgchange -ay vg
    holds A /dev/vg/before
    holds B /dev/vg/thin
    e2fsck -fn /dev/vg/plain
    vgremove -f vg
    losetup -d $loop
    test -z "$(losetup -a)"
    dmstack status`);
    t.deepEqual(await site.names(), ['d0', 'd1', 'd2', 'd3']);
    t.true(readdirSync(site.file('lvm/archive')).length > 0);
  },
);

nodeTest(['lvm'], 'LVM keeps to the folder that the user names', async (t) => {
  const site = await new Shell(t).begin();
  await site.script('mkdir own; vgcreate vg /dev/mapper/d0; lvcreate -y -n lv -L 4M vg; put A /dev/vg/lv', {
    LVM_SYSTEM_DIR: site.file('own'),
  });
  t.deepEqual([existsSync(site.file('own/backup/vg')), existsSync(site.file('lvm'))], [true, false]);
});

nodeTest(['cryptsetup'], 'cryptsetup and veritysetup work on devices and on bare images', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    truncate -s 32M bare.img
    for pair in luks1:/dev/mapper/d0 luks2:/dev/mapper/d1 luks2:bare.img; do
      disk=\${pair#*:}
      cryptsetup luksFormat -q --type \${pair%:*} ${FAST_KEYS} $disk
      cryptsetup open --key-file key $disk secret
      put A /dev/mapper/secret
      cryptsetup luksDump $disk > /dev/null
      cryptsetup status secret | grep -i "type: *\${pair%:*}"
      not cryptsetup open --key-file key /dev/mapper/secret again
      cryptsetup close secret
      cryptsetup open --key-file key $disk secret
      holds A /dev/mapper/secret
      cryptsetup close secret
    done
    cryptsetup open --key-file key bare.img secret
    restart TERM
    cryptsetup open --key-file key bare.img secret
    holds A /dev/mapper/secret
    cryptsetup close secret

    veritysetup format A hashes --root-hash-file root > /dev/null
    veritysetup open A checked hashes --root-hash-file root
    holds A /dev/mapper/checked
    veritysetup close checked
    test -z "$(losetup -a)"`);
});

nodeTest(['kpartx', 'sfdisk'], 'kpartx maps the partitions of a device and of an image', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    printf 'label: gpt\\n,16M\\n,\\n' | sfdisk -q --no-reread --no-tell-kernel /dev/mapper/d0
    kpartx -a /dev/mapper/d0
    put A /dev/mapper/d0p1
    lsblk -no NAME /dev/mapper/d0 | grep d0p2
    kpartx -d /dev/mapper/d0
    holds -i 0:1M A d0.img
    truncate -s 32M bare.img
    printf 'label: dos\\n,16M\\n' | sfdisk -q bare.img
    part=$(kpartx -av bare.img | awk '{print $3}')
    restart KILL
    put B /dev/mapper/$part
    kpartx -d bare.img
    holds -i 0:1M B bare.img`);
});

nodeTest(['multipath'], 'the real multipath is refused by name, and a failed dmsetup speaks first', async (t) => {
  const site = await new Shell(t).begin();
  const printed = await site.script('not multipath -ll 2>&1; not dmsetup create d0 --notable 2>&1');
  t.regex(
    printed,
    /^dmstack: the real multipath .*\ndevice-mapper: create ioctl .* busy\n.*\ndmstack: the device d0 already/s,
  );
});
