# Reads the volume group in /share/d0.img and the LUKS image in /share/d1.img, and makes its own in d2.img and d3.img.
# modules: crc32c_generic loop dm_mod dm_crypt dm_snapshot dm_thin_pool xts ecb aes_generic
# packages: lvm2 cryptsetup-bin thin-provisioning-tools mount
set -ex
export DM_DISABLE_UDEV=1 LVM_SYSTEM_DIR=/tmp/lvm
mkdir -p /tmp/lvm /run/lock /run/cryptsetup
echo 'activation { monitoring = 0 } global { use_lvmpolld = 0 notify_dbus = 0 }' > /tmp/lvm/lvm.conf
cd /share
for i in 0 1 2 3; do /sbin/losetup /dev/loop$i d$i.img; done
put() { dd if="$1" of="$2" bs=1M conv=fsync; }
holds() { head -c 2097152 "$2" | cmp "$1" -; }

vgchange -ay ours
holds B /dev/ours/plain
holds A /dev/ours/before
holds A /dev/ours/thin
vgchange -an ours
cryptsetup open --key-file key /dev/loop1 secret
holds A /dev/mapper/secret
cryptsetup close secret

vgcreate theirs /dev/loop2
lvcreate -y -n plain -L 8M theirs
put A /dev/theirs/plain
lvcreate -s -n before -L 8M theirs/plain
put B /dev/theirs/plain
lvcreate -y -T -L 16M theirs/pool -V 1G -n thin
put A /dev/theirs/thin
vgchange -an theirs
cryptsetup luksFormat -q --type luks2 --key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /dev/loop3
cryptsetup open --key-file key /dev/loop3 secret
put A /dev/mapper/secret
cryptsetup close secret
/sbin/losetup -D
sync
