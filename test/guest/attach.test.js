// Our devices as the block devices of a real kernel.
import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { GUEST_TOOLS, runInGuest } from '../support/guest.js';
import { Life } from '../support/life.js';
import { eventually, MiB, run, start, succeed, tempFolder } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** One archive, since a shared folder is slow with many files. */
function packProduct(archive) {
  const { packages } = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'));
  const needed = Object.keys(packages).filter((name) => name && !packages[name].dev && existsSync(join(ROOT, name)));
  const node = ['-C', dirname(process.execPath), basename(process.execPath)];
  const unneeded = ['*.map', '*.ts', '*.o', '*.a', '*.c', '*.h'].map((pattern) => `--exclude=${pattern}`);
  return succeed(run('tar', ['-chf', archive, ...unneeded, '-C', ROOT, 'package.json', 'dist', ...needed, ...node]));
}

/** With its loader and its libraries. The guest reads only the pages that it needs, where Debian's package would fill its memory. */
async function copyFio(folder) {
  const listed = await succeed(run('sh', ['-c', 'command -v fio && ldd "$(command -v fio)"']));
  mkdirSync(folder);
  for (const file of listed.match(/\/\S+/g)) copyFileSync(file, join(folder, basename(file)));
}

testWith([...GUEST_TOOLS, 'fio'], 'ext4 on ublk rides through a restart, and a kill loses no write', async (t) => {
  const share = tempFolder(t);
  await packProduct(join(share, 'dmstack.tar'));
  await copyFio(join(share, 'fio'));
  t.deepEqual((await runInGuest(t, 'attach.sh', share)).trim().split('\n'), [
    'node: /dev/ublkb0',
    'an unflushed write outlives the daemon: yes',
    'an unflushed write outlives the server: yes',
    'an unflushed write outlives both: yes',
    'a discard unmaps: yes',
    'fio writes: yes',
    'new code takes over under it: yes',
    'fio writes on: yes',
    'fio has met no error: yes',
    'fio finds all that it wrote: yes',
    'ext4 rides through a restart: yes',
    'the page cache holds a write: yes',
    'a server that is told to end saves it: yes',
    'and goes on serving: yes',
    'it takes no other writer: yes',
    'a mounted device stays: yes',
    'it ends after the unmount: yes',
    'the file system is whole: yes',
    'the node is gone: yes',
    'node: /dev/loop0',
    'the files are there: yes',
    'ext4 on it rides through a kill: yes',
    'the loop device discards: yes',
    'nothing stays open: yes',
    'sector size: 4096',
    "a volume's disk rides through a kill: yes",
    'its snapshot has what was unflushed: yes',
  ]);
});

testWith([...GUEST_TOOLS, 'qemu-storage-daemon'], 'the recipe for vhost-user-blk outlives a restart', async (t) => {
  const site = new Life(t);
  const share = tempFolder(t);
  site.image('disk.img', 128 * MiB);
  await site.configure('[volume.data]\ndevice = disk.img\nsize = 64M\n').start();
  const manual = readFileSync(join(ROOT, 'docs/attach.md'), 'utf8');
  const [recipe] = /^qemu-storage-daemon (.*\\\n)*.*/m.exec(manual);
  const devices = /^ +(-chardev socket.*) \\\n +(-device vhost-user-blk.*)/m.exec(manual).slice(1).join(' ');
  const socket = site.file('vhost.sock');
  const env = { ...process.env, SOCKET: new URL(site.uri('data')).searchParams.get('socket') };
  const bridge = start('sh', ['-c', `exec ${recipe}`], { cwd: site.dir, env });
  t.teardown(() => bridge.kill());
  await eventually(() => existsSync(socket));
  const guest = runInGuest(t, 'vhost-user.sh', share, devices.replace('vhost.sock', socket).split(' '));
  await Promise.race([guest, eventually(() => existsSync(join(share, 'written')), 200_000)]);
  await site.restart();
  writeFileSync(join(share, 'restarted'), '');
  t.is(await guest, 'write cache: write back\ndiscards\nfrom the guest\nwhole\n');
});
