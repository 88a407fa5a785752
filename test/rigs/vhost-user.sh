# Makes a file system on the virtio disk, and reads it back once the host says so.
# modules: crc32c_generic virtio_blk ext4
# packages: e2fsprogs
set -e
mkfs.ext4 -q /dev/vda
mount /dev/vda /mnt
echo 'from the guest' > /mnt/note
sync
echo "write cache: $(cat /sys/block/vda/queue/write_cache)"
[ "$(cat /sys/block/vda/queue/discard_max_bytes)" -gt 0 ] && echo discards
touch /share/written
until [ -e /share/restarted ]; do sleep 0.2; done
echo 3 > /proc/sys/vm/drop_caches
cat /mnt/note
umount /mnt
e2fsck -fn /dev/vda > /dev/null 2>&1 && echo whole
