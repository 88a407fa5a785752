// Files and command lines as people and programs bring them from Linux.
import test from 'ava';
import { chmodSync, chownSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { Life } from '../../support/life.js';
import { USER } from '../../support/shell.js';
import { defaults } from '../../support/site.js';
import { hostFiles } from '../../../dist/control/system/site/files.js';
import { dmstack, MiB, run } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

function withOneDisk(t, multipathConf) {
  const site = new Life(t);
  site.image('disk', MiB);
  return site.configure('[path.sdb]\nuri = disk\nwwid = lun0\n', multipathConf);
}

test.serial('the daemon starts with what Linux starts with, and does with each bad line what Linux does', async (t) => {
  const mistakes = [
    'devices {\n device {\n  vendor "FILE"\n  no_path_retry queue\n }\n}\n',
    'defaults\n{\n polling_interval 10\n replace_wwid_whitespace yes\n}\n',
    'multipaths {\n multipath {\n  wwid lun0\n  alias one\n }\n',
  ];
  const site = withOneDisk(t, mistakes.join(''));
  mkdirSync(site.file('multipath/conf.d/folder.conf'), { recursive: true });
  await site.start();
  t.notRegex((await site.client.table('one'))[0].parameters, /queue_if_no_path/);
  t.regex(await site.client.multipathd('show config'), /polling_interval 10/);
  t.regex(
    site.daemon.stderr,
    /conf:2:2: this device has no product \(as on Linux: drops the whole entry\); add product/,
  );
  t.regex(site.daemon.stderr, /conf:10:2: "replace_wwid_whitespace" is not a keyword/);

  site.configure(undefined, `# Moved down.\n${mistakes.join('').replace('one', 'two')}`);
  t.is(await site.output('multipathd', 'reconfigure'), 'ok\n');
  site.configure(undefined, mistakes.join('').replace('alias one', 'alais three'));
  t.like(await site.run(['multipathd', 'reconfigure']), { status: 1, stdout: 'fail\n' });
  t.deepEqual(await site.names(), ['two']);

  await site.daemon.kill();
  site.configure(undefined, 'blacklist {\n devnode "sd["\n}\n');
  await t.throwsAsync(site.start(), { message: /refuses the whole file/ });
});

// Root may write any file.
const userTest = (USER.uid ?? process.getuid()) === 0 ? test.skip : test.serial;

userTest('a bindings file that cannot be written is read, and gives way to ours', async (t) => {
  const site = withOneDisk(t);
  const theirs = site.file('theirs/bindings');
  mkdirSync(site.file('theirs'));
  writeFileSync(theirs, 'mpathq lun0\n');
  chmodSync(site.file('theirs'), 0o555);
  t.teardown(() => chmodSync(site.file('theirs'), 0o755));
  site.configure(undefined, defaults('user_friendly_names yes', `bindings_file ${theirs}`));
  if (USER.uid) for (const name of ['', 'disk']) chownSync(site.file(name), USER.uid, USER.gid);
  await site.start(USER);
  t.deepEqual(await site.names(), ['mpathq']);
  t.regex(site.daemon.stderr, /cannot write the bindings_file .*theirs\/bindings, so .* is used/);
  t.true(await hostFiles.mayWrite(site.file('new/folder/bindings')));
  const shown = await site.client.multipathd('show config local');
  for (const name of ['bindings', 'wwids']) t.true(shown.includes(`${name}_file "${site.file(name)}"`), name);
});

test('an NVMe model may be longer than a SCSI product', async (t) => {
  const site = new Life(t);
  for (const [vendor, length, warns] of [
    ['NVME', 25, false],
    ['NVM.', 40, false],
    ['NVME', 41, true],
    ['ACME', 17, true],
  ]) {
    site.configure(undefined, `devices {\n device {\n  vendor "${vendor}"\n  product "${'m'.repeat(length)}"\n }\n}\n`);
    const { stdout, stderr } = await dmstack(['conf', 'check', site.file('multipath.conf')]);
    t.is(/never matches/.test(stdout + stderr), warns, `${vendor} ${length}`);
  }
});

const SCRIPTS = [
  ['info', '--noheading', '-co', 'open', 'b'],
  ['info', '--col', '--noh', '--sep', ' ', '-o', 'name,blkdevname,attr,major,minor,open,segments,events', ''],
  ['info', '-c', '-j', '253', '-m', '0', '-o', 'uuid,name', '--noheadings', '--nameprefixes', '--separator', ' '],
  ['info', '-c', '-o', 'name,vg_name,lv_name,lv_layer,subsystem', '--sort', '-name'],
  ['splitname', '--nameprefixes', '--noheadings', '--rows', 'vg-a--b-tpool', 'LVM'],
  ['splitname', 'plain'],
  ['status', 'absent'],
  ['status', '/dev/mapper/absent'],
  ['remove', '/dev/dm-7'],
  ['status', '--targ', 'zero'],
  ['ls', '--target', 'zero', '--exec', 'echo found'],
  ...[
    'name=~^vg || open>0',
    'suspended=Suspended',
    'name=none',
    '!(minor=0) , minor<2',
    'name!="b"#uuid=~"LVM-(a|b)"',
    'name=~(^b$)',
  ].map((selection) => ['info', '-c', '-S', selection]),
  ['info', '-c', '-o', 'name,selected', '--select', 'minor>=1'],
  ...['table', 'status', 'deps'].map((command) => [command, '-S', 'name=b']),
  ['remove', '-S', 'name=none'],
  ['table', '--tab'],
  ['info', '--bogus'],
  ['info', '-x'],
];

testWith(['dmsetup'], 'dmsetup answers the command lines of scripts as the real one does', async (t) => {
  const site = await new Life(t).start();
  await site.client.create('vg-a--b-tpool', '0 8 zero', { uuid: 'LVM-abc' });
  await site.create({ b: '0 8 error', c: '0 8 zero' });
  await site.client.suspend('b');
  const answerOf = ({ stdout, stderr, status }) => ({ stdout, stderr, status });
  for (const args of SCRIPTS) {
    const [ours, real] = await Promise.all([site.run(['dmsetup', ...args]), site.run(['exec', 'dmsetup', ...args])]);
    t.deepEqual(answerOf(ours), answerOf(real), args.join(' '));
  }
  await site.output('dmsetup', 'remove', '-S', 'name=~"^[bc]$"');
  t.deepEqual(await site.names(), ['vg-a--b-tpool']);
  for (const [args, reason] of [
    [['info', '-c', '-S', 'minor=x'], /^Failed to parse numeric value for selection field minor/],
    [['remove', '-S', 'name=a b'], /Selection syntax error at 'b'/],
    [['ls', '-S', 'name=b'], /^--select is not supported with ls/],
    [['info', '-c', '--interval', '1'], /^--interval is not supported/],
  ])
    t.regex((await site.run(['dmsetup', ...args])).stderr, reason);
});

const hostHasLoop0 = existsSync('/sys/dev/block/7:0/size') && Number(readFileSync('/sys/dev/block/7:0/size')) > 0;

testWith(['dmsetup', 'cc'], 'under exec, the number of a device of the host is never taken for ours', async (t) => {
  const site = await new Life(t).start();
  await site.create({ ours: `0 8 linear ${site.image('image', MiB)} 0` });
  // Stands in for the host, below our library: it makes a file look like the block device 7:0.
  const source = `#define _GNU_SOURCE
    #include <fcntl.h>
    #include <stdlib.h>
    #include <string.h>
    #include <sys/stat.h>
    #include <sys/sysmacros.h>
    int stat(const char *path, struct stat *status) {
      if (strcmp(path, "host-disk")) return fstatat(AT_FDCWD, path, status, 0);
      return *status = (struct stat){.st_mode = S_IFBLK, .st_rdev = makedev(7, 0)}, 0;
    }
    __attribute__((constructor)) static void look(void) { struct stat status; if (getenv("LOOK")) stat("host-disk", &status); }`;
  await run('cc', ['-shared', '-fPIC', '-xc', '-o', site.file('host.so'), '-'], { input: source });
  const create = (name, more) =>
    site.run(['exec', 'dmsetup', 'create', name, '--table', '0 8 linear 7:0 0'], {
      env: { ...process.env, LD_PRELOAD: site.file('host.so'), ...more },
    });
  t.regex(
    (await create('theirs', { LOOK: '1' })).stderr,
    /7:0 is a device of this host, and also our .*image; write the name/,
  );
  t.is((await create('second', {})).status, Number(hostHasLoop0));
  t.is((await site.run(['exec', 'dmsetup', 'reload', 'ours', '--table', '0 4 linear 7:0 0'])).status, 0);
});
