// The state folder on a file system that is really full.
import { nodeTest } from '../../support/shell.js';
import { Life } from '../../support/life.js';
import { MAIN, MiB, run, succeed } from '../../support/system.js';

nodeTest(['unshare', 'qemu-io'], 'an array records a failed member in a full folder, and writes go on', async (t) => {
  const site = new Life(t);
  for (const name of ['a', 'b']) site.image(name, MiB);
  const script = `
    dmstack() { "${process.execPath}" "${MAIN}" --dir state "$@"; }
    write() { qemu-io -f raw -c "write -P $1 0 4k" -c flush 'nbd+unix:///r?socket=state/nbd.sock'; }
    fill() { cat /dev/zero >> state/filler || true; }
    mkdir state
    mount -t tmpfs -o size=1m,mode=700 none state
    dmstack daemon --detach
    trap 'dmstack stop' EXIT
    dmstack dmsetup create --concise "b,,,,0 2048 dust $PWD/b 0 512;r,,,,0 2048 raid raid1 2 0 nosync 2 - $PWD/a - /dev/mapper/b"
    dmstack dmsetup message b 0 addbadblock 0 200
    dmstack dmsetup message b 0 enable
    fill
    write 1
    fill
    write 2
    grep -c '"isStale":true' state/facts/ranges.json`;
  const stdout = await succeed(run('unshare', ['-Urm', 'sh', '-ec', script], { cwd: site.dir }));
  t.is(stdout.match(/^wrote 4096/gm).length, 2);
});
