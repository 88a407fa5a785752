// LVM and integritysetup on the redundant targets.
import { nodeTest, Shell } from '../support/shell.js';

const VOLUME_GROUP = `
  synced() { until [ "$(lvs --noheadings -o sync_percent "$1" | tr -d ' ')" = 100.00 ]; do sleep 0.1; done; }
  vgcreate vg /dev/mapper/d[0-3]
`;

nodeTest(['lvm'], 'LVM turns a volume into a raid1, grows, splits and repairs it, and turns it back', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${VOLUME_GROUP}
    lvcreate -y -n lv -L 8M vg /dev/mapper/d0
    put A /dev/vg/lv
    lvconvert -y --type raid1 -m 1 vg/lv /dev/mapper/d1
    synced vg/lv
    lvextend -L +8M vg/lv
    restart KILL
    synced vg/lv
    lvconvert -y --splitmirrors 1 --trackchanges vg/lv
    put B /dev/vg/lv
    holds A /dev/vg/lv_rimage_1
    lvconvert --merge vg/lv_rimage_1
    synced vg/lv
    dmsetup wipe_table d0
    holds B /dev/vg/lv
    put A /dev/vg/lv
    lvconvert -y --repair vg/lv /dev/mapper/d2
    vgreduce --removemissing vg
    synced vg/lv
    restart TERM
    lvconvert -y -m 0 vg/lv /dev/mapper/d1
    holds A /dev/vg/lv`);
});

nodeTest(['lvm'], 'LVM scrubs a raid5 with integrity, and moves a volume', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${VOLUME_GROUP}
    lvcreate -y --type raid5 -i 2 --raidintegrity y -n safe -L 8M vg /dev/mapper/d[0-2]
    put A /dev/vg/safe
    synced vg/safe
    vgchange -an vg
    dd if=B of=/dev/mapper/d0 bs=1M seek=5 count=1 conv=fsync
    vgchange -ay vg
    holds A /dev/vg/safe
    test "$(lvs --noheadings -o integritymismatches vg/safe_rimage_0)" -gt 0
    lvchange --syncaction check vg/safe
    synced vg/safe
    test "$(lvs --noheadings -o raid_mismatch_count vg/safe)" -eq 0
    lvcreate -y -n moving -L 8M vg /dev/mapper/d3
    put B /dev/vg/moving
    pvmove -i 0 /dev/mapper/d3 /dev/mapper/d0
    vgreduce vg /dev/mapper/d3
    holds B /dev/vg/moving
    lvcreate -y --type mirror -m 1 -n old -L 8M vg
    put A /dev/vg/old
    restart KILL
    synced vg/old
    holds A /dev/vg/old
    vgremove -f vg`);
});

nodeTest(['lvm', 'thin_check'], 'LVM puts snapshots and caches over arrays that are in use', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${VOLUME_GROUP}
    lvcreate -y --type raid1 -m 1 -n lv -L 8M vg
    put A /dev/vg/lv
    lvcreate -s -n undo -L 8M vg/lv
    put B /dev/vg/lv
    lvconvert -i 0 --merge vg/undo
    holds A /dev/vg/lv
    lvcreate -y --type cache --cachemode writeback -n fast -L 8M vg/lv
    dmsetup table vg-lv | grep 'metadata2 writeback smq'
    put B /dev/vg/lv
    lvcreate -s -n undo -L 8M vg/lv
    lvremove -y vg/undo
    lvconvert -y --uncache vg/lv
    holds B /dev/vg/lv`);
});

nodeTest(['integritysetup'], 'integritysetup formats and opens a device in each mode', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    truncate -s 16M image
    for options in "" --integrity-bitmap-mode --integrity-no-journal "--integrity hmac-sha256 --integrity-key-file key --integrity-key-size 12"; do
      integritysetup format -q $options image
      integritysetup open $options image checked
      put A /dev/mapper/checked
      integritysetup status checked
      integritysetup close checked
      integritysetup open $options image checked
      holds A /dev/mapper/checked
      integritysetup close checked
    done
    cp A data
    integritysetup format -q --no-wipe --data-device data image
    integritysetup open --integrity-recalculate --data-device data image checked
    holds A /dev/mapper/checked`);
});
