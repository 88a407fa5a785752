// Persistent reservations on tgt, and storage that cannot fence.
import { createHash } from 'node:crypto';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { defaultInitiator } from '../../dist/core/protocols/iscsi/uri.js';
import { handBackAndForth, Ledger, reservingHost, startLoad, twoHosts, untilState } from '../support/handover.js';
import { A, Life, volumeOn } from '../support/life.js';
import { eventually, MiB, sleep } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';
import { startTgt } from '../support/tgt.js';

async function array(t) {
  const site = new Life(t);
  const image = site.image('lun.img', 128 * MiB);
  const tgt = await startTgt(site, [[image, 512]]);
  const digest = () => createHash('sha1').update(readFileSync(image)).digest('hex');
  return { site, image, tgt, digest, configure: reservingHost([tgt.uri(0, 1), tgt.uri(1, 1)]) };
}

const persist = (host, line) => host.run(['mpathpersist', ...line.split(' '), '/dev/mapper/mpatha']);
const keysOn = async (host) => (await persist(host, '-i -k')).stdout.match(/(?<= {4})0x\w+/g) ?? [];

testWith(['tgtd'], 'two daemons hand a volume back and forth on tgt', async (t) => {
  const { site, image, digest, configure } = await array(t);
  const hosts = await twoHosts(t, configure);
  t.is((await hosts[1].item('data')).cause, 'the host with the key 0xa holds it');
  await handBackAndForth(t, hosts, digest);
  await site.output('vdo', 'check', image);
});

testWith(['tgtd'], 'a holder that sleeps through the whole tenure of another still writes nothing', async (t) => {
  const { configure } = await array(t);
  const [a, b] = await twoHosts(t, configure);
  const ledger = new Ledger();
  const load = await startLoad(ledger, a);
  process.kill(a.daemon.pid, 'SIGSTOP');
  await b.output('takeover', 'data');
  await b.put('data', MiB, A);
  await b.daemon.kill('SIGTERM');
  t.regex(
    (
      await configure(b, 1, '')
        .start()
        .then(() => persist(b, '-i -r'))
    ).stdout,
    /Key = 0x646d7374/,
  );
  // The disk is vacant, so it takes it again, but only after it has dropped all that it had in hand.
  process.kill(a.daemon.pid, 'SIGCONT');
  t.is((await load.ended).length, 4);
  await eventually(() => /data: fenced[^]*data: opened/.test(a.daemon.stderr));
  await ledger.verify(await a.open('data'));
  t.true(await a.holds('data', MiB, A));
  await a.daemon.kill('SIGTERM');
  t.regex((await persist(b, '-i -r')).stdout, /there is NO reservation held/);
});

testWith(['tgtd'], 'a holder keeps its volume while its paths come and go', async (t) => {
  const [a, b] = await twoHosts(t, (await array(t)).configure);
  const ledger = new Ledger();
  const load = await startLoad(ledger, a);
  for (const paths of [['sda'], ['sdb'], ['sda', 'sdb']]) {
    for (const path of paths) await a.output('fault', path, 'drop');
    await sleep(1200);
    for (const path of paths) await a.output('fault', path, 'clear');
    await a.untilWell();
  }
  t.deepEqual(await load.stop(), []);
  t.is((await b.item('data')).state, 'standby');
  t.regex((await persist(a, '-o -C -K 0xa')).stderr, /a volume holds mpatha/);
  await a.daemon.kill('SIGTERM');
  await untilState(b, 'running');
  t.deepEqual(await keysOn(b), ['0xb', '0xb']);
});

testWith(['tgtd'], "a second host with the holder's key is refused", async (t) => {
  const { configure } = await array(t);
  const a = await configure(new Life(t), 0).start();
  await untilState(a, 'running');
  const b = await configure(new Life(t), 0).start();
  await untilState(b, 'refused');
  await t.throwsAsync(b.put('mpatha', 0, A), { code: 'EPERM' });
  t.regex((await b.run(['takeover', 'data'])).stderr, /give each host its own reservation_key/);
  await a.put('data', 0, A);
  await a.daemon.kill('SIGTERM');
  await untilState(b, 'running');
  t.true(await b.holds('data', 0, A));
});

testWith(['tgtd'], "a copy of the holder's folder is a standby", async (t) => {
  const { configure } = await array(t);
  const a = await configure(new Life(t), 0).start();
  const b = new Life(t);
  await a.put('data', 0, A);
  cpSync(a.file('.'), b.file('.'), { recursive: true, filter: (file) => !/\.(sock|dgram)$/.test(file) });
  await configure(b, 1).start();
  await untilState(b, 'standby');
  await a.put('data', MiB, A);
  t.like(await a.item('data'), { state: 'running' });
});

testWith(['tgtd'], 'mpathpersist registers every path, and a key that was preempted stays out', async (t) => {
  const { configure, tgt } = await array(t);
  const [a, b] = await Promise.all([0, 1].map((i) => configure(new Life(t), i, '').start()));
  const status = (host) => host.client.multipathd('getprstatus map mpatha');
  const exits = async (host, line, code = 0) => t.like(await persist(host, line), { status: code }, line);
  t.is((await persist(a, '-i -k')).stdout, '  PR generation=0x0, \t0 registered reservation key.\n');
  t.is(await a.client.multipathd('getprkey map mpatha'), '0xa\n');
  await exits(a, '--out --register --param-sark=0xb', 1);
  await exits(a, '--out --reserve --param-rk=a --prout-type=5', 11);
  await exits(a, '--out --register --param-sark=0xa');
  await exits(a, '--out --reserve --param-rk=a --prout-type=5');
  t.deepEqual([await keysOn(b), await status(a), await status(b)], [['0xa', '0xa'], 'set\n', 'unset\n']);
  t.regex(
    (await persist(b, '-i -r')).stdout,
    /Key = 0xa\n {2}scope = LU_SCOPE, type = Write Exclusive, registrants only\n$/,
  );
  t.regex((await persist(b, '-i -c')).stdout, /Write Exclusive, registrants only: 1/);
  await exits(b, '-i -s', 5);
  await exits(b, '-i -k -H', 1);
  await a.put('mpatha', 0, A);
  await t.throwsAsync(b.put('mpatha', 0, A), { code: 'EPERM' });

  await a.output('fault', 'sda', 'drop');
  await exits(b, '-o -I -S b');
  await exits(b, '-o -P -K b -S a -T 5');
  await a.output('fault', 'sda', 'clear');
  await eventually(async () => (await status(a)) === 'unset\n');
  await a.client.multipathd('setprstatus map mpatha');
  t.deepEqual([await keysOn(a), await status(a)], [['0xb', '0xb'], 'unset\n']);
  await t.throwsAsync(a.put('mpatha', 0, A), { code: 'EPERM' });

  // The session that reserved is gone by the time of the release.
  await b.restart();
  await exits(b, '-o -L -K b -T 5');
  t.regex((await persist(b, '-i -r')).stdout, /NO reservation/);
  await exits(b, '-o -G -K b');
  t.deepEqual(await keysOn(a), []);

  a.configure(`[path.sda]\nuri = ${tgt.uri(0, 1)}\n`, 'defaults {\nuser_friendly_names yes\nreservation_key file\n}\n');
  await a.restart();
  t.is(await a.client.multipathd('getprkey map mpatha'), 'none\n');
  await exits(a, '-o -G -S 123');
  await a.restart();
  t.is(await status(a), 'set\n');
  await a.client.multipathd('setprkey map mpatha key 0x45:aptpl');
  t.regex(readFileSync(a.file('prkeys'), 'utf8'), /^0X0000000000000045 3\w+\n$/m);
  t.is(await a.client.multipathd('getprkey map mpatha'), '0x45:aptpl\n');
  await a.client.multipathd('unsetprkey map mpatha');
  t.is(await a.client.multipathd('getprkey map mpatha'), 'none\n');
});

test.serial('storage that cannot fence is taken over only if the user says that the holder is off', async (t) => {
  const site = new Life(t);
  await site.configure(volumeOn(site.image('disk.img', 64 * MiB))).start();
  const { status, stderr } = await site.run(['takeover', 'data']);
  t.is(status, 1);
  t.regex(stderr, /cannot fence: its device is neither an RBD image nor a map.*--holder-is-off/);
  await site.output('takeover', '--holder-is-off', 'data');
  t.true((await site.client.stackStatus()).well);
  t.regex((await site.run(['takeover', 'other'])).stderr, /stack.ini has no volume "other"/);
});

testWith(
  ['tgtd'],
  'a volume is handed over when it is removed, and one that passes its map by is warned of',
  async (t) => {
    const { configure, tgt } = await array(t);
    const [a, b] = await twoHosts(t, configure);
    await a.put('data', 0, A);
    await a.output('dmsetup', 'remove', 'data');
    await untilState(b, 'running');
    await a.output('takeover', 'data');
    await untilState(b, 'standby');
    t.true(await a.holds('data', 0, A));
    await b.configure('').client.multipathd('reconfigure');
    await eventually(async () => (await b.names()).length === 0);
    await a.configure('').client.multipathd('reconfigure');
    await eventually(async () => (await a.names()).length === 0);
    await t.throwsAsync(b.configure(volumeOn(tgt.uri(0, 1))).client.multipathd('reconfigure'), { message: /reserved/ });
    await eventually(() => /data: only its lease keeps a second host out: its device is neither/.test(b.daemon.stderr));
  },
);

test.serial('without librbd, the package is named', async (t) => {
  const site = new Life(t);
  writeFileSync(site.file('librbd.so.1'), 'hides the real one');
  await site.start({ env: { ...process.env, LD_LIBRARY_PATH: site.dir } });
  await t.throwsAsync(site.create({ d: `0 8 linear rbd://pool/image?conf=${site.file('none')} 0` }), {
    message: /librbd.so.1 is not installed; install the package librbd1/,
  });
});

testWith(['tgtd'], 'a key for one map works on an array whose access list has only the plain name', async (t) => {
  const { tgt } = await array(t);
  const site = new Life(t);
  await tgt.admin('-m target -o unbind -t 1 -I ALL');
  await tgt.admin(`-m target -o bind -t 1 -Q ${defaultInitiator()}`);
  const wwid = '360000000000000000e00000000010001';
  const paths = [0, 1].map((i) => `[path.sd${'ab'[i]}]\nuri = ${tgt.uri(i, 1)}\n`).join('');
  const conf = `multipaths {\nmultipath {\nwwid ${wwid}\nalias mpatha\nreservation_key 0xc\n}\n}\n`;
  await site.configure(paths + volumeOn('mpatha'), conf).start();
  await site.untilWell();
  await site.put('data', 0, A);
  t.regex((await persist(site, '-i -r')).stdout, /Key = 0xc/);
  await site.restart(undefined, 'SIGKILL');
  await site.untilWell();
  t.true(await site.holds('data', 0, A));
});
