// What a device node under "dmstack exec" does, and what stays out of reach.
import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { hasEnded } from '../../../dist/control/system/host/processes.js';
import { planNamespace, startServer } from '../../../dist/control/access/nodes/index.js';
import { locateFolder } from '../../../dist/control/system/site/folder.js';
import { Life, volumeOn } from '../../support/life.js';
import { nodeTest, Shell } from '../../support/shell.js';
import { eventually, MAIN, MiB, run, start, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

const NATIVE = fileURLToPath(new URL('../../../native/exec', import.meta.url));

nodeTest(['fio', 'dmsetup'], 'a node is a disk at any alignment, with direct and asynchronous I/O', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    test "$(stat -L -c '%F %t:%T' /dev/mapper/d1)" = 'block special file fd:1'
    test /dev/mapper/d1 -ef /dev/dm-1
    for size in 1 700 4097; do
      put A /dev/mapper/d0
      cp A expected
      for file in /dev/mapper/d0 expected; do dd if=B of=$file bs=$size seek=3 count=50 conv=notrunc status=none; done
      holds expected /dev/dm-0
    done
    fio --name=aio --filename=/dev/mapper/d1 --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --bsrange=512-64k \\
      --size=8M --verify=crc32c --verify_state_save=0 > /dev/null
    blkdiscard -f -l 1M /dev/mapper/d0
    blkdiscard -f -z -o 1M -l 1M /dev/mapper/d0
    holds /dev/zero d0.img
    test "$(dd if=/dev/mapper/d0 bs=1M skip=127 status=none | wc -c)" = 1048576
    not dd if=A of=/dev/mapper/d0 bs=1M seek=127 2> said
    grep 'No space left' said
    not dd if=A of=/dev/mapper/typo
    mkdir /dev/mine && ln -s ../dm-0 /dev/mine/link && test -b /dev/mine/$(ls /dev/mine) && rm -r /dev/mine
    test ! -e /dev/mine
    dmsetup create guarded --readonly --table '0 4096 linear /dev/mapper/d2 0'
    test "$(blockdev --getro /dev/mapper/guarded)" = 1
    not put A /dev/mapper/guarded`);
});

nodeTest(
  ['dmsetup'],
  'an open node holds its device, and follows it through a resize, a rename and a restart',
  async (t) => {
    const site = await new Shell(t).begin();
    await site.script(`
    dmsetup create small --table '0 8 linear /dev/mapper/d0 0'
    put A /dev/mapper/d0
    exec 5<> /dev/mapper/small
    not dmsetup remove small
    dmsetup reload small --table '0 4096 linear /dev/mapper/d0 0'
    dmsetup resume small
    dmsetup rename small large
    restart KILL
    cmp A - <&5
    test "$(dmsetup info -c --noheadings -o open large)" = 1
    exec 5>&-
    dmsetup remove large
    for round in $(seq 30); do
      dmsetup create brief --table '0 8 zero'
      head -c 1 /dev/mapper/brief > /dev/null
      dmsetup remove brief
      test ! -e /dev/mapper/brief
    done`);
  },
);

nodeTest([], 'an open node stays with its volume when a restart gives the volumes other numbers', async (t) => {
  const site = new Shell(t);
  const first = volumeOn('d0.img', 'first');
  const second = volumeOn('d1.img', 'second');
  await site.configure(second).start();
  writeFileSync(site.file('both'), first + second);
  await site.script(`
    put A /dev/mapper/second
    exec 5< /dev/mapper/second
    test /dev/mapper/second -ef /dev/dm-0
    cat both > stack.ini
    mv d1.img away
    restart KILL
    mv away d1.img
    until test -b /dev/mapper/second; do sleep 0.1; done
    test /dev/mapper/first -ef /dev/dm-0
    holds A - <&5
    holds /dev/zero /dev/dm-0`);
});

nodeTest([], 'unflushed writes outlive a stop and a kill, and the next fsync succeeds', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    flush() { dd if=/dev/null conv=fsync,notrunc status=none >&5; }
    exec 5<> /dev/mapper/d0
    cat A >&5
    restart TERM
    flush
    cat B >&5
    restart KILL
    flush
    cmp -n 4M <(cat A B) /dev/mapper/d0`);
});

nodeTest([], 'a script that may not drop the caches of the host goes on as if it had', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    test "$(stat -f -c %T /proc/sys/vm/drop_caches)" != proc
    echo 3 > /proc/sys/vm/drop_caches`);
});

nodeTest(['dmsetup'], 'a script can restart the daemon by itself', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    put A /dev/mapper/d0
    dmstack stop
    dmstack daemon > log 2>&1 &
    trap 'dmstack stop' EXIT
    until grep -q ready log; do sleep 0.1; done
    holds A /dev/mapper/d0`);
});

nodeTest(['dmsetup'], 'the name of a loop device means ours in a table, whoever loads it', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    loop=$(losetup -f --show A)
    dmsetup create real --table "0 4096 linear $loop 0"
    dmstack dmsetup create ours --table "0 4096 linear $loop 0"
    holds A /dev/mapper/real
    holds A /dev/mapper/ours
    losetup -d $loop
    dmsetup remove real
    test -n "$(losetup -a)"
    dmsetup remove ours
    test -z "$(losetup -a)"`);
});

nodeTest([], 'a loop device is over the very file that the program has open, also on a mount of its own', async (t) => {
  const site = await new Shell(t).begin();
  await site.script(`
    mkdir covered
    cp A covered/image
    mount -t tmpfs none covered
    cp B covered/image
    holds B $(losetup -f --show covered/image)`);
});

nodeTest(['dmsetup'], 'a loop device whose file was swapped stays down, until the file is back', async (t) => {
  const site = await new Shell(t).begin();
  await site.script('dmsetup create upper --table "0 4096 linear $(losetup -f --show A) 0"');
  await site.restart(() => {
    renameSync(site.file('A'), site.file('kept'));
    renameSync(site.file('B'), site.file('A'));
  });
  t.regex((await site.run(['status'])).stdout, /A is not the file that was attached/);
  t.false((await site.names()).includes('upper'));
  renameSync(site.file('kept'), site.file('A'));
  await site.untilWell();
  await site.script('holds A /dev/mapper/upper');
});

for (const asRoot of process.getuid() === 0 ? [false, true] : [false]) {
  nodeTest([], `the host is out of reach of ${asRoot ? 'root' : 'a user'}, also without the library`, async (t) => {
    const site = await new Shell(t, { asRoot }).begin();
    const mark = `dmstack-${process.pid}`;
    const printed = await site.script(`
      unset LD_PRELOAD
      sh -ec 'for node in /dev/* /dev/*/*; do test ! -b $node; done'
      not sh -c ': < /dev/mapper/control'
      test ! -w /etc
      touch /run/${mark} /run/lock/${mark}
      script -qec true /dev/null < /dev/null
      echo $(ls /sys/class/block) $(awk 'NR > 2 { print $4 }' /proc/partitions)`);
    t.is(printed, 'dm-0 dm-1 dm-2 dm-3 loop0 loop1 loop2 loop3 dm-0 dm-1 dm-2 dm-3\n');
    t.false(existsSync(`/run/${mark}`) || existsSync(`/run/lock/${mark}`));
  });
}

testWith(['dmsetup', 'lvm'], 'where nothing can be mounted, commands still work, and the rest says why', async (t) => {
  const site = await new Shell(t).begin();
  const printed = await site.script(
    `dmsetup create more --table '0 8 linear /dev/mapper/d0 0'
    test -b /dev/mapper/more
    not cat /dev/mapper/more 2>&1
    not lvs 2>&1
    dmstack doctor`,
    { DMSTACK_EXEC: 'plain' },
  );
  t.regex(printed, /No such device or address\n.*LVM would scan the host's disks.*cannot open devices: DMSTACK_EXEC/s);
});

nodeTest(['cc', 'dmsetup'], 'the library runs clean under the sanitizers', async (t) => {
  const site = await new Shell(t).begin();
  const sources = readdirSync(NATIVE).flatMap((name) => (/(?<!enter)\.c$/.test(name) ? join(NATIVE, name) : []));
  const flags = ['-g', '-fsanitize=address,undefined', '-fno-sanitize-recover=all', '-shared', '-fPIC'];
  await succeed(run('cc', [...flags, '-o', site.file('checked.so'), ...sources, '-ldl']));
  const runtime = (await succeed(run('cc', ['-print-file-name=libasan.so']))).trim();
  const work = `checked() { ASAN_OPTIONS=detect_leaks=0:exitcode=99 LD_PRELOAD=${runtime}:$PWD/checked.so "$@"; }
    fails() { checked "$@" || test $? = 1; }
    fails dmsetup create long --table "0 8 linear /$(printf 'x%.0s' $(seq 5000)) 0"
    fails dmsetup create d0 --notable
    checked dmsetup ls --tree
    checked stat /dev/mapper/d0`;
  await site.script(work, { DMSTACK_EXEC: 'plain' });
  await site.script(`${work}
    loop=$(checked losetup -f --show --sizelimit 1M A)
    checked dmsetup create on-loop --table "$(for i in $(seq 0 200); do echo "$((8 * i)) 8 linear $loop 0"; done)"
    checked losetup -l
    checked blockdev --report /dev/mapper/on-loop
    checked blkdiscard /dev/mapper/d1
    checked addpart $loop 1 8 8
    checked env -i /usr/bin/sudo true
    fails losetup -f /dev/mapper/d2`);
});

nodeTest(['cc'], 'the program that enters the namespace runs clean under the sanitizers', async (t) => {
  const site = await new Shell(t, { asRoot: true }).begin();
  const checked = site.file('enter');
  const folder = locateFolder(site.dir);
  const flags = ['-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
  await succeed(run('cc', [...flags, '-o', checked, join(NATIVE, 'enter.c')]));
  const { args, placeholders } = planNamespace(folder);
  const enter = (...last) => {
    const { socket } = startServer({ folder, placeholders });
    const env = { ASAN_OPTIONS: 'detect_leaks=0:exitcode=99' };
    const result = spawnSync(checked, [...args, ...last], { env, stdio: ['ignore', 'pipe', 'pipe', socket] });
    closeSync(socket);
    return result;
  };
  t.regex(String(enter('run', '/bin/ls', 'ls', '/dev/mapper').stdout), /^d3$/m);
  const { status, stderr } = enter('bind', `/${'x'.repeat(5000)}`, '/dev', 'run', '/bin/ls', 'ls');
  t.not(status, 99);
  t.regex(String(stderr), /^dmstack: /);
});

nodeTest(['mke2fs', 'fusermount3'], 'a mounted file takes e2fsck and tune2fs, and outlives a restart', async (t) => {
  const site = await new Shell(t, { asRoot: true }).begin();
  const file = (await site.output('mount', 'd0', site.file('point'))).trim();
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  await succeed(run('mkfs.ext4', ['-q', file]));
  await site.restart(undefined, 'SIGKILL');
  await succeed(run('tune2fs', ['-L', 'kept', file]));
  await succeed(run('e2fsck', ['-fy', file]));
  await t.throwsAsync(site.client.remove('d0'), { code: 'EBUSY' });
  writeFileSync(file, Buffer.alloc(MiB, 1), { flag: 'r+' });
  await site.output('umount', site.file('point'));
  await site.client.remove('d0');
  t.true(readFileSync(site.images[0]).subarray(0, MiB).equals(Buffer.alloc(MiB, 1)));
});

nodeTest(
  ['fusermount3', 'tar'],
  'backups of a mounted file hold its data, and its server ends after its users',
  async (t) => {
    const site = await new Life(t).start();
    const data = Buffer.alloc(4096, 'data');
    await site.create({ small: `0 2048 linear ${site.image('small.img', MiB)} 0` });
    const file = (await site.output('mount', 'small', site.file('point'))).trim();
    t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
    const before = statSync(file).mtimeMs;
    await site.put('small', 0, data);
    await eventually(() => statSync(file).mtimeMs > before);
    await succeed(run('tar', ['-c', '--sparse', '-f', 'backup.tar', 'point/small'], { cwd: site.dir }));
    t.true(readFileSync(site.file('backup.tar')).includes(data));

    const pidFile = readdirSync(site.dir).find((name) => name.startsWith('mount-'));
    const server = parseInt(readFileSync(site.file(pidFile), 'utf8'));
    const user = await open(file, 'r+');
    process.kill(server, 'SIGTERM');
    await user.write(data, 0, data.length, 8192);
    await user.sync();
    await user.close();
    await eventually(() => hasEnded(server));
    t.true(await site.holds('small', 8192, data));
  },
);

nodeTest(['fusermount3'], 'umount frees the device, though another namespace has a copy of the mount', async (t) => {
  const site = await new Shell(t, { asRoot: true }).begin();
  await site.output('mount', 'd0', site.file('point'));
  t.teardown(() => run('fusermount3', ['-uz', site.file('point')]));
  const program = [MAIN, 'exec', 'sh', '-c', 'echo started; read -r _'];
  const shell = start(process.execPath, program, { ...site.options, keepsInput: true });
  t.teardown(() => shell.kill('SIGTERM'));
  await eventually(() => shell.stdout || !shell.running);
  await site.output('umount', site.file('point'));
  await t.notThrowsAsync(site.client.remove('d0'));
});
