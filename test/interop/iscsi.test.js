import { readFileSync, writeFileSync } from 'node:fs';
import { Random } from '../simulation/world.js';
import { defaults, openNbd as openDisk, readBytes, Site } from '../support/site.js';
import { eventually, MiB, run, sleep, succeed } from '../support/system.js';
import { testWith } from '../support/test-with.js';
import { startTgt } from '../support/tgt.js';

const BALANCED = [
  'user_friendly_names yes',
  'path_grouping_policy multibus',
  'path_selector "round-robin 0"',
  'polling_interval 1',
  'no_path_retry queue',
];

testWith(
  ['tgtd', 'fio'],
  'discovered paths form maps that fio verifies, with 512- and 4096-byte sectors',
  async (t) => {
    const site = new Site(t);
    const tgt = await startTgt(site, [
      [site.image('small', 16 * MiB), 512],
      [site.image('large', 16 * MiB), 4096],
    ]);
    const sections = await site.output('discover', ...tgt.ports.map((port) => `127.0.0.1:${port}`));
    t.is(sections.match(/^uri = /gm).length, 4);
    await site
      .configure(
        sections,
        `${defaults(...BALANCED)}devices {\ndevice {\nvendor IET\nproduct VIRTUAL-DISK\nalias_prefix tgt\n}\n}\n`,
      )
      .start();
    t.regex(
      await site.output('multipath', '-ll'),
      /^tgta \(360000000000000000e00000000010001\) dm-0 IET,VIRTUAL-DISK\nsize=16M [^]*0:0:0:1 .*\n.*1:0:0:1 /,
    );
    for (const [name, image] of [
      ['tgta', 'small'],
      ['tgtb', 'large'],
    ]) {
      const job =
        '--name=v --ioengine=nbd --rw=randwrite --bsrange=512-16k --iodepth=32 --size=8M --verify=crc32c --verify_state_save=0';
      await succeed(run('fio', [...job.split(' '), `--uri=${site.uri(name)}`]));
      const device = await site.open(name);
      const data = new Random(1).bytes(5 * MiB);
      await device.write(512, data);
      await device.writeZeroes(1024, MiB, true);
      await device.discard(2 * MiB, MiB);
      await device.flush();
      data.fill(0, 512, 512 + MiB).fill(0, 2 * MiB - 512, 3 * MiB - 512);
      t.true(
        data.equals(await readBytes(device, 512, data.length)) &&
          data.equals(readFileSync(site.file(image)).subarray(512, 512 + data.length)),
      );
    }
  },
);

testWith(
  ['tgtd'],
  'digests, R2T without immediate data, a small window, keep-alives and read-only disks',
  async (t) => {
    const site = new Site(t);
    const tgt = await startTgt(site, [[site.image('disk', 16 * MiB), 512]]);
    for (const setting of [
      'HeaderDigest -v CRC32C',
      'DataDigest -v CRC32C',
      'ImmediateData -v No',
      'MaxQueueCmd -v 2',
      'nop_count -v 3',
      'nop_interval -v 1',
    ]) {
      await tgt.admin(`-m target -o update -t 1 -n ${setting}`);
    }
    const data = new Random(2).bytes(16 * MiB); // First, as no ping is answered while it is made.
    const disk = await openDisk(t, `${tgt.uri(0, 1)}?header_digest=crc32c&data_digest=crc32c`);
    await disk.write(0, data);
    await sleep(5200); // Long enough for tgt to drop a session that ignores its pings.
    t.true(data.equals(await readBytes(disk, 0, data.length)));
    await tgt.admin('-m logicalunit -o update -t 1 -l 1 --params readonly=1');
    await t.throwsAsync(disk.write(0, data), { code: 'EROFS' });
    t.true((await openDisk(t, tgt.uri(0, 1))).readOnly);
    await t.throwsAsync(openDisk(t, tgt.uri(0, 7)), { code: 'ENODEV', message: /LUN is missing/ });
  },
);

testWith(['tgtd'], 'CHAP and mutual CHAP, with secrets that never show', async (t) => {
  const site = new Site(t);
  const tgt = await startTgt(site, [[site.image('disk', MiB), 512]]);
  for (const [user, direction] of [
    ['host', ''],
    ['array', ' --outgoing'],
  ]) {
    await tgt.admin(`-m account -o new -u ${user} -p hunter2-${user}`);
    await tgt.admin(`-m account -o bind -t 1 -u ${user}${direction}`);
  }
  await t.throwsAsync(openDisk(t, tgt.uri(0, 1)), { code: 'EACCES' });
  writeFileSync(
    site.file('secrets'),
    'user = host\r\npassword = hunter2-host\r\ntarget_user = array\r\ntarget_password = hunter2-array',
  );
  const uris = [
    tgt.uri(0, 1, 'host:hunter2-host@'),
    `${tgt.uri(1, 1)}?secrets=secrets`,
    tgt.uri(0, 1, 'host:hunter2-no@'),
    `${tgt.uri(0, 1, 'host:hunter2-host@')}?target_password=hunter2-no`,
  ];
  await site.configure(uris.map((uri, i) => `[path.p${i}]\nuri = ${uri}\n`).join('')).start();
  t.deepEqual(await site.pathStates(), { p0: 'active', p1: 'active', p2: 'undef', p3: 'undef' });
  t.regex(site.daemon.stderr, /p2: .*authentication failed/);
  t.regex(site.daemon.stderr, /p3: .*failed mutual CHAP/);
  const refused = await site.run(['dmsetup', 'create', 'x', '--table', `0 99999 linear ${uris[0]} 0`]);
  t.notRegex(site.daemon.stderr + refused.stderr + (await site.output('dmsetup', 'table')), /hunter2/);
});

testWith(['tgtd'], 'a frozen target, a redirect, and a LUN that comes back as another disk', async (t) => {
  const site = new Site(t);
  const image = site.image('disk', MiB);
  const tgt = await startTgt(site, [[image, 512]], '127.0.0.2'); // tgt never redirects to the initiator's own address.
  await site
    .configure(
      [0, 1].map((portal) => `[path.p${portal}]\nuri = ${tgt.uri(portal, 1)}\ntimeout = 0.5\n`).join(''),
      defaults(...BALANCED),
    )
    .start();
  await site.untilPathsActive();
  const device = await site.open('mpatha');
  const statesAre = (expected) => eventually(async () => Object.values(await site.pathStates()).join() === expected);
  tgt.daemon.child.kill('SIGSTOP');
  const writes = [1, 2].map((value) => device.write(0, Buffer.alloc(4096, value)));
  await statesAre('failed,failed');
  tgt.daemon.child.kill('SIGCONT');
  await Promise.all(writes);
  await statesAre('active,active');
  await device.flush();
  t.deepEqual(readFileSync(image).subarray(0, 4096), Buffer.alloc(4096, 2));

  const second = await startTgt(new Site(t), []);
  for (const [name, value] of [
    ['RedirectAddress', '127.0.0.2'],
    ['RedirectPort', tgt.ports[0]],
    ['RedirectReason', 'Temporary'],
  ])
    await second.admin(`-m target -o update -t 1 -n ${name} -v ${value}`);
  t.is((await openDisk(t, second.uri(0, 1))).size, MiB);

  await tgt.admin('-m logicalunit -o delete -t 1 -l 1');
  await tgt.admin(`-m logicalunit -o new -t 1 -l 1 -b ${site.image('other', MiB)}`);
  await tgt.admin('-m logicalunit -o update -t 1 -l 1 --params scsi_id=other-disk-7');
  await eventually(() => ['p0', 'p1'].every((name) => new RegExp(`${name}: .*another disk`).test(site.daemon.stderr)));
  t.deepEqual(await site.pathStates(), { p0: 'failed', p1: 'failed' });
});

testWith(['tgtd'], 'a LUN counts as having no cache only while its caching page says so', async (t) => {
  const site = new Site(t);
  const tgt = await startTgt(site, [[site.image('disk', 16 * MiB), 512]]);
  const setCache = (bits) =>
    tgt.admin(
      `-m logicalunit -o update -t 1 -l 1 --params mode_page=8:0:18:${bits}:0:0xff:0xff:0:0:0xff:0xff:0xff:0xff:0x80:0x14:0:0:0:0:0:0`,
    );
  t.false((await openDisk(t, tgt.uri(0, 1))).writesThrough);
  await setCache('0x10');
  const disk = await openDisk(t, tgt.uri(0, 1));
  t.true(disk.writesThrough);
  await setCache('0x14');
  await disk.ping();
  t.false(disk.writesThrough);
});
