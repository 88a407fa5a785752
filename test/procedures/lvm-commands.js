// What `record.js` has LVM do to the volume vg/lv: the commands that make it, and then those of the procedure.
const LINEAR = 'lvcreate -y -n lv -L 1M vg /dev/mapper/d0';
const RAID1 = 'lvcreate -y --type raid1 -m 1 -n lv -L 1M vg /dev/mapper/d[01]; synced';
const FAST = 'lvcreate -y -an -Zn -n fast -L 10M vg /dev/mapper/d1';
const CACHE = 'lvconvert -y --type cache --cachevol fast --cachemode writeback vg/lv';
const WRITECACHE = 'lvconvert -y --type writecache --cachesettings block_size=4096 --cachevol fast vg/lv';
const SNAPSHOT = 'lvcreate -y -s -n snap -L 2M vg/lv /dev/mapper/d1';
const THIN = 'lvcreate -y --poolmetadataspare n -T -L 4M vg/pool -V 1M -n lv /dev/mapper/d[01]';

export const LVM_COMMANDS = {
  grow: [LINEAR, 'lvextend -L +1M vg/lv /dev/mapper/d1'],
  shrink: [`${LINEAR}; lvextend -L +1M vg/lv`, 'lvreduce -f -L 1M vg/lv'],
  rename: [RAID1, 'lvrename vg/lv new'],
  pvmove: [
    `${LINEAR}; lvcreate -y -n gap -L 128k vg /dev/mapper/d0; lvextend -L +1M vg/lv /dev/mapper/d0`,
    'pvmove -i 0 -n lv /dev/mapper/d0 /dev/mapper/d1',
  ],
  'replace-member': [RAID1, 'lvconvert -y --replace /dev/mapper/d1 vg/lv /dev/mapper/d2; synced'],
  'grow-array': [RAID1, 'lvextend -L +1M vg/lv; synced'],
  'linear-to-raid1': [LINEAR, 'lvconvert -y --type raid1 -m 1 -R 128k vg/lv /dev/mapper/d1; synced'],
  'raid1-to-linear': [RAID1, 'lvconvert -y -m 0 vg/lv /dev/mapper/d0'],
  'striped-to-raid5': [
    'lvcreate -y -i 2 -n lv -L 1M vg /dev/mapper/d[01]',
    'lvconvert -y --type raid5_n -R 128k vg/lv; synced',
  ],
  'raid0-to-striped': ['lvcreate -y --type raid0_meta -i 2 -n lv -L 1M vg', 'lvconvert -y --type striped vg/lv'],
  'mirror-to-raid1': [
    'lvcreate -y --type mirror -m 1 -R 128k -n lv -L 1M vg; synced',
    'lvconvert -y --type raid1 vg/lv',
  ],
  'split-image': [RAID1, 'lvconvert -y --splitmirrors 1 -n half vg/lv'],
  'add-integrity': [RAID1, 'lvconvert -y --raidintegrity y vg/lv'],
  cache: [`${LINEAR}; ${FAST}`, CACHE],
  uncache: [`${LINEAR}; ${FAST}; ${CACHE}; dirty`, 'lvconvert -y --uncache vg/lv'],
  'uncache-pool': [
    `${LINEAR}; lvcreate -y --poolmetadataspare n -H -L 1M --cachemode writeback vg/lv /dev/mapper/d1; dirty`,
    'lvconvert -y --splitcache vg/lv',
  ],
  writecache: [`${LINEAR}; ${FAST}`, WRITECACHE],
  unwritecache: [`${LINEAR}; ${FAST}; ${WRITECACHE}; dirty`, 'lvconvert -y --splitcache vg/lv'],
  snapshot: [LINEAR, SNAPSHOT],
  'remove-snapshot': [`${LINEAR}; ${SNAPSHOT}`, 'lvremove -y vg/snap'],
  merge: [`${LINEAR}; ${SNAPSHOT}; dirty`, 'lvconvert -y -i 1 --merge vg/snap'],
  'grow-pool': [THIN, 'lvextend -L +1M vg/pool'],
  'grow-pool-metadata': [THIN, 'lvextend --poolmetadatasize +1M vg/pool'],
  'external-origin': [
    `${LINEAR}; lvcreate -y --poolmetadataspare n -T -L 4M vg/pool`,
    'lvconvert -y -T --thinpool vg/pool vg/lv',
  ],
  'thin-snapshot': [THIN, 'lvcreate -y -s -kn -n snap vg/lv'],
};
