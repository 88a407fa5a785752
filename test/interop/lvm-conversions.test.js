// What lvconvert does to an array works, or is refused with nothing changed.
import { nodeTest, Shell } from '../support/shell.js';

const GROUP = `
  synced() { until dmsetup status vg-lv | grep -qE ' A+ ([0-9]+)/\\1 idle|striped|linear'; do sleep 0.05; done; }
  becomes() {
    synced
    lvconvert -y --type "$@" vg/lv
    test "$(lvs --noheadings -o segtype vg/lv | xargs)" = $1
    holds A /dev/vg/lv
  }
  truncate -s 32M {4,5}.img
  vgcreate -s 1M vg /dev/mapper/d[0-3] $(losetup -f --show 4.img) $(losetup -f --show 5.img)
`;

nodeTest(['lvm'], 'a reshape is refused before LVM changes its metadata', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${GROUP}
    lvcreate -y --type raid5 -i 3 -n lv -L 6M vg
    put A /dev/vg/lv
    synced
    before=$(vgs -o seqno vg; dmsetup table)
    for change in '--stripes 4' '--force --stripes 2' '--stripesize 128K' '--type raid5_n' '--type striped'; do
      not lvconvert -y $change vg/lv 2> said
      grep 'dmstack: an array cannot be reshaped' said
      test "$(vgs -o seqno vg; dmsetup table)" = "$before"
    done
    dmsetup targets | grep 'raid  *v1.15.1'
    becomes raid5 -R 128K
    becomes raid5_ls
    becomes raid6_ls_6
    synced
    before=$(vgs -o seqno vg; dmsetup table)
    not lvconvert -y --type raid6_ls_6 -R 256K vg/lv 2> said
    grep 'give it without --type' said
    test "$(vgs -o seqno vg; dmsetup table)" = "$before"
    lvconvert -y -R 256K vg/lv
    dmsetup table vg-lv | grep 'region_size 512 '
    becomes raid5_ls`);
});

nodeTest(['lvm'], 'conversions that move no data work, also across a restart', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${GROUP}
    lvcreate -y -i 3 -n lv -L 3M vg
    put A /dev/vg/lv
    for type in raid0_meta raid10 raid0 raid5_n raid4 raid5_n raid6_n_6 striped; do becomes $type; done
    lvremove -y vg/lv
    lvcreate -y -n lv -L 4M vg
    put A /dev/vg/lv
    for type in raid1 raid5_ls raid5_n; do becomes $type; done
    restart KILL
    holds A /dev/vg/lv
    for type in raid4 raid1; do becomes $type; done`);
});

nodeTest(['lvm'], 'a converted array and one made with --nosync take a cache', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${GROUP}
    cached() {
      lvcreate -y -an -Zn -n fast -L 8M vg /dev/mapper/d3
      lvconvert -y --type $1 --cachevol fast vg/lv
      holds A /dev/vg/lv
      put B /dev/vg/lv
      restart KILL
      lvconvert -y --uncache vg/lv
      holds B /dev/vg/lv
      lvremove -y vg/lv
    }
    lvcreate -y --type raid5 -i 2 --nosync -n lv -L 8M vg /dev/mapper/d[0-2]
    put A /dev/vg/lv
    cached cache
    lvcreate -y -n lv -L 8M vg /dev/mapper/d0
    put A /dev/vg/lv
    becomes raid1
    synced
    cached writecache`);
});

nodeTest(['lvm'], 'a mirror that came back from a restart without a leg is repaired', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    vgcreate vg /dev/mapper/d[0-3]
    lvcreate -y --type mirror -m 1 --nosync -n lv -L 4M vg /dev/mapper/d[0-2]
    put A /dev/vg/lv
    dmsetup wipe_table d0
    restart TERM
    until test -e /dev/vg/lv; do sleep 0.05; done
    lvconvert -y -i 1 --repair vg/lv
    holds A /dev/vg/lv
    put B /dev/vg/lv
    holds B /dev/vg/lv`);
});
