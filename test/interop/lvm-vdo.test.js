// LVM's VDO volumes, on a machine with no vdoformat.
import { nodeTest, Shell } from '../support/shell.js';

const GROUP = `
  field() { lvs --noheadings -o $1 vg/pool | xargs; }
  truncate -s 8G large.img
  vgcreate vg $(losetup -f --show large.img)
`;

nodeTest(['lvm'], 'LVM makes, reports, grows and switches a VDO volume, across a kill', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${GROUP}
    lvcreate -y --vdo -n lv -L 5G -V 10G vg/pool
    cat A A A A > copies
    put copies /dev/vg/lv
    field vdo_saving_percent | grep '^7[45]\\.'
    test "$(field vdo_operating_mode,vdo_compression_state)" = 'normal online'
    lvchange --compression n --deduplication n vg/pool
    restart KILL
    field vdo_compression_state,vdo_index_state | grep -Ex 'offline (offline|closed)'
    dd if=copies of=/dev/vg/lv bs=1M seek=8 conv=fsync
    field vdo_saving_percent | grep '^3[67]\\.'
    lvchange --compression y --deduplication y vg/pool
    lvextend -L +1G vg/pool
    lvextend --config global/abort_on_internal_errors=1 -L +10G vg/lv
    dd if=B of=/dev/vg/lv bs=1M seek=20000 conv=fsync
    lvrename vg/pool vg/other
    lvrename vg/other vg/pool
    restart TERM
    vgchange -an vg
    lvextend -L +1G vg/lv
    vgchange -ay vg
    test "$(blockdev --getsize64 /dev/vg/lv)" = $((21 << 30))
    field vdo_compression_state,vdo_index_state | grep -Ex 'online (online|opening)'
    holds A /dev/vg/lv
    holds -i 0:20000M B /dev/vg/lv
    lvremove -y vg/pool
    dmstack status --check`);
  t.deepEqual(await site.names(), ['d0', 'd1', 'd2', 'd3']);
});

nodeTest(['lvm', 'mke2fs'], 'a new VDO pool is empty, whatever its extents held', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${GROUP}
    lvcreate -y --vdo -n lv -L 5G vg/pool
    put A /dev/vg/lv
    lvremove -y vg/pool
    lvcreate -y --vdo -n lv -L 6G -V 1T vg/pool
    holds /dev/zero /dev/vg/lv
    lvremove -y vg/pool
    lvcreate -y -n pool -L 5G vg
    cat A B > both
    put both /dev/vg/pool
    lvconvert -y --type vdo-pool -n lv -V 10G vg/pool
    holds /dev/zero /dev/vg/lv
    mkfs.ext4 -q /dev/mapper/d0
    not vdoformat /dev/mapper/d0 2> said
    grep 'holds an ext2' said`);
});

nodeTest(['lvm'], 'a small VDO volume holds its default size, and is read after its pool grew', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${GROUP}
    lvcreate -y --vdo -n lv -L 64M vg/pool
    head -c $(blockdev --getsize64 /dev/vg/lv) /dev/urandom > noise
    put noise /dev/vg/lv
    vgchange -an vg
    lvextend -L +2G vg/pool
    vgchange -ay --config 'activation/read_only_volume_list=["vg"]' vg
    restart TERM
    cmp noise /dev/vg/lv`);
});
