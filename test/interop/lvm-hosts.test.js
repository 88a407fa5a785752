// Two hosts take turns with one volume group.
import { copyFileSync } from 'node:fs';
import { nodeTest, Shell } from '../support/shell.js';

const CHANGED = ['cached', 'gone', 'grown', 'mirrored', 'moved', 'old', 'origin', 'shrunk', 'thin', 'uncached'];

nodeTest(['lvm'], 'only the volumes that another host has left alone come back, and LVM makes the rest', async (t) => {
  const one = await new Shell(t).begin();
  await one.script(`
    pvcreate --metadatacopies 0 /dev/mapper/d3
    pvcreate --metadatasize 64k --dataalignment 64k /dev/mapper/d[0-2]
    vgcreate -s 1M vg /dev/mapper/d[0-3]
    for lv in cached gone grown mirrored moved old origin shrunk uncached; do
      lvcreate -y -n $lv -L 4M vg /dev/mapper/d0
      put A /dev/vg/$lv
    done
    lvcreate -y -n alone -L 4M vg /dev/mapper/d3
    lvcreate -y -n fast -L 12M vg /dev/mapper/d1
    lvconvert -y --type cache --cachevol fast vg/uncached
    lvcreate -y --poolmetadataspare n -T -L 8M vg/pool -V 8M -n thin
    dmsetup remove vg-pool || true`);
  await one.daemon.kill('SIGTERM');

  const two = new Shell(t);
  copyFileSync(one.file('B'), two.file('B'));
  two.images = one.images;
  await two.begin();
  await two.script(`
    lvremove -y vg/gone vg/thin
    lvcreate -y -n heir -L 4M vg /dev/mapper/d0
    lvcreate -y -V 8M -n thinheir vg/pool
    lvextend -L +1M vg/grown
    lvreduce -f -L 2M vg/shrunk
    lvrename vg/old new
    lvchange -ay vg/moved vg/origin
    pvmove -i 0 -n moved /dev/mapper/d0 /dev/mapper/d2
    lvcreate -y -s -n snap -L 4M vg/origin
    lvconvert -y --splitcache vg/uncached
    lvconvert -y --type writecache --cachevol fast vg/cached
    lvchange -ay vg/mirrored
    lvconvert -y --type raid1 -m 1 vg/mirrored
    put B /dev/vg/moved`);
  await two.daemon.kill('SIGTERM');

  await one.start();
  const printed = await one.script(`
    dmstack status || true
    test -e /dev/vg/alone
    for lv in ${CHANGED.join(' ')}; do not test -e /dev/vg/$lv; done
    vgchange -ay vg
    dmstack dmsetup remove vg-gone vg-thin
    holds B /dev/vg/moved
    for lv in cached grown mirrored new origin shrunk snap uncached; do holds A /dev/vg/$lv; done
    restart KILL
    until dmstack status --check; do sleep 0.1; done`);
  for (const name of CHANGED) t.regex(printed, new RegExp(`vg-${name} .*outdated`));
});

nodeTest(['lvm'], 'a volume comes back only while its group has the system ID of this host', async (t) => {
  const shell = await new Shell(t).begin();
  const printed = await shell.script(`
    as() { "\${@:2}" --config "global/system_id_source='lvmlocal' local/system_id='$1' local/extra_system_ids=['one','two']"; }
    as one vgcreate vg /dev/mapper/d0
    as one lvcreate -y -n lv -L 4M vg
    until grep -qs one groups/*.json; do sleep 0.1; done
    restart KILL
    test -e /dev/vg/lv
    as two vgchange -y --systemid two vg
    restart KILL
    not test -e /dev/vg/lv
    dmstack status || true
    as two vgchange -ay vg
    until grep -qs two groups/*.json; do sleep 0.1; done
    restart KILL
    test -e /dev/vg/lv`);
  t.regex(printed, /system ID two, not to one/);
});
