import {
  closeSync,
  copyFileSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { Random } from '../simulation/world.js';
import { defaults, pathSections, readBytes, Site } from '../support/site.js';
import { eventually, MiB, run, succeed } from '../support/system.js';
import { convertToLuks } from '../support/luks.js';
import { fullTest as test, testWith } from '../support/test-with.js';
import { expected } from '../support/failures.js';

const KEY = new Random(1).bytes(64).toString('hex');

function damage(file, offset, length = 1) {
  const fd = openSync(file, 'r+');
  writeSync(
    fd,
    readFileSync(file)
      .subarray(offset, offset + length)
      .map((byte) => ~byte),
    0,
    length,
    offset,
  );
  closeSync(fd);
}

const field = (text, name) => new RegExp(`^${name}:\\s+(\\S+)`, 'm').exec(text)[1];

for (const options of ['cipher-mode=xts', 'cipher-alg=aes-128,cipher-mode=cbc,ivgen-alg=essiv,ivgen-hash-alg=sha256'])
  testWith(['qemu-img', 'cryptsetup'], `crypt and qemu read each other's LUKS data (${options})`, async (t) => {
    const site = await new Site(t).start();
    const [plain, image, secret, back] = ['plain', 'luks.img', 'secret', 'back'].map((name) => site.file(name));
    const data = new Random(2).bytes(2 * MiB);
    writeFileSync(plain, data);
    writeFileSync(secret, 'open sesame');
    const qemu = (...args) => succeed(run('qemu-img', ['convert', '--object', `secret,id=s,file=${secret}`, ...args]));
    await convertToLuks(plain, image, secret, options);
    const dump = await succeed(
      run('cryptsetup', ['luksDump', '-q', '--disable-locks', '--dump-master-key', '--key-file', secret, image]),
    );
    const key = dump.split('MK dump:')[1].replace(/\s/g, '');
    await site.client.create(
      'c',
      `0 4096 crypt aes-${field(dump, 'Cipher mode')} ${key} 0 ${image} ${field(dump, 'Payload offset')}`,
    );
    const device = await site.open('c');
    t.true((await readBytes(device, 0, data.length)).equals(data));
    await device.write(0, data.reverse());
    await qemu('-U', '--image-opts', `driver=luks,key-secret=s,file.filename=${image}`, back);
    t.true(readFileSync(back).equals(data));
  });

/** 1,000 data blocks, of which the second is zeros. */
async function formatVerity(site, { format = 1, hash = 'sha256', sizes = [4096, 4096], roots, salt = 'abcd' } = {}) {
  const [data, tree, parity] = ['data', 'tree', 'parity'].map((name) => site.file(name));
  const content = new Random(3).bytes(1000 * sizes[0]).fill(0, sizes[0], 2 * sizes[0]);
  writeFileSync(data, content);
  for (const file of [tree, parity]) rmSync(file, { force: true });
  const flags = [
    `--format=${format}`,
    `--hash=${hash}`,
    `--data-block-size=${sizes[0]}`,
    `--hash-block-size=${sizes[1]}`,
    `--salt=${salt}`,
  ];
  if (roots) flags.push(`--fec-device=${parity}`, `--fec-roots=${roots}`);
  const root = field(await succeed(run('veritysetup', ['format', ...flags, data, tree])), 'Root hash');
  const fec = roots
    ? `use_fec_from_device ${parity} fec_blocks ${999 + readFileSync(tree).length / 4096} fec_start 0 fec_roots ${roots}`.split(
        ' ',
      )
    : [];
  let count = 0;
  const open = async (...options) => {
    const words = [...options, ...fec];
    const line = `0 ${content.length / 512} verity ${format} ${data} ${tree} ${sizes.join(' ')} 1000 1 ${hash} ${root} ${salt} ${words.length} ${words.join(' ')}`;
    const { name } = await site.client.create(`v${root.slice(0, 8)}-${count++}`, line, { readOnly: true });
    const device = await site.open(name);
    return {
      read: (block, blocks = 1) => readBytes(device, block * sizes[0], blocks * sizes[0]),
      status: async () => (await site.client.status(name))[0].parameters,
    };
  };
  return { data, tree, content, open };
}

testWith(['veritysetup'], 'the status still tells of a rebuilt verity block after a restart', async (t) => {
  const site = await new Site(t).start();
  const { data, open } = await formatVerity(site, { roots: 2 });
  const device = await open();
  damage(data, 500 * 4096);
  await device.read(500);
  await site.daemon.kill('SIGTERM');
  await site.start();
  t.true((await site.client.stackStatus()).items.some(({ state }) => state === 'damaged'));
});

testWith(['veritysetup'], 'verity reads every kind of tree, and refuses damaged data and hashes', async (t) => {
  const site = await new Site(t).start();
  for (const kind of [
    {},
    { format: 0, hash: 'sha1' },
    { hash: 'sha1', salt: '-' },
    { hash: 'sha512', sizes: [1024, 512] },
  ]) {
    const { data, tree, content, open } = await formatVerity(site, kind);
    const sound = await open();
    t.true((await sound.read(0, 1000)).equals(content));
    t.is(await sound.status(), 'V');
    damage(data, content.length / 2);
    await t.throwsAsync(sound.read(500), { code: 'EIO' });
    t.is(await sound.status(), 'C');
    damage(tree, readFileSync(tree).length - 1);
    const fresh = await open();
    await t.throwsAsync(fresh.read(999), { code: 'EIO' });
    await t.notThrowsAsync(fresh.read(0));
  }
});

testWith(['veritysetup'], "verity's options decide what damage does", async (t) => {
  const { data, content, open } = await formatVerity(await new Site(t).start());
  const ignoring = await open('ignore_corruption');
  const zeros = await open('ignore_zero_blocks');
  const once = await open('check_at_most_once');
  await once.read(0);
  for (const block of [0, 1]) damage(data, block * 4096);
  t.is((await ignoring.read(0))[0], content[0] ^ 255);
  t.is(await ignoring.status(), 'C');
  t.deepEqual(await zeros.read(1), Buffer.alloc(4096));
  t.is(await zeros.status(), 'V');
  t.is((await once.read(0))[0], content[0] ^ 255);
  await t.throwsAsync(once.read(1), { message: /does not match the hash tree/ });
});

for (const roots of [2, 7, 24])
  testWith(['veritysetup'], `verity mends as many blocks as ${roots} roots allow, and fails past that`, async (t) => {
    const site = await new Site(t).start();
    const { data, tree, content, open } = await formatVerity(site, { roots });
    const rounds = Math.ceil(1009 / (255 - roots));
    damage(tree, 4096, 4096); // The top of the tree.
    t.true((await (await open()).read(0, 1000)).equals(content));
    damage(tree, 4096, 4096);
    damage(data, 100 * 4096, roots * rounds * 4096);
    const device = await open();
    t.true((await device.read(99, 4)).equals(content.subarray(99 * 4096, 103 * 4096)));
    t.is(await device.status(), 'V');
    damage(data, (100 + roots * rounds) * 4096, 4096);
    await t.throwsAsync(device.read(100), { code: 'EIO' });
    writeFileSync(data, content);
    for (let i = 0; i < 40; i++) damage(data, (100 + i * rounds) * 4096 + i); // More bad blocks than roots, a byte of each.
    t.true((await device.read(100)).equals(content.subarray(100 * 4096, 101 * 4096)));
  });

testWith(['dmstats', 'cc'], 'the real dmstats makes, reports and deletes regions', async (t) => {
  const site = await new Site(t).start();
  await site.client.create('d', `0 4096 linear ${site.image('a', 2 * MiB)} 0`);
  const dmstats = (...args) => site.output('exec', 'dmstats', ...args);
  t.regex(await dmstats('create', '--areas', '2', '--precise', '--bounds', '10s,20s', 'd'), /region ID 0/);
  await (await site.open('d')).write(MiB, Buffer.alloc(8192));
  const report = await dmstats(
    'report',
    '--area',
    '--noheadings',
    '--separator',
    ' ',
    '-o',
    'area_id,write_count,write_sector_count,hist_count',
    'd',
  );
  t.deepEqual(
    report
      .trim()
      .split(/\s*\n\s*/)
      .map((line) => line.replace(/\s+/g, ' ')),
    ['0 0 0 0:0:0', '1 1 16 1:0:0'],
  );
  await dmstats('delete', '--allregions', 'd');
  t.is(await site.client.message('d', '@stats_list'), '');
});

test.serial('a volume is sound at every flush of its recorded writes', async (t) => {
  const site = await new Site(t).start();
  const disk = site.image('disk', 64 * MiB);
  const log = site.image('log', 64 * MiB);
  const copy = site.image('copy', 64 * MiB);
  await site.client.create('logged', `0 131072 log-writes ${disk} ${log}`);
  await site.client.create('v', '0 65536 vdo V4 /dev/mapper/logged 16384 4096 32768 16380 compression on');
  const volume = await site.open('v');
  const random = new Random(4);
  for (let i = 0; i < 5; i++) {
    await volume.write(random.below(8) * 65_536, random.bytes(300 * 1024));
    await volume.discard(random.below(8) * 65_536, 65_536);
    await volume.flush();
    if (i === 2) {
      await site.client.suspend('v'); // Or it might write a checkpoint between the mark and the copy.
      await site.client.message('logged', 'mark middle');
      copyFileSync(disk, site.file('middle'));
      await site.client.resume('v');
    }
  }
  await volume.close();
  await eventually(() =>
    site.client.remove('v').then(
      () => true,
      (error) => !expected(error),
    ),
  );
  await site.client.remove('logged');
  const entries = (await site.output('log-writes', 'list', '--json', log)).trim().split('\n').map(JSON.parse);
  t.like(entries.at(-1), { kind: 'mark', mark: 'dm-log-writes-end' });
  const flushes = entries.filter(({ kind }, i) => kind === 'flush' && i > 0 && entries[i - 1].kind !== 'flush');
  t.true(flushes.length > 6, `${flushes.length} flushes`);
  // No check then waits for the daemon's lease. The first flush is that of the claim, before there is a volume.
  await site.daemon.kill('SIGTERM');
  let next = 0;
  for (const { entry } of flushes.slice(1)) {
    await site.output('log-writes', 'replay', `--start-entry=${next}`, `--entry=${entry}`, log, copy);
    t.regex(await site.output('vdo', 'check', copy), /sound/);
    next = entry + 1;
  }
  await site.output('log-writes', 'replay', `--start-entry=${next}`, log, copy);
  t.true(readFileSync(copy).equals(readFileSync(disk)), 'the whole log');

  site.image('copy', 64 * MiB);
  t.regex((await site.run(['log-writes', 'replay', '--mark=typo', log, copy])).stderr, /no mark "typo"/);
  t.false(readFileSync(copy).some(Boolean));
  await site.output('log-writes', 'replay', '--mark=middle', log, copy);
  t.true(readFileSync(copy).equals(readFileSync(site.file('middle'))), 'the log up to the mark');
});

test.serial("the log has Linux's layout, and a write comes with its flush", async (t) => {
  const site = await new Site(t).start();
  const log = site.image('log', 8192);
  await site.client.create('d', `0 64 log-writes ${site.image('disk', MiB)} ${log}`);
  const device = await site.open('d');
  await device.write(1536, Buffer.alloc(1024, 7));
  await site.client.message('d', 'mark m');
  await device.flush();
  const sector = (index, fields) => [
    ...new BigUint64Array(new Uint8Array(readFileSync(log)).buffer, index * 512, fields),
  ];
  t.deepEqual(sector(0, 4), [0x6a736677736872n, 1n, 3n, 512n]);
  t.deepEqual(
    [sector(1, 5), sector(2, 4), sector(3, 1), sector(5, 4)],
    [[0n, 0n, 8n, 1n, 109n], [3n, 2n, 0n, 0n], [0x0707070707070707n], [0n, 0n, 1n, 0n]],
  );
  await device.write(0, Buffer.alloc(8192));
  await device.flush();
  t.is((await site.client.status('d'))[0].parameters, '3 5 logging_disabled');
});

test.serial('after a crash, no key was saved and nothing comes back with wrong data', async (t) => {
  const site = await new Site(t).start();
  const [a, b, c, d, e, f, g] = [...'abcdefg'].map((name) => site.image(name, MiB));
  const tables = {
    origin: `snapshot-origin ${a}`,
    kept: `snapshot ${a} ${b} P 8`,
    transient: `snapshot ${a} ${c} N 8`,
    secret: `crypt aes-xts-plain64 ${KEY} 0 ${d} 0`,
    regions: `switch 2 8 0 ${e} 0 ${f} 0`,
    logged: `log-writes ${d} ${g}`,
  };
  for (const [name, line] of Object.entries(tables)) await site.client.create(name, `0 1024 ${line}`);
  await site.client.message('regions', 'set_region_mappings 0:1');
  for (const name of ['origin', 'regions']) await (await site.open(name)).write(0, Buffer.alloc(512, 5));
  t.false((await site.output('dmsetup', 'table', '--concise')).includes(KEY));
  const restart = async () => {
    await site.daemon.kill();
    t.false(site.daemon.stderr.includes(KEY));
    return (await site.start()).output('dmsetup', 'info', '-c', '--noheadings', '-o', 'name');
  };
  t.deepEqual((await restart()).trim().split(/\s+/), ['kept', 'origin', 'regions']);
  t.regex(site.daemon.stderr, /secret: not restored: .*keys are never saved/);
  for (const file of readdirSync(site.file('tables')))
    t.false(readFileSync(site.file(`tables/${file}`), 'utf8').includes(KEY));
  for (const [name, byte] of [
    ['kept', 0],
    ['regions', 5],
  ])
    t.is((await readBytes(await site.open(name), 0, 512))[0], byte);
  rmSync(b);
  t.is((await restart()).trim(), 'regions');
  t.regex(site.daemon.stderr, /origin: not restored: its snapshot kept must come back first/);
});

testWith(['fio', 'nbdkit'], 'fio verifies a volume over crypt over multipath while a path dies', async (t) => {
  const site = new Site(t);
  const disk = site.image('disk', 256 * MiB);
  const gateways = [await site.gateway('sda', 'file', disk), await site.gateway('sdb', 'file', disk)];
  await site
    .configure(pathSections(['sda', 'sdb']), defaults('path_grouping_policy multibus', 'user_friendly_names yes'))
    .start();
  await site.client.create('c', `0 524288 crypt aes-xts-plain64 ${KEY} 0 /dev/mapper/mpatha 0 1 allow_discards`);
  await site.client.create('v', '0 131072 vdo V4 /dev/mapper/c 65536 4096 32768 16380 compression on');
  const job =
    '--name=j --ioengine=nbd --rw=randwrite --bsrange=4k-128k --iodepth=16 --verify=crc32c --verify_state_save=0 --loops=4';
  const verifying = succeed(run('fio', [...job.split(' '), `--uri=${site.uri('v')}`]));
  await eventually(async () => (await site.client.volumeStatistics('v')).logicalBytesUsed > 8 * MiB);
  await gateways[0].kill();
  t.regex(await verifying, /err= 0/);
  t.deepEqual(await site.pathStates(), { sda: 'failed', sdb: 'active' });
});
