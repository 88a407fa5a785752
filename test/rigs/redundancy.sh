# Loads each table of /share/list in turn, finds A at its start, and writes B after that. A whole array is also checked.
# modules: crc32c_generic sha256_generic loop dm_mod raid1 raid10 raid456 dm_raid dm_mirror dm_integrity
# packages: dmsetup mount
set -e
trap 'dmesg | tail -n 20' EXIT
export DM_DISABLE_UDEV=1
cd /share
idle() { until dmsetup status "$1" | grep -Eq ' A+ ([0-9]+)/\1 idle'; do sleep 0.2; done; }

while read -r name line; do
  echo "$name"
  table=
  for word in $line; do
    case $word in /share/*) word=$(/sbin/losetup -f --show "$word") ;; esac
    table="$table $word"
  done
  dmsetup create "$name" --table "$table"
  head -c 1048576 "/dev/mapper/$name" | cmp A -
  dd if=B of="/dev/mapper/$name" bs=1M seek=1 conv=fsync
  case $name in
  *-short) ;;
  raid*)
    idle "$name"
    dmsetup message "$name" 0 check
    sleep 0.5
    idle "$name"
    dmsetup status "$name" | tee /dev/stderr | grep -q ' idle 0 '
    ;;
  esac
  dmsetup remove --retry "$name"
  /sbin/losetup -D
done <list
sync
