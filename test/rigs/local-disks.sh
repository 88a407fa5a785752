# Runs /share/test/guest/local-disks.js on real block devices and on ext4.
# modules: crc32c_generic loop ext4 dm_mod
# packages: libstdc++6 e2fsprogs mount dmsetup
set -e
export DM_DISABLE_UDEV=1
for disk in ext4 protected large hanging; do truncate -s 16M /tmp/$disk; done
/sbin/losetup /dev/loop0 /tmp/ext4
/sbin/losetup --read-only /dev/loop1 /tmp/protected
/sbin/losetup --sector-size 4096 /dev/loop2 /tmp/large
/sbin/losetup /dev/loop3 /tmp/hanging
dmsetup create hanging --table '0 32768 linear /dev/loop3 0'
mkfs.ext4 -q /dev/loop0
/bin/mount /dev/loop0 /mnt
cp /share/node /tmp/node

/tmp/node /share/test/guest/local-disks.js
