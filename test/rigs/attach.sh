# Gives a volume to this kernel, and takes the daemon and the ublk server away under it.
# modules: crc32c_generic ublk_drv loop fuse ext4
# packages: libstdc++6 e2fsprogs mount util-linux fuse3
set -e
tar -xf /share/dmstack.tar -C /tmp
# Under emulation, compiling to machine code costs more than it saves.
export DMSTACK_DIR=/tmp/site HOME=/tmp NODE_OPTIONS=--jitless
dmstack() { /tmp/node --no-expose-wasm /tmp/dist/control/cli/dmstack.cjs "$@"; }
say() { echo "$1: $(eval "$2" >/dev/null 2>&1 && echo yes || echo no)"; }
start() {
  : > /tmp/log
  /tmp/node /tmp/dist/control/cli/dmstack.cjs daemon >> /tmp/log 2>&1 &
  daemon=$!
  until grep -q ready /tmp/log; do kill -0 $daemon || { cat /tmp/log; exit 1; }; sleep 0.2; done
}
stop() { kill -$1 $daemon; wait $daemon 2> /dev/null || true; }
server() { grep -l server-mai[n] /proc/[0-9]*/cmdline | cut -d/ -f3; }
put() { dd if=/tmp/$1 of=$disk bs=64k seek=$2 oflag=direct 2> /dev/null; }
holds() { dd if=$disk bs=64k skip=$2 count=4 iflag=direct 2> /dev/null | cmp - /tmp/$1; }
# Linux's own timer would write the page cache back too.
echo 0 > /proc/sys/vm/dirty_writeback_centisecs
soon() {
  for _ in $(seq 600); do eval "$1" && return; sleep 0.1; done
  return 1
}
flush() { dd if=/dev/null of=$disk conv=notrunc,fsync; }
# Each sector is written only once, so a lost write cannot pass for an earlier one.
fio() {
  cd /tmp
  exec /share/fio/ld-linux-x86-64.so.2 --library-path /share/fio /share/fio/fio --name=load --thread --filename=/mnt/load \
    --size=16M --bs=512 --rw=randwrite --direct=1 --ioengine=libaio --iodepth=4 --verify=crc32c --verify_fatal=1 "$@" > /tmp/fio.log 2>&1
}
written() { sed -n 's/^write_bytes: //p' /proc/$load/io; }
writes_on() { soon "[ \$(written) -gt $(($(written) + 16384)) ]"; }

mkdir -p /dev/shm
/bin/mount -t tmpfs shm /dev/shm
mkdir -m 700 /tmp/site
truncate -s 128M /tmp/site/disk.img
printf '[volume.data]\ndevice = disk.img\nsize = 64M\n' > /tmp/site/stack.ini
for name in a b; do head -c 256k /dev/urandom > /tmp/$name; done
head -c 256k /dev/zero > /tmp/zeros
start
disk=$(dmstack attach data)
echo "node: $disk"

put a 0
stop KILL
start
say 'an unflushed write outlives the daemon' 'holds a 0 && flush'
put b 4
kill -KILL $(server)
say 'an unflushed write outlives the server' 'holds b 4 && flush'
put a 8
kill -KILL $daemon $(server)
start
say 'an unflushed write outlives both' 'holds a 8 && flush'
say 'a discard unmaps' '/sbin/blkdiscard --length 256K $disk && holds zeros 0 && holds b 4'

mkfs.ext4 -q -F $disk
/bin/mount $disk /mnt
(i=0; until [ -e /tmp/enough ]; do cp /tmp/a /mnt/$((i = i % 20 + 1)); sync /mnt/$i; sleep 0.1; done) &
writer=$!
fio --rate_iops=30 --verify_backlog=32 --trigger-file=/tmp/stop-fio &
load=$!
until [ -s /mnt/load ]; do kill -0 $load; sleep 0.1; done
say 'fio writes' writes_on
stop TERM
start
say 'new code takes over under it' 'dmstack restart && kill -0 $daemon'
say 'fio writes on' writes_on
touch /tmp/enough /tmp/stop-fio
wait $load && status=0 || { status=$?; cat /tmp/fio.log; }
say 'fio has met no error' "[ $status = 0 ]"
say 'fio finds all that it wrote' '(fio --verify_only --verify_state_load=1)'
say 'ext4 rides through a restart' 'cp /tmp/b /mnt/last && sync /mnt/last'
wait $writer
cp /tmp/a /mnt/cached
served_by=$(server)
written_back='grep -qx 0 /sys/fs/ext4/ublkb0/delayed_allocation_blocks'
say 'the page cache holds a write' "! $written_back"
kill -TERM $served_by
say 'a server that is told to end saves it' 'soon "$written_back"'
say 'and goes on serving' "cp /tmp/b /mnt/later && sync /mnt/later && server | grep -x $served_by"
say 'it takes no other writer' "dmstack dmsetup create log --table '0 2048 snapshot-origin /dev/mapper/data' 2>&1 | grep 'belongs to'"
say 'a mounted device stays' 'dmstack detach data 2>&1 | grep "is in use"'
/bin/umount /mnt
say 'it ends after the unmount' 'soon "! server | grep -x $served_by"'
say 'the file system is whole' "e2fsck -fn $disk"
dmstack detach data
say 'the node is gone' "test ! -e $disk"

disk=$(dmstack attach --loop data)
echo "node: $disk"
/bin/mount $disk /mnt
say 'the files are there' 'cmp /mnt/1 /tmp/a && cmp /mnt/last /tmp/b && cmp /mnt/cached /tmp/a'
dd if=/tmp/a of=/mnt/unflushed bs=64k oflag=direct 2> /dev/null
stop KILL
start
say 'ext4 on it rides through a kill' 'sync /mnt/unflushed && dd if=/mnt/unflushed bs=64k iflag=direct | cmp - /tmp/a'
say 'the loop device discards' '/sbin/fstrim /mnt'
/bin/umount /mnt
dmstack detach $disk
say 'nothing stays open' 'dmstack dmsetup info data | grep "Open count: *0"'
dmstack dmsetup create large --table "0 2048 crypt aes-xts-plain64 $(printf '%032d%032d' 1 2) 0 /dev/mapper/data 0 1 sector_size:4096"
disk=$(dmstack attach --loop large)
echo "sector size: $(cat /sys/block/${disk#/dev/}/queue/logical_block_size)"
dmstack detach $disk
dmstack disk create data/vm --size 8M
disk=$(dmstack attach data/vm)
put a 0
dmstack disk snapshot data/vm@first
put b 0
stop KILL
start
say "a volume's disk rides through a kill" 'holds b 0 && flush'
dmstack detach data/vm
disk=$(dmstack attach data/vm@first)
say 'its snapshot has what was unflushed' 'holds a 0'
dmstack detach $disk
stop TERM
