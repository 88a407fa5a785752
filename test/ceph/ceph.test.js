// rbd:// on a real cluster. The tests share it, since it takes long to start.
import { createHash } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { systemClock } from '../../dist/core/runtime/environment.js';
import { endpointFor } from '../../dist/core/transports/index.js';
import { CEPH_TOOLS, startCeph } from '../support/ceph.js';
import { handBackAndForth, Ledger, startLoad, twoHosts, untilState } from '../support/handover.js';
import { Installation } from '../support/installation.js';
import { A, B, Life, volumeOn } from '../support/life.js';
import { blocksOf, paste } from '../support/manual.js';
import { readBytes } from '../support/site.js';
import { eventually, MiB, sleep, succeed } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

const OPTIONS = { clock: systemClock, timeoutMs: () => 60_000, onLost() {} };
const teardowns = [];
let starting;
const cluster = () => (starting ??= startCeph({ teardown: (step) => teardowns.unshift(step) }));

test.after.always(async () => {
  for (const step of teardowns) await step();
});

testWith(CEPH_TOOLS, 'an image is read, written, zeroed, mapped and grown, as the rbd tool sees it', async (t) => {
  const { rbd, uri } = await cluster();
  const site = await new Life(t).start();
  await rbd('namespace create pool/space');
  await rbd('create --size 16M pool/space/disk');
  await site.create({ d: `0 32768 linear ${uri('space/disk')} 0` });
  const device = await site.open('d');
  const expected = Buffer.alloc(16 * MiB);
  for (const [offset, bytes] of [
    [512, A],
    [3.5 * MiB, B],
    [12 * MiB, A],
  ]) {
    await device.write(offset, bytes);
    bytes.copy(expected, offset);
  }
  for (const [offset, length, mayUnmap] of [
    [1024, 512, true],
    [4 * MiB - 512, 1024, false],
  ]) {
    await device.writeZeroes(offset, length, mayUnmap);
    expected.fill(0, offset, offset + length);
  }
  await device.discard(12 * MiB, 4 * MiB);
  expected.fill(0, 12 * MiB);
  await device.flush();
  await rbd(`export --no-progress pool/space/disk ${site.file('copy')}`);
  t.true(readFileSync(site.file('copy')).equals(expected));
  let position = 0;
  const extents = await device.extents(0, 16 * MiB);
  for (const { length, hole } of extents) {
    position += length;
    if (hole) t.false(expected.subarray(position - length, position).some(Boolean));
  }
  t.like(extents.at(-1), { hole: true, length: 11.5 * MiB });

  await rbd('snap create pool/space/disk@before');
  await rbd('resize --no-progress --size 32M pool/space/disk');
  await eventually(() =>
    site.create({ e: `0 32768 linear ${uri('space/disk')} 32768` }).then(
      () => true,
      () => false,
    ),
  );
  await site.put('d', 0, B);
  await site.client.create('old', `0 32768 linear ${uri('space/disk@before')} 0`, { readOnly: true });
  await site.restart();
  t.true(await site.holds('old', 0, expected));
  t.true(await site.holds('d', 0, B));
});

testWith(CEPH_TOOLS, 'what is wrong with an rbd URI is named, and no connect holds the daemon up', async (t) => {
  const { uri, conf } = await cluster();
  const site = await new Life(t).start();
  const refusal = (text) => site.create({ d: `0 8 linear ${text} 0` }).catch(({ message }) => message);
  t.regex(await refusal(uri('none')), /there is no image "none"/);
  t.regex(await refusal(`rbd://nopool/x?conf=${conf}`), /there is no pool "nopool"/);
  t.regex(await refusal('rbd://pool/x?conf=missing.conf'), /cannot read .*missing.conf: No such file/);
  t.regex(await refusal('rbd://pool'), /write rbd:\/\/POOL/);
  t.regex(await refusal(uri('x', '&key=1')), /"key" is not supported; use conf, id/);
  t.regex(await refusal(uri('x', '&id=nobody')), /keyring and the caps of client.nobody/);
  t.notRegex(await refusal(`rbd://me:secret@pool/x?conf=${conf}`), /secret/);

  // A port of the cluster's own range that nothing listens on.
  const silent = readFileSync(conf, 'utf8').replace(/(?<=mon_host.*:)\d+/, (port) => Number(port) + 49);
  writeFileSync(site.file('silent.conf'), silent);
  let answer;
  const waiting = refusal(`rbd://pool/x?conf=${site.file('silent.conf')}`).then((text) => (answer = text));
  await sleep(500);
  t.regex(await site.output('status'), /well/);
  t.is(answer, undefined);
  t.regex(await waiting, /no monitor of the cluster answers|the cluster does not answer/);
});

testWith(CEPH_TOOLS, 'a removed snapshot fails to read, and its namesake is another disk', async (t) => {
  const { rbd, uri } = await cluster();
  const site = await new Life(t).start();
  await rbd('create --size 16M pool/rotated');
  const connect = () => endpointFor(uri('rotated@night'), '/').connect(OPTIONS);
  await site.create({ head: `0 32768 linear ${uri('rotated')} 0` });
  await site.put('head', 0, A);
  await rbd('snap create pool/rotated@night');
  const night = await connect();
  t.teardown(() => night.close());
  t.deepEqual(await readBytes(night, 8 * MiB, 512), Buffer.alloc(512));
  await rbd('snap rm --no-progress pool/rotated@night');
  await t.throwsAsync(readBytes(night, 8 * MiB, 512), { message: /snapshot has been removed/ });
  await rbd('snap create pool/rotated@night');
  const next = await connect();
  t.teardown(() => next.close());
  t.not(next.identity.edition, night.identity.edition);
});

testWith(CEPH_TOOLS, "no feature or setting makes a read take the lock, or switches librbd's cache on", async (t) => {
  const { rbd, uri } = await cluster();
  const connect = (name) => endpointFor(uri(name), '/').connect(OPTIONS);
  await rbd('create --size 16M --image-feature layering,exclusive-lock,journaling pool/journaled');
  await rbd('create --size 16M pool/copying');
  await rbd('config image set pool/copying rbd_clone_copy_on_read true');
  await rbd('config image set pool/copying rbd_cache true');
  for (const name of ['journaled', 'copying']) {
    const [reader, writer] = await Promise.all([connect(name), connect(name)]);
    t.teardown(() => Promise.all([reader.close(), writer.close()]));
    await readBytes(reader, 0, A.length);
    await reader.extents(0, MiB);
    t.is(await reader.lock.holder(), undefined);
    await writer.lock.take();
    await writer.write(0, A);
    t.true((await readBytes(reader, 0, A.length)).equals(A));
  }
  await rbd('create --size 16M pool/cached');
  await rbd('config image set pool/cached rbd_cache true');
  await rbd('config image set pool/cached rbd_cache_policy writeback');
  await t.throwsAsync(connect('cached'), { message: /"rbd config image set pool\/cached rbd_cache false"/ });
  await rbd('config image set pool/cached rbd_cache false');
  await (await connect('cached')).close();
});

testWith(CEPH_TOOLS, 'on an image without the lock, the lease keeps a second daemon out', async (t) => {
  const { rbd, uri } = await cluster();
  await rbd('create --size 128M --image-feature layering pool/lockless');
  const [a, b] = await twoHosts(t, (host) => host.configure(volumeOn(uri('lockless'))));
  await a.put('data', 0, A);
  t.is((await b.item('data')).state, 'standby');
  t.notRegex((await a.daemon.kill('SIGTERM')).stderr, /second host/);
  await untilState(b, 'running');
  t.true(await b.holds('data', 0, A));
});

testWith(CEPH_TOOLS, 'two daemons hand a volume back and forth on Ceph', async (t) => {
  const { rbd, ceph, uri } = await cluster();
  await rbd('create --size 128M pool/shared');
  // One names the image as a path, and so stands on a map.
  const image = uri('shared', '&id=dmstack');
  const files = [volumeOn(image), `[path.sda]\nuri = ${image}\n${volumeOn('mpatha')}`];
  const hosts = await twoHosts(t, (host, i) => host.configure(files[i], 'defaults {\nuser_friendly_names yes\n}\n'));
  t.regex((await hosts[1].item('data')).cause, /^the Ceph client 127\.0\.0\.1:0\/\d+ holds it$/);
  await handBackAndForth(t, hosts, async (host) => {
    await rbd(`export --no-progress pool/shared ${host.file('copy')}`);
    const digest = createHash('sha1')
      .update(readFileSync(host.file('copy')))
      .digest('hex');
    rmSync(host.file('copy'));
    return digest;
  });
  const expiries = (await ceph('osd blocklist ls')).match(/(?<=^127\S+ )\S+/gm);
  t.is(expiries.filter((time) => Date.parse(time) > Date.now() + 300 * 86_400_000).length, 4);
  t.is(await rbd('lock ls pool/shared'), '');
  await hosts[0].output('vdo', 'check', uri('shared'));
});

for (const [what, image, files] of [
  ['an image', 'bare', (uri) => volumeOn(uri)],
  ['a map of an image', 'mapped', (uri) => `[path.sda]\nuri = ${uri}\n${volumeOn('mpatha')}`],
])
  testWith(CEPH_TOOLS, `a standby does not get ${what} while its holder restarts, unless it is told to`, async (t) => {
    const { rbd, uri } = await cluster();
    await rbd(`create --size 128M pool/${image}`);
    const ini = files(uri(image, '&id=dmstack'));
    const configure = (host) => host.configure(ini, 'defaults {\nuser_friendly_names yes\n}\n');
    const [a, b] = await twoHosts(t, configure, Installation);
    const ledger = new Ledger();
    const load = await startLoad(ledger, a);
    const { cause } = await b.item('data');
    await succeed(
      a.restartAround(async () => {
        // This makes it try at once.
        await b.client.multipathd('reconfigure');
        t.like(await b.item('data'), { state: 'standby', cause });
      }),
    );
    const { flushes } = ledger;
    await eventually(() => ledger.flushes > flushes + 20);
    t.deepEqual(await load.stop(), []);

    await a.restartAround(() => b.output('takeover', 'data'));
    await untilState(a, 'standby');
    await ledger.verify(await b.open('data'));
    await b.output('restart');
    await b.daemon.kill('SIGTERM');
    await untilState(a, 'running');
  });

testWith(
  CEPH_TOOLS,
  'no client sees an OSD that is killed or frozen, and the volume grows with its image',
  async (t) => {
    const { rbd, ceph, uri, signalOsd, startOsd } = await cluster();
    await rbd('create --size 128M --object-size 64K pool/busy');
    const [a, b] = await twoHosts(t, (host) => host.configure(volumeOn(uri('busy'))));
    const ledger = new Ledger();
    const load = await startLoad(ledger, a);
    const progress = (before = ledger.flushes) => eventually(() => ledger.flushes > before + 200, 120_000);
    const untilUp = (count) => eventually(async () => (await ceph('osd stat')).includes(` ${count} up`), 120_000);
    signalOsd(0, 'SIGKILL');
    await untilUp(2);
    await progress();
    await startOsd(0);
    await untilUp(3);
    await progress();
    signalOsd(1, 'SIGSTOP');
    await untilUp(2);
    signalOsd(1, 'SIGCONT');
    await progress();
    t.deepEqual(await load.stop(), []);
    t.is((await b.item('data')).state, 'standby');

    await rbd('resize --no-progress --size 256M pool/busy');
    await eventually(async () => {
      await a.client.multipathd('reconfigure');
      return / 65536\n$/.test(await a.output('dmsetup', 'status', 'data'));
    });
    await a.daemon.kill('SIGTERM');
    await untilState(b, 'running');
    await ledger.verify(await b.open('data'));
  },
);

testWith([...CEPH_TOOLS, 'qemu-io'], 'the commands of the page on hosts run', async (t) => {
  const { conf } = await cluster();
  const printed = await paste(t, blocksOf('docs/hosts.md'), { env: { CEPH_CONF: conf }, sites: ['one', 'two'] });
  t.regex(printed, /data \(volume\): standby[^]*read 1048576\/1048576[^]*All is well/);
});
