// Scripts that were written for a real machine, under "dmstack exec".
import { writeFileSync } from 'node:fs';
import { B, Life, volumeOn } from '../support/life.js';
import { nodeTest, Shell, USER } from '../support/shell.js';
import { eventually, MiB } from '../support/system.js';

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
    not udevadm wait --timeout 0.01 /dev/mapper/absent 2> /dev/null
    udevadm wait -t 600 /dev/mapper/late &
    dmsetup create late --table '0 8 zero'
    wait $!
    dmsetup remove late
    udevadm --debug wait --removed /dev/mapper/late
    not udevadm trigger /dev/mapper/late 2> /dev/null
    modprobe --version | grep -q '^kmod version'
    test "$(modprobe -d / --show-depends dm-crypt)" = 'builtin dm_crypt'
    test "$(sudo -g root --chdir=/dev -C 3 pwd)" = /dev
    test "$(sudo -nbu root -g '#0' echo behind)" = behind
    not sudo -g no-such-group true 2> /dev/null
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

nodeTest(['udevadm', 'sfdisk', 'mke2fs', 'lvm'], 'udevadm info has the properties and links of a device', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${IMAGE}
    has() { udevadm info --query=property "$1" > properties; shift; for line; do grep -Fx "$line" properties; done; }
    loop=$(losetup -fP --show disk.img)
    mkfs.ext4 -q -L root -U ${UUID} \${loop}p1
    has \${loop}p1 ID_FS_TYPE=ext4 ID_FS_LABEL=root ID_FS_UUID=${UUID} ID_PART_ENTRY_NUMBER=1
    has $loop ID_PART_TABLE_TYPE=gpt
    test "$(udevadm info --query=symlink --name=\${loop}p2)" = disk/by-partuuid/${UUID}
    test "$(udevadm info --root --query=name /dev/disk/by-label/root)" = \${loop}p1
    vgcreate my-vg \${loop}p2
    lvcreate -y -n my-lv -L 4M my-vg
    has \${loop}p2 ID_FS_TYPE=LVM2_member
    has /dev/my-vg/my-lv DM_NAME=my--vg-my--lv DM_VG_NAME=my-vg DM_LV_NAME=my-lv DM_SUSPENDED=0
    udevadm info -q symlink /dev/my-vg/my-lv | xargs -n 1 | grep -cx 'my-vg/my-lv\\|mapper/my--vg-my--lv' | grep -x 2
    dmsetup suspend d0
    has /dev/mapper/d0 DM_SUSPENDED=1`);
});

nodeTest(['sfdisk', 'cryptsetup', 'dmsetup'], 'a loop device lies on a mapped device, and follows it', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    cryptsetup open --type plain --sector-size 4096 --cipher aes-xts-plain64 --key-file A /dev/mapper/d0 lower
    echo 'start=2049, size=16M' | sfdisk -q $(losetup -f --show /dev/mapper/lower)
    losetup -D
    loop=$(losetup -fP --show /dev/mapper/lower)
    test "$(losetup -nO NAME -j /dev/mapper/lower)" = $loop
    put A \${loop}p1
    holds -i 0:$((2049 * 512)) A /dev/mapper/lower
    losetup -d $loop
    cryptsetup close lower

    loop=$(losetup -f --show -o 1M /dev/mapper/d1)
    inner=$(losetup -f --show -o 1M $loop)
    dmsetup create upper --table "0 8192 linear $inner 0"
    not dmsetup load d1 --table '0 8192 linear /dev/mapper/upper 0' 2> said
    grep cycle said
    dmsetup rename d1 renamed
    put A /dev/mapper/upper
    restart KILL
    holds A /dev/mapper/upper
    dd if=B of=/dev/mapper/upper bs=1M status=none
    restart TERM
    holds -i 0:2M B d1.img
    holds B /dev/mapper/upper
    dmsetup remove upper
    not dmsetup remove renamed
    losetup -D
    dmsetup remove renamed

    dmsetup create owner --table '0 8192 snapshot /dev/mapper/d2 /dev/mapper/d3 P 8'
    not put A $(losetup -f --show /dev/mapper/d3)`);
});

nodeTest([], 'a loop device stays away from a volume that another host has had', async (t) => {
  const site = new Shell(t, { asRoot: true });
  const other = new Life(t);
  const image = site.image('volume.img', 512 * MiB);
  for (const host of [site, other]) writeFileSync(host.file('stack.ini'), volumeOn(image));
  await site.start();
  const loop = (await site.script('losetup -f --show /dev/mapper/data')).trim();
  const item = () => site.item(loop.replace('/dev/', '/dev/dmstack/'));
  const visit = async () => {
    await other.start();
    await other.put('data', 0, B);
    await other.daemon.kill('SIGTERM');
  };
  for (const meanwhile of [visit, undefined]) {
    await site.restart(meanwhile);
    await eventually(async () => (await item()).state === 'refused');
  }
  t.regex((await item()).next, /^give it up/);
  await site.script(`losetup -d ${loop}`);
  await site.untilWell();
});

nodeTest([], 'a loop device begins at any byte, and leaves its neighbours alone', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    { head -c 100 B; cat A; head -c 7 B; } > disk.img
    loop=$(losetup -f --show -o 100 disk.img)
    cmp A $loop
    put B $loop
    restart KILL
    cmp B $loop
    blkdiscard -fz -o 512 -l 4096 $loop
    cmp disk.img <(head -c 100 B; head -c 512 B; head -c 4096 /dev/zero; tail -c +4609 B; head -c 7 B)
    cmp -n 512 -i 0:8195 $(losetup -f --show -o 8195 $loop) B`);
});

nodeTest(['sfdisk', 'mke2fs', 'fuse2fs'], 'ext4 is mounted, and is complete when it is unmounted', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`${IMAGE}
    loop=$(losetup -fP --show disk.img)
    mkfs.ext4 -q \${loop}p1
    mkfs.ext4 -q -L second \${loop}p2
    mkdir one two
    touch one/covered
    mount \${loop}p1 one
    mount LABEL=second two
    test "$(findmnt -no SOURCE one)" = \${loop}p1
    not mkfs.ext4 -q \${loop}p1
    cp A one
    not mount -o remount,ro one 2> said
    not mount --internal-only -o remount,ro one 2>> said
    test "$(grep -c 'cannot remount' said)" = 2
    mkdir one/dev one/proc one/sys
    mount --bind /dev one/dev
    mount -t proc proc one/proc
    mount -t sysfs sysfs one/sys
    test -c one/dev/null -a -e one/proc/self -a -e one/sys/block/dm-0
    umount one/dev one/proc one/sys one
    e2fsck -f -p \${loop}p1
    umount two
    not mount -t vfat \${loop}p1 one 2> said
    grep 'only ext2, ext3 and ext4' said
    not mount -t ext4 /dev/mapper/d0 one
    losetup -d $loop

    mount -o loop,ro,offset=1048576 disk.img one
    cmp A one/A
    not touch one/B
    umount one
    test -z "$(losetup -j disk.img)"

    mkfs.ext4 -q /dev/mapper/d1
    mount /dev/mapper/d1 two
    cp B two`);
  t.regex(await site.output('exec', 'dumpe2fs', '-h', '/dev/mapper/d1'), /^Filesystem state: +clean$/m);
  await site.script(`debugfs -R 'cat B' /dev/mapper/d1 | cmp B`);
  const { status, stderr } = await site.run(
    ['exec', 'sudo', 'mount', '/dev/mapper/d1', site.file('two')],
    site.options,
  );
  t.not(status, 0);
  t.regex(stderr, /in one script/);
});

const MOUNT_TOOLS = ['mke2fs', 'fuse2fs', 'dmsetup'];

nodeTest(MOUNT_TOOLS, 'a mount is written out at a sync and a suspend, and no other exec takes it', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    has() { e2fsck -fn d0.img; debugfs -R "cat $1" d0.img | cmp key; }
    mkdir one two
    mkfs.ext4 -q /dev/mapper/d0 8M
    mount /dev/mapper/d0 one
    for flush in 'sync -f one' 'sync one' 'dmsetup suspend d0'; do
      cp key one/new
      mv one/new one/\${#flush}
      $flush
      has \${#flush}
    done
    sync -f one
    dmsetup resume d0
    not dmstack exec sh -c 'mount /dev/mapper/d0 two || exit' 2> said
    grep 'mounted under another' said
    umount one
    dmstack exec e2fsck -f -p /dev/mapper/d0`);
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

const REPART_TOOLS = ['systemd-repart', 'cryptsetup', 'mke2fs', 'fuse2fs'];

nodeTest(REPART_TOOLS, 'systemd-repart builds an encrypted image, and copies files into it', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    mkdir -p plan mnt tree/folder
    cp A tree/folder
    ln -s folder/A tree/link
    chmod 4750 tree/folder/A
    plan() { printf '%s\\n' [Partition] Type=linux-generic Format=ext4 CopyFiles=$PWD/tree:/ "$@"; }
    plan Label=data Encrypt=key-file > plan/1.conf
    plan Label=plain MakeDirectories=/made > plan/2.conf
    systemd-repart --definitions=plan --empty=create --size=96M --key-file=key --dry-run=no disk.img
    test -z "$(losetup -j disk.img)"
    losetup -fP disk.img
    cryptsetup open --key-file key /dev/disk/by-partlabel/data data
    for device in /dev/mapper/data /dev/disk/by-partlabel/plain; do
      e2fsck -fn $device
      mount -r $device mnt
      cmp A mnt/link
      test "$(stat -c %a:%u mnt/folder/A)" = 4750:0
      umount mnt
    done

    rm plan/1.conf
    systemd-repart --definitions=plan --empty=force --dry-run=no /dev/mapper/d0
    e2fsck -fn $(losetup -fP --show /dev/mapper/d0)p1`);
});

nodeTest(['lvm'], 'LVM is told why it cannot have a volume that has named disks', async (t) => {
  const site = new Shell(t);
  writeFileSync(site.file('stack.ini'), volumeOn(site.image('volume.img', 512 * MiB)));
  await site.start();
  await site.output('disk', 'create', 'data/pv', '--size', '64M');
  const printed = await site.script(`
    not vgcreate vg /dev/mapper/data 2>&1
    vgcreate vg /dev/data/pv`);
  t.regex(printed, /dmstack: data cannot be opened exclusively, since it has named disks .*dmstack disk create data\//);
});
