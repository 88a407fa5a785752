import { readFileSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defaults, pathSections, readBytes, Site } from '../support/site.js';
import { eventually, MiB, run, start, startUntilReady, succeed } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

const REAL_FILES = fileURLToPath(new URL('../../node_modules/typescript', import.meta.url));
const BALANCED = ['user_friendly_names yes', 'path_grouping_policy multibus', 'polling_interval 1'];

function fio(site, name) {
  const job =
    '--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-128k --iodepth=32 --size=48M --verify=crc32c --verify_state_save=0';
  return succeed(run('fio', [...job.split(' '), '--buffer_compress_percentage=50', `--uri=${site.uri(name)}`]));
}

testWith(
  ['mke2fs', 'nbdkit', 'nbdcopy', 'qemu-img'],
  'an ext4 image survives a killed gateway and a killed daemon',
  async (t) => {
    const site = new Site(t);
    const source = site.image('ext4.img', 64 * MiB);
    const disk = site.image('disk.img', 256 * MiB);
    await succeed(run('mke2fs', ['-q', '-t', 'ext4', '-b', '4096', '-d', REAL_FILES, source]));
    const first = await site.gateway('sda', 'file', disk);
    await site.gateway('sdb', 'file', disk);
    const volume = '[volume.data]\ndevice = mpatha\nsize = 64M\ncompression = zstd:3\n';
    await site
      .configure(pathSections(['sda', 'sdb']) + volume, defaults(...BALANCED, 'path_selector "round-robin 0"'))
      .start();

    // The copy's source is held to a pace at which the kill is sure to fall inside it.
    await site.gateway('source', '-r', '--filter=rate', 'file', source, 'rate=60M');
    const copy = start('nbdcopy', ['--flush', `nbd+unix:///?socket=${site.file('source.sock')}`, site.uri('data')]);
    await eventually(async () => (await site.client.volumeStatistics('data')).logicalBytesUsed > 4 * MiB);
    await first.kill();
    t.true(copy.running);
    await succeed(copy.done);
    t.regex(await site.output('multipath', '-ll'), /sda 8:0 +failed faulty offline\n.* sdb 8:16 active ready +running/);

    await site.daemon.kill();
    await site.start();
    t.regex(
      await succeed(run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', source, site.uri('data')])),
      /Images are identical/,
    );
    const { logicalBytesUsed, physicalBytesUsed } = JSON.parse(await site.output('vdo', 'stats', 'data', '--json'));
    t.true(logicalBytesUsed > 15 * MiB && physicalBytesUsed < logicalBytesUsed / 2);
    t.regex(await site.output('vdo', 'stats'), /^data .* [5-9]\d% /m);
    t.is((await site.daemon.kill('SIGTERM')).status, 0);
    t.regex(await site.output('vdo', 'check', disk), /sound/);
  },
);

for (const selector of ['round-robin 0', 'queue-length 0', 'service-time 0', 'pref-path 1 8:16']) {
  testWith(['fio', 'nbdkit'], `fio verifies a map under ${selector}`, async (t) => {
    const site = new Site(t);
    const disk = site.image('disk.img', 64 * MiB);
    for (const name of ['sda', 'sdb'])
      await site.gateway(name, '--filter=log', 'file', disk, `logfile=${site.file(`${name}.log`)}`);
    await site.configure(pathSections(['sda', 'sdb']), defaults(...BALANCED, `path_selector "${selector}"`)).start();
    t.regex(await fio(site, 'mpatha'), /err= 0/);
    const wrote = (name) => readFileSync(site.file(`${name}.log`), 'utf8').includes(' Write ');
    t.deepEqual([wrote('sda'), wrote('sdb')], [!selector.startsWith('pref-path'), true]);
  });
}

for (const [compression, codecs] of [
  ['zstd:1', 'tuned'],
  ['lz4', 'portable'],
]) {
  testWith(['fio'], `fio verifies a volume with ${compression} and the ${codecs} codecs`, async (t) => {
    const site = new Site(t);
    site.image('disk.img', 128 * MiB);
    await site
      .configure(`[volume.data]\ndevice = disk.img\nsize = 1G\ncompression = ${compression}\n`)
      .start({ env: { ...process.env, DMSTACK_CODECS: codecs } });
    t.regex(await fio(site, 'data'), /err= 0/);
    t.regex(site.daemon.stderr, codecs === 'portable' ? /codecs: blake3, lz4js, fzstd/ : /codecs: .*libzstd/);
  });
}

testWith(['nbdinfo', 'qemu-io'], 'nbdinfo lists the devices and maps their holes', async (t) => {
  const site = new Site(t);
  site.image('disk.img', 64 * MiB);
  await site.configure('[volume.data]\ndevice = disk.img\nsize = 1T\n').start();
  await site.client.create('plain', `0 8192 linear ${site.image('plain.img', 4 * MiB)} 0\n8192 2048 zero`);
  for (const name of ['data', 'plain']) {
    const commands = [
      'write -f -P 7 1M 192k',
      'write -z -u 1088k 64k',
      'discard 1152k 64k',
      'read -P 7 1M 64k',
      'read -P 0 1088k 128k',
    ];
    await succeed(
      run('qemu-io', ['-f', 'raw', '-d', 'unmap', ...commands.flatMap((command) => ['-c', command]), site.uri(name)]),
    );
    const extents = JSON.parse(await succeed(run('nbdinfo', ['--map', '--json', site.uri(name)])));
    t.deepEqual(
      extents.filter(({ type }) => type === 0).map(({ offset, length }) => [offset, length]),
      [[MiB, 65_536]],
    );
  }
  const { exports } = JSON.parse(await succeed(run('nbdinfo', ['--list', '--json', site.uri('')])));
  t.deepEqual(
    exports.map((found) => [found['export-name'], found['export-size']]),
    [
      ['data', 2 ** 40],
      ['plain', 5 * MiB],
    ],
  );
  t.like(exports[0], {
    can_multi_conn: true,
    can_fua: true,
    can_trim: true,
    can_zero: true,
    block_size_minimum: 1,
    contexts: ['base:allocation'],
  });
});

test.serial('up makes a stack from nothing, restarts a gateway, stops cleanly and finds the data again', async (t) => {
  const site = new Site(t);
  const data = Buffer.alloc(65_536, 'kept');
  const up = await startUntilReady(t, ['--dir', site.dir, 'up']);
  t.regex(up.stdout, /sda 8:0 +active ready running[^]*nbd\+unix:\/\/\/data\?socket=[^]* 1\. [^]* 2\. [^]* 3\. /);
  t.true(statSync(site.file('disk.img')).blocks * 512 < MiB);
  process.kill(Number(/kill -9 (\d+)/.exec(up.stdout)[1]), 'SIGKILL');
  await eventually(async () => (await site.pathStates()).sda === 'failed');
  await (await site.open('data')).write(MiB, data);
  await eventually(async () => (await site.pathStates()).sda === 'active');
  t.is((await up.kill('SIGINT')).status, 0);
  t.throws(() => statSync(site.file('gateway-a.sock')), { code: 'ENOENT' });

  const again = await startUntilReady(t, ['--dir', site.dir, 'up']);
  t.deepEqual(
    [up, again].map(({ stdout }) => stdout.includes('Copy an image in')),
    [true, false],
  );
  t.deepEqual(await readBytes(await site.open('data'), MiB, data.length), data);
});
