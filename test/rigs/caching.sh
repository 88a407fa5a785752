# Loads each table of /share/list in turn, finds A at its start, and writes B after that. It then does the same with a zoned
# null_blk disk, which /share/test/guest/zoned-disk.js formats and writes before, and reads after.
# modules: crc32c_generic loop dm_mod dm_cache dm_cache_smq dm_writecache dm_era dm_zoned configfs null_blk
# packages: dmsetup mount libstdc++6
set -e
trap 'dmesg | tail -n 20' EXIT
export DM_DISABLE_UDEV=1
cd /share

use() {
  dmsetup create "$1" --table "$2"
  head -c 1048576 "/dev/mapper/$1" | cmp A -
  dd if=B of="/dev/mapper/$1" bs=1M seek=1 conv=fsync
}

while read -r name line; do
  echo "$name"
  table=
  for word in $line; do
    case $word in /share/*) word=$(/sbin/losetup -f --show "$word") ;; esac
    table="$table $word"
  done
  use "$name" "$table"
  dmsetup remove --retry "$name"
  /sbin/losetup -D
done <list

mkdir /sys/kernel/config/nullb/smr
for setting in size=128 blocksize=4096 memory_backed=1 zoned=1 zone_size=4 zone_nr_conv=6 power=1; do
  echo "${setting#*=}" > "/sys/kernel/config/nullb/smr/${setting%=*}"
done
cp node /tmp/node
ours=$(/tmp/node test/guest/zoned-disk.js write /dev/smr)
dmsetup create zoned --table '0 8 zoned /dev/smr'
# Linux begins to reclaim at once, so only the totals must agree.
dmsetup status zoned | grep "zoned $(echo "$ours" | sed 's,[0-9]*/,[0-9]*/,g')"
for chunk in 0 5 11; do dd if=/dev/mapper/zoned bs=1M skip=$((4 * chunk)) count=1 | cmp A -; done
dmsetup remove --retry zoned
use zoned '0 8 zoned /dev/smr'
dmsetup remove --retry zoned
/tmp/node test/guest/zoned-disk.js read /dev/smr
sync
