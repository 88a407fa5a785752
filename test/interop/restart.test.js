// "dmstack restart" under real clients.
import { open } from 'node:fs/promises';
import { Ledger, reservingHost, startLoad, untilState } from '../support/handover.js';
import { Installation } from '../support/installation.js';
import { A, Life, volumeOn } from '../support/life.js';
import { nodeTest, Shell } from '../support/shell.js';
import { defaults, pathSections } from '../support/site.js';
import { eventually, MiB, run, start, succeed } from '../support/system.js';
import { testWith } from '../support/test-with.js';
import { startTgt } from '../support/tgt.js';

const FIO =
  '--name=job --rw=randwrite --bssplit=4k/70:64k/30 --size=2M --fsync=64 --verify=crc32c --verify_fatal=1 --verify_state_save=0';

/** Runs fio again and again until `work` is done, so that all of that lies within its runs or next to them. */
async function underFio(site, options, work) {
  let isDone = false;
  const load = (async () => {
    while (!isDone) await succeed(run('fio', `${FIO} --rate=2M ${options}`.split(' '), { cwd: site.dir }));
  })();
  await Promise.all([load, work().finally(() => (isDone = true))]);
}

async function volumeOverTwoPaths(t) {
  const site = new Installation(t);
  const image = site.image('disk.img', 256 * MiB);
  for (const path of ['sda', 'sdb']) await site.serve(path, image);
  const conf = defaults('path_grouping_policy multibus', 'no_path_retry queue');
  return site.configure(pathSections(['sda', 'sdb']) + volumeOn('lun0'), conf).start();
}

const untilOpen = (site, count) => eventually(async () => (await site.client.info('data')).openCount >= count);

testWith(
  ['fio', 'nbdkit'],
  'fio verifies a volume over two paths through restarts, and a kill in one loses nothing',
  async (t) => {
    const site = await volumeOverTwoPaths(t);
    const nbd = `--ioengine=nbd --iodepth=16 --uri=${site.uri('data')}`;
    await underFio(site, nbd, async () => {
      for (let round = 0; round < 2; round++) await untilOpen(site, 1).then(() => site.output('restart'));
    });
    await succeed(run('fio', `${FIO} ${nbd} --randseed=1 --fsync=0 --do_verify=0`.split(' ')));
    const victim = start('fio', `${FIO} ${nbd} --thread --offset=16M --time_based --runtime=600`.split(' '));
    t.teardown(() => victim.kill());
    // Once it has lost its connection, it may complain without end.
    victim.child.stderr.removeAllListeners('data').resume();
    await untilOpen(site, 1);
    t.is((await site.restartAround(() => site.daemon.kill())).status, 1);
    await victim.kill();
    await site.start();
    await succeed(run('fio', `${FIO} ${nbd} --randseed=1 --fsync=0 --verify_only`.split(' ')));
    t.is((await site.daemon.kill('SIGTERM')).status, 0);
    await site.output('vdo', 'check', site.file('disk.img'));
  },
);

nodeTest(
  ['fio', 'nbdkit', 'fusermount3'],
  'fio verifies a mount through a restart, and through a kill in another',
  async (t) => {
    const site = await volumeOverTwoPaths(t);
    await site.output('mount', 'data', site.file('mnt'));
    t.teardown(() => site.run(['umount', site.file('mnt')]));
    const file = await open(site.file('mnt/data'), 'r+');
    t.teardown(() => file.close());
    await file.write(A, 0, MiB, 32 * MiB);
    await underFio(site, '--filename=mnt/data', async () => {
      await site.output('restart');
      await site.restartAround(() => site.daemon.kill());
      await site.start();
    });
    await file.sync().then(() => file.close());
    await site.output('umount', site.file('mnt'));
    t.true(await site.holds('data', 32 * MiB, A));
  },
);

nodeTest(['fio', 'lvm', 'cryptsetup'], 'LVM and cryptsetup work on through restarts, under fio', async (t) => {
  const site = await new Shell(t).begin();
  const restarts = (async () => {
    await eventually(async () => (await site.names()).includes('vg-begin'), 300_000);
    for (let round = 0; round < 2; round++) await site.output('restart');
    await site.client.create('enough', '0 8 zero');
  })();
  const script = site.script(`
    vgcreate vg /dev/mapper/d0 /dev/mapper/d1
    lvcreate -y --type raid1 -m 1 -n mirrored -L 32M vg
    lvcreate -y -T -L 32M vg/pool -V 64M -n thin
    cryptsetup open --type plain -c aes-xts-plain64 -s 512 --key-file A /dev/vg/mirrored secret
    lvcreate -y -n begin -L 4M vg
    again() { until dmsetup info enough &> /dev/null; do "$@"; done; }
    again fio ${FIO} --rate=2M --filename=/dev/mapper/secret > /dev/null &
    encrypted=$!
    again fio ${FIO} --rate=2M --filename=/dev/vg/thin > /dev/null &
    snapshot() { lvcreate -s -kn -n copy vg/thin; lvremove -y vg/copy; }
    again snapshot
    wait $encrypted
    wait $!`);
  await Promise.all([script, restarts]);
});

testWith(['tgtd'], 'the reservation is held through a restart, and the standby stays one', async (t) => {
  const holder = new Installation(t);
  const standby = new Life(t);
  const tgt = await startTgt(holder, [[holder.image('lun.img', 128 * MiB), 512]]);
  const configure = reservingHost([tgt.uri(0, 1), tgt.uri(1, 1)]);
  await untilState(await configure(holder, 0).start(), 'running');
  await untilState(await configure(standby, 1).start(), 'standby');
  const ledger = new Ledger();
  const load = await startLoad(ledger, holder);
  const reservation = () => standby.output('mpathpersist', '-i', '-r', '/dev/mapper/mpatha');
  await succeed(holder.restartAround(async () => t.regex(await reservation(), /Key = 0xa\b/)));
  const { flushes } = ledger;
  await eventually(() => ledger.flushes > flushes + 20);
  t.deepEqual(await load.stop(), []);
  t.is((await standby.item('data')).state, 'standby');
  await holder.daemon.kill('SIGTERM');
  await untilState(standby, 'running');
  await ledger.verify(await standby.open('data'));
});
