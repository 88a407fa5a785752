// What real tgt and nbdkit do when a LUN is added, a disk stalls, or they are restarted.
import { randomBytes } from 'node:crypto';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { Life } from '../support/life.js';
import { defaults, pathSections, readBytes } from '../support/site.js';
import { eventually, MiB, run, sleep, succeed } from '../support/system.js';
import { testWith } from '../support/test-with.js';
import { startTgt } from '../support/tgt.js';

const FRIENDLY = 'user_friendly_names yes';
const sections = (uris, more = '') => uris.map((uri, i) => `[path.sd${'ab'[i]}]\nuri = ${uri}\n${more}\n`).join('');
const block = (text) => Buffer.alloc(4096, text);

async function dropSessions(tgt, pauseMs = 0) {
  for (const [, session] of (await tgt.admin('-m conn -o show -t 1')).matchAll(/^Session: (\d+)/gm)) {
    await tgt.admin(`-m conn -o delete -t 1 --sid ${session} --cid 0`);
    await sleep(pauseMs);
  }
}

/** Holds the first write that begins with "OLD!" for as long as the file `stalled` exists. */
const STALL = (marker) => `
#define _GNU_SOURCE
#include <fcntl.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>
static int seen;
ssize_t pwrite64(int fd, const void *data, size_t length, off64_t at) {
  if (length >= 4 && !memcmp(data, "OLD!", 4) && !__sync_lock_test_and_set(&seen, 1))
    for (close(creat("${marker}", 0600)); access("${marker}", F_OK) == 0;) usleep(10000);
  return syscall(SYS_pwrite64, fd, data, length, at);
}
ssize_t pwrite(int fd, const void *data, size_t length, off_t at) { return pwrite64(fd, data, length, at); }
`;

for (const isDropped of [false, true]) {
  testWith(
    ['tgtd', 'cc'],
    `a write that tgt carries out long after ${isDropped ? 'its connection has ended' : 'a new login'} does not stay`,
    async (t) => {
      const site = new Life(t);
      const image = site.image('disk', 8 * MiB);
      const marker = site.file('stalled');
      const library = site.file('stall.so');
      await succeed(run('cc', ['-shared', '-fPIC', '-xc', '-o', library, '-'], { input: STALL(marker) }));
      const tgt = await startTgt(site, [[image, 512]], undefined, { LD_PRELOAD: library });
      await site
        .configure(sections([tgt.uri(0, 1), tgt.uri(1, 1)], 'timeout = 1'), defaults(FRIENDLY, 'no_path_retry queue'))
        .start();
      await site.untilPathsActive();
      const device = await site.open('mpatha');
      const writing = device.write(0, block('OLD!'));
      await eventually(() => statSync(marker, { throwIfNoEntry: false }));
      if (isDropped) await dropSessions(tgt);
      await writing;
      await device.write(0, block('NEW!')).then(() => device.flush());
      await site.untilWell();
      await sleep(2500);
      await succeed(run('rm', [marker]));
      await sleep(300);
      t.is((await readBytes(device, 0, 512)).toString('latin1', 0, 4), 'NEW!');
      await eventually(() => readFileSync(image, 'latin1').startsWith('NEW!'));
    },
  );
}

testWith(
  ['tgtd'],
  'a new LUN fails no request, and a discard that did nothing is not replayed as writes',
  async (t) => {
    const site = new Life(t);
    const image = site.image('disk', 4096 * MiB);
    const tgt = await startTgt(site, [[image, 512]]);
    await tgt.admin('-m logicalunit -o update -t 1 -l 1 --params thin_provisioning=0');
    await site.configure(sections([tgt.uri(0, 1), tgt.uri(1, 1)]), defaults(FRIENDLY)).start();
    const device = await site.open('mpatha');
    await device.write(0, block('a')).then(() => device.flush());
    await tgt.admin(`-m logicalunit -o new -t 1 -l 300 -b ${site.image('other', MiB)}`);
    for (let i = 0; i < 20; i++) t.deepEqual(await readBytes(device, 0, 4096), block('a'));
    t.notRegex(site.daemon.stderr, /failing path/);
    t.regex(await site.output('discover', `127.0.0.1:${tgt.ports[0]}`), /\/1\n[^]*\/300\n/);

    await device.discard(MiB, 4000 * MiB);
    await dropSessions(tgt, 700);
    await device.flush();
    t.true(statSync(image).blocks * 512 < MiB);
  },
);

testWith(
  ['tgtd'],
  'two disks that report one WWID stay apart, also when the second is alone after a restart',
  async (t) => {
    const site = new Life(t);
    const targets = [];
    for (const letter of 'ab') {
      writeFileSync(site.file(letter), Buffer.alloc(8 * MiB, letter));
      targets.push(await startTgt(new Life(t), [[site.file(letter), 512]]));
    }
    await site
      .configure(sections(targets.map((tgt) => tgt.uri(0, 1))), defaults(FRIENDLY, 'path_grouping_policy multibus'))
      .start();
    t.like(await site.item('sdb'), { state: 'refused' });
    t.regex(site.daemon.stderr, /sdb: .*its content differs from that of sda/);
    await site.restart(() => targets[0].daemon.kill());
    t.deepEqual([(await site.item('sdb')).state, await site.names()], ['refused', []]);
  },
);

testWith(['tgtd'], 'a path that was deleted takes the new disk behind its LUN', async (t) => {
  const site = new Life(t);
  const tgt = await startTgt(site, [[site.image('old', 8 * MiB), 512]]);
  await site.configure(sections([tgt.uri(0, 1)]), defaults(FRIENDLY)).start();
  await site.output('multipath', '-f', 'mpatha');
  await site.output('multipathd', 'del', 'path', 'sda');
  await tgt.admin('-m logicalunit -o delete -t 1 -l 1');
  await tgt.admin(`-m logicalunit -o new -t 1 -l 1 -b ${site.image('new', 4 * MiB)}`);
  await tgt.admin('-m logicalunit -o update -t 1 -l 1 --params scsi_id=IET00070007');
  t.is(await site.output('multipathd', 'add', 'path', 'sda'), 'ok\n');
  await eventually(async () => /^mpathb .*70007$/m.test(await site.client.multipathd('show maps raw format "%n %w"')));
});

testWith(['nbdkit'], 'an orderly restart of the only gateway costs no error, under a map or a table', async (t) => {
  const site = new Life(t);
  const image = site.image('disk', 8 * MiB);
  const gateways = [await site.serve('sda', image), await site.serve('bare', image)];
  await site.configure(pathSections(['sda'])).start();
  await site.create({ plain: `0 16384 linear ${site.gatewayUri('bare')} 0` });
  const devices = [await site.open('lun0'), await site.open('plain')];
  await devices[0].write(0, block('a'));
  const stopped = Promise.all(gateways.map((gateway) => gateway.kill('SIGTERM')));
  await sleep(300);
  const reads = Promise.all(devices.map((device) => readBytes(device, 0, 4096)));
  await stopped;
  for (const name of ['sda', 'bare']) await site.serve(name, image);
  t.deepEqual(await reads, [block('a'), block('a')]);
  await devices[0].flush();
});

testWith(['nbdkit'], 'two gateways that take only 4096-byte blocks make a map that takes 512', async (t) => {
  const site = new Life(t);
  const policy = ['blocksize-minimum=4096', 'blocksize-preferred=4096', 'blocksize-error-policy=error'];
  const image = site.image('disk', 8 * MiB);
  for (const name of ['sda', 'sdb']) await site.gateway(name, '--filter=blocksize-policy', 'file', image, ...policy);
  await site.configure(pathSections(['sda', 'sdb']), defaults('path_grouping_policy multibus')).start();
  const device = await site.open('lun0');
  const bytes = randomBytes(8192);
  await Promise.all(
    Array.from({ length: 16 }, (_, i) => device.write(512 * i, bytes.subarray(512 * i, 512 * (i + 1)))),
  );
  t.deepEqual([await readBytes(device, 0, 8192), await site.pathStates()], [bytes, { sda: 'active', sdb: 'active' }]);
});

testWith(['nbdkit', 'nbdcopy'], 'a copy over a slow link fails neither a request nor a check', async (t) => {
  const site = new Life(t);
  await site.gateway('sda', '--filter=noparallel', '--filter=rate', 'memory', '64M', 'rate=20M');
  await site.configure(pathSections(['sda'], 'wwid = lun0\ntimeout = 1.5'), defaults('polling_interval 1')).start();
  writeFileSync(site.file('source'), randomBytes(16 * MiB));
  await succeed(run('nbdcopy', [site.file('source'), site.uri('lun0')]));
  t.notRegex(site.daemon.stderr, /sda: down|failing path/);
});
