// Scripts that were written for a real machine, under "dmstack exec".
import { writeFileSync } from 'node:fs';
import { nodeTest, Shell, USER } from '../support/shell.js';

const UUID = '0a1b2c3d-0000-4000-8000-00000000abcd';
const FAST_KEYS = '--key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000';
const IMAGE = `
  truncate -s 64M disk.img
  printf 'label: gpt\\nsize=16M,name="EFI system"\\nsize=16M,uuid=${UUID}\\n' | sfdisk -q disk.img
  leads() { test "$(readlink -f "$1")" = "$(readlink -e "$2")"; }
`;

nodeTest(['sfdisk', 'dmsetup'], 'a loop device scans for partitions, which outlive a kill', async (t) => {
  const site = await new Shell(t).begin();
  const printed = await site.script(`${IMAGE}
    loop=$(losetup -fP --show disk.img)
    put A \${loop}p1
    holds -i 0:1M A disk.img
    test "$(blockdev --getsize64 \${loop}p2)" = $((16 << 20))
    not dd if=A of=\${loop}p1 bs=1M seek=15
    dmsetup create upper --table "0 4096 linear \${loop}p2 0"
    not blockdev --rereadpt $loop
    not partx --delete --nr 2 $loop
    losetup -d $loop
    restart KILL
    put B /dev/mapper/upper
    holds -i 0:17M B disk.img
    lsblk -nro NAME,TYPE,SIZE $loop | sed "s/\${loop#/dev/}/LOOP/"
    dmsetup remove upper
    test ! -e \${loop}p1
    test -z "$(losetup -j disk.img)"`);
  t.regex(printed, /^LOOP loop 64M\nLOOPp1 part 16M\nLOOPp2 part 16M\nupper dm 2M\n$/m);
});

nodeTest(['sfdisk', 'lvm'], 'partx and sfdisk add, grow and delete partitions, and LVM stands on one', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${IMAGE}
    loop=$(losetup -f --show disk.img)
    test ! -e \${loop}p1
    not blockdev --rereadpt $loop
    partx --add $loop
    not addpart $loop 3 4096 8
    not addpart $loop 3 131072 8
    vgcreate vg \${loop}p2
    lvcreate -y -n lv -L 4M vg
    put A /dev/vg/lv
    echo ', 32M' | sfdisk -q --no-reread --no-tell-kernel -N 2 $loop
    partx --update $loop
    test "$(cat /sys/class/block/\${loop#/dev/}p2/size)" = 65536
    pvresize \${loop}p2
    restart TERM
    holds A /dev/vg/lv
    vgremove -f vg
    partx --delete $loop
    test ! -e \${loop}p2
    losetup -d $loop

    loop=$(losetup -fP --show disk.img)
    printf 'label: dos\\nlabel-id: 0xabcd0123\\n,8M\\n,,E\\n,4M\\n' | sfdisk -q -w always $loop
    test "$(echo \${loop}p*)" = "\${loop}p1 \${loop}p2 \${loop}p5"
    leads /dev/disk/by-partuuid/abcd0123-05 \${loop}p5`);
});

nodeTest(['sfdisk', 'systemd-repart'], 'a loop device lies on a partition, and never reaches past it', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${IMAGE}
    loop=$(losetup -fP --show disk.img)
    inner=$(losetup -f --show -o 13M \${loop}p1)
    test "$(blockdev --getsize64 $inner)" = $((3 << 20))
    test "$(losetup -nO BACK-FILE $inner)" = \${loop}p1
    put A $inner
    restart KILL
    holds -i 0:14M A disk.img
    holds A $inner
    losetup -d $inner
    not losetup -f /dev/mapper/d0
    mkdir plan
    printf '[Partition]\\nType=swap\\nFormat=swap\\n' > plan/1.conf
    systemd-repart --definitions=plan --dry-run=no $loop
    test "$(blkid -p -o value -s TYPE \${loop}p3)" = swap`);
});

nodeTest(['sfdisk', 'kpartx', 'cryptsetup', 'mke2fs', 'lvm'], "devices have udev's names", async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${IMAGE}
    part=/dev/mapper/$(kpartx -av disk.img | awk 'NR == 1 { print substr($3, 1, length($3) - 1) }')
    leads /dev/disk/by-partlabel/'EFI\\x20system' \${part}1
    leads /dev/disk/by-partuuid/${UUID} \${part}2
    mkfs.ext4 -q -L rôot/1 \${part}1
    leads /dev/disk/by-label/'rôot\\x2f1' \${part}1
    lsblk -no FSTYPE \${part}1 | grep -x ext4
    mkswap -q -L swap /dev/mapper/d1
    cryptsetup luksFormat -q --label locked ${FAST_KEYS} \${part}2 --offset 8192
    for device in \${part}1 \${part}2 /dev/mapper/d1; do
      leads /dev/disk/by-uuid/$(blkid -p -o value -s UUID $device) $device
    done
    cryptsetup open --key-file key /dev/disk/by-label/locked secret
    leads /dev/disk/by-id/dm-name-secret /dev/mapper/secret
    leads /dev/disk/by-id/dm-uuid-$(dmsetup info -c --noheadings -o uuid secret) /dev/mapper/secret
    test -e /sys/block/$(basename $(readlink /dev/mapper/secret))/slaves/*/holders/*/dm/name
    cryptsetup close secret
    wipefs -qa /dev/mapper/d1
    test ! -e /dev/disk/by-label/swap
    kpartx -d disk.img
    test ! -e \${part}1
    test -z "$(losetup -j disk.img)"

    vgcreate vg /dev/disk/by-id/dm-name-d2 /dev/mapper/d3
    pvs --noheadings -o name /dev/disk/by-id/dm-name-d3 | grep -x ' */dev/mapper/d3'
    leads /dev/disk/by-id/lvm-pv-uuid-$(blkid -p -o value -s UUID /dev/mapper/d2) /dev/mapper/d2
    lvcreate -y --type raid1 -m 1 --nosync -n lv -L 8M vg
    mkfs.ext4 -q -L mirrored /dev/vg/lv
    leads /dev/disk/by-label/mirrored /dev/vg/lv
    dmsetup message vg-lv 0 @stats_create - /1
    lvs
    dmsetup message vg-lv 0 @stats_print 0 | grep '^0+16384 0 '`);
});

nodeTest(['dmsetup'], 'a device with no table is no disk yet', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    dmsetup create bare --notable
    test ! -e /sys/block/dm-4
    test ! -e /sys/dev/block/253:4
    dmsetup info bare > info
    not grep 'Read Ahead' info
    dmsetup load bare --table '0 8 zero'
    test -e /sys/block/dm-4
    dmsetup info bare | grep 'Read Ahead'`);
});

nodeTest(['dmsetup', 'perl'], 'sudo, modprobe, udevadm and a clean environment stay with the daemon', async (t) => {
  const site = await new Shell(t).begin();
  const printed = await site.script(`
    sudo modprobe -a dm-crypt loop
    /sbin/modprobe loop max_part=8
    not modprobe no_such_module 2>&1
    sudo -En udevadm settle --timeout 5
    udevadm wait /dev/mapper/d0
    not udevadm wait /dev/mapper/absent
    sudo -v
    sudo chown ${USER.uid ?? process.getuid()}:${USER.gid ?? process.getgid()} A
    sudo -u root -- dmsetup ls | wc -l
    /usr/bin/sudo WORD='two words' sh -c 'echo "$WORD"'
    not sudo false
    not sudo --chroot / true 2>&1
    env -i /sbin/dmsetup info -c --noheadings -o name d1
    env -i sh -c 'env -i test -b /dev/mapper/d0'
    perl -e '%ENV = (); exit(system("test -b /dev/mapper/d0; exit") != 0)'`);
  t.regex(
    printed,
    /^modprobe: FATAL: Module no_such_module .*\n4\ntwo words\nsudo: --chroot is not supported.*\nd1\n$/,
  );
  t.regex(await site.output('exec', 'sudo', 'dmsetup', 'table', 'd0'), /^0 262144 linear/);
});

nodeTest([], 'a loop device stays with its file, whatever has its name', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    truncate -s 4M disk.img
    loop=$(losetup -f --show disk.img)
    exec 5<> $loop
    mv disk.img moved.img
    truncate -s 4M disk.img
    test -z "$(losetup -j disk.img)"
    test "$(losetup -nO NAME,BACK-FILE -j moved.img | xargs)" = "$loop $PWD/moved.img"
    put A $loop
    restart KILL
    holds A - <&5
    holds A moved.img
    holds /dev/zero disk.img
    rm moved.img
    losetup -nO BACK-FILE $loop | grep -F 'moved.img (deleted)'
    truncate -s 4M moved.img
    test "$(losetup -f --show --nooverlap moved.img)" != $loop`);
});

nodeTest(['cc'], 'the only user of a loop device sees it go at once, and can attach it again', async (t) => {
  const site = await new Shell(t).begin();
  writeFileSync(
    site.file('detach.c'),
    `#include <assert.h>
    #include <errno.h>
    #include <fcntl.h>
    #include <linux/loop.h>
    #include <sys/ioctl.h>
    #include <unistd.h>
    int main(int count, char **args) {
      struct loop_info64 info;
      int loop = open(args[1], O_RDWR), other = open(args[1], O_RDONLY);
      assert(!ioctl(loop, LOOP_CLR_FD) && !ioctl(loop, LOOP_GET_STATUS64, &info) && info.lo_flags & LO_FLAGS_AUTOCLEAR);
      close(other);
      assert(!ioctl(loop, LOOP_CLR_FD) && ioctl(loop, LOOP_GET_STATUS64, &info) && errno == ENXIO);
      assert(!ioctl(loop, LOOP_SET_FD, open("B", O_RDWR)));
    }`,
  );
  await site.script(`
    cc -o detach detach.c
    loop=$(losetup -f --show A)
    ./detach $loop
    holds B $loop`);
});

nodeTest(['systemd-repart', 'cryptsetup', 'mke2fs'], 'systemd-repart builds an encrypted image', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    mkdir plan
    printf '[Partition]\\nType=linux-generic\\nLabel=data\\nEncrypt=key-file\\nFormat=ext4\\n' > plan/1.conf
    systemd-repart --definitions=plan --empty=create --size=64M --key-file=key --dry-run=no disk.img
    test -z "$(losetup -j disk.img)"
    losetup -fP disk.img
    cryptsetup open --key-file key /dev/disk/by-partlabel/data data
    e2fsck -fn /dev/mapper/data`);
});
