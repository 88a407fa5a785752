// The tools for cache, era and zoned metadata, and thin's that go by data blocks, beside the real ones.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import { brotliDecompressSync } from 'node:zlib';
import { liveWithCaching } from '../simulation/targets/caching.js';
import { Random, seeds } from '../simulation/world.js';
import { A, B, Life } from '../support/life.js';
import { nodeTest, Shell } from '../support/shell.js';
import { dmstack, MiB, run, succeed } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';
import { hasYardstickTools, poolXml } from '../support/thin.js';

const TOOLS = ['thin_check', 'xz'];
const ours = (...args) => succeed(dmstack(args));
const real = (tool, ...args) => succeed(run(tool, args));

function unpacked(site, image, name) {
  const packed = fileURLToPath(new URL(`../recordings/images/${image}/${name}.xz`, import.meta.url));
  writeFileSync(site.file(name), execFileSync('xz', ['-dc', packed], { maxBuffer: 64 * MiB }));
  return site.file(name);
}

/** The SHA-256 of what version 0.9 of the real tools prints for each command. Later ones spell their output differently. */
const RECORDED = JSON.parse(readFileSync(new URL('../recordings/tool-outputs/digests.json', import.meta.url), 'utf8'));

async function sameAsReal(t, family, tool, ...args) {
  const mine = await ours(family, tool, ...args);
  const theirs = await real(`${family}_${tool.replace('-', '_')}`, ...args);
  const command = [family, tool, ...args.map((word) => basename(word))].join(' ');
  if (await hasYardstickTools()) t.is(mine, theirs, command);
  t.is(createHash('sha256').update(mine).digest('hex'), RECORDED[command], command);
  return mine;
}

for (const kind of ['cache', 'era'])
  testWith(TOOLS, `${kind}_check accepts what each crash leaves`, async (t) => {
    const file = new Life(t).file('metadata');
    const onCrash = async (bytes) => {
      writeFileSync(file, bytes);
      t.like(await run(`${kind}_check`, [file]), { status: 0 });
      await real(`${kind}_dump`, file);
    };
    for (const seed of seeds(8)) await liveWithCaching(seed, kind, 4, {}, onCrash);
  });

testWith(TOOLS, "we dump Linux's cache as cache_dump does, and each restores the other's XML", async (t) => {
  const site = new Life(t);
  const xml = await sameAsReal(t, 'cache', 'dump', unpacked(site, 'cache-metadata1', 'C'));
  t.is(xml.match(/dirty="true"/g).length, 6);
  writeFileSync(site.file('xml'), xml);
  for (const version of ['1', '2']) {
    const files = (name) => [
      '--metadata-version',
      version,
      '-i',
      site.file('xml'),
      '-o',
      site.image(name + version, MiB),
    ];
    await ours('cache', 'restore', ...files('ours'));
    await real('cache_restore', ...files('real'));
    await real('cache_check', site.file(`ours${version}`));
    for (const name of ['ours', 'real']) {
      await ours('cache', 'check', site.file(name + version));
      t.is(await ours('cache', 'dump', site.file(name + version)), xml);
    }
  }
  await sameAsReal(t, 'cache', 'dump', site.file('ours1'));
});

for (const image of ['cache-metadata1', 'cache-metadata2'])
  testWith(TOOLS, `writeback makes the origin of ${image} whole`, async (t) => {
    const site = new Life(t);
    const [origin, fast, metadata] = ['A', 'B', 'C'].map((name) => unpacked(site, image, name));
    const { steps } = JSON.parse(readFileSync(new URL(`../recordings/images/${image}/${image}.json`, import.meta.url)));
    t.like(JSON.parse(await ours('cache', 'check', '--json', metadata)), { passed: true, leaks: 0 });
    const devices = ['--metadata-device', metadata, '--origin-device', origin, '--fast-device', fast];
    t.regex(await ours('cache', 'writeback', ...devices), /^6\/6 blocks successfully copied/);
    t.is((await real('sha256sum', origin)).split(' ')[0], steps.at(-1).sha256);
    t.regex(await ours('cache', 'writeback', ...devices), /^0\/0 /);
    await real('cache_check', metadata);
  });

testWith(TOOLS, 'after a kill, writeback copies every cached block, and never while the cache runs', async (t) => {
  const site = await new Life(t).start();
  const [metadata, fast, origin] = ['metadata', 'fast', 'origin'].map((name) => site.image(name, 4 * MiB));
  await site.create({
    m: `0 8192 linear ${metadata} 0`,
    c: `0 8192 cache /dev/mapper/m ${fast} ${origin} 64 1 metadata2 smq 0`,
  });
  await site.putDirty('c', 0, A);
  const devices = ['--origin-device', origin, '--fast-device', fast, '--metadata-device'];
  for (const name of [metadata, site.uri('m')])
    t.is((await dmstack(['cache', 'writeback', ...devices, name])).status, 1);
  await site.daemon.kill('SIGKILL');
  await ours('cache', 'writeback', ...devices, metadata);
  t.true(readFileSync(origin).subarray(0, MiB).equals(A));
});

testWith(TOOLS, "we dump and invalidate Linux's eras as its tools do, and each restores the other's XML", async (t) => {
  const site = new Life(t);
  const metadata = unpacked(site, 'era', 'B');
  t.like(JSON.parse(await ours('era', 'check', '--json', metadata)), { passed: true });
  const logical = await ours('era', 'dump', '--logical', metadata);
  t.is(logical, readFileSync(new URL('../recordings/images/era/era.xml', import.meta.url), 'utf8'));
  for (const era of ['0', '2', '4', '9']) await sameAsReal(t, 'era', 'invalidate', '--written-since', era, metadata);
  writeFileSync(site.file('xml'), await sameAsReal(t, 'era', 'dump', metadata));
  await ours('era', 'restore', '-i', site.file('xml'), '-o', site.image('ours', MiB));
  await real('era_restore', '-i', site.file('xml'), '-o', site.image('real', MiB));
  await real('era_check', site.file('ours'));
  await sameAsReal(t, 'era', 'dump', site.file('ours'));
  for (const name of ['ours', 'real']) t.is(await ours('era', 'dump', '--logical', site.file(name)), logical);
});

testWith(TOOLS, 'invalidate reads the snapshot of a device that runs, and the era that a kill cut short', async (t) => {
  const site = await new Life(t).start();
  const metadata = site.image('metadata', 4 * MiB);
  await site.create({ e: `0 16384 era ${metadata} ${site.image('disk', 8 * MiB)} 128` });
  await site.put('e', 0, A);
  await site.client.message('e', 'take_metadata_snap');
  await site.put('e', 4 * MiB, B);
  const args = ['--written-since', '1', metadata];
  t.is(
    await sameAsReal(t, 'era', 'invalidate', '--metadata-snapshot', ...args),
    '<blocks>\n  <range begin="0" end = "16"/>\n</blocks>\n',
  );
  await site.daemon.kill('SIGKILL');
  t.regex(await ours('era', 'invalidate', ...args), /begin="64" end = "80"/);
  t.like(JSON.parse(await ours('era', 'check', '--json', metadata)), { passed: true, leaks: 0 });
});

for (const [family, image, name] of [
  ['cache', 'cache-metadata2', 'C'],
  ['era', 'era', 'B'],
])
  testWith(TOOLS, `damage to any block of ${family} metadata is reported, and the rest is saved`, async (t) => {
    const site = new Life(t);
    const random = new Random(1);
    const file = unpacked(site, image, name);
    const sound = readFileSync(file);
    const xml = await ours(family, 'dump', file);
    let noticed = 0;
    for (let block = 0; block < 64; block++) {
      if (!sound.subarray(block * 4096, (block + 1) * 4096).some(Boolean)) continue;
      writeFileSync(file, Buffer.from(sound).fill(random.bytes(64), block * 4096 + 100, block * 4096 + 164));
      const { status, stderr } = await dmstack([family, 'check', file]);
      if (status === 0) continue;
      noticed++;
      t.regex(stderr, new RegExp(`metadata block ${block} is damaged`));
      if (block === 0) continue;
      const saved = await ours(family, 'dump', '-r', '-o', site.file('xml'), file).then(() =>
        readFileSync(site.file('xml'), 'utf8'),
      );
      t.is(saved.split('\n', 1)[0], xml.split('\n', 1)[0]);
      const fresh = site.image(`fresh${block}`, MiB);
      await ours(
        family,
        ...(family === 'cache' ? ['repair', '-i', file] : ['restore', '-i', site.file('xml')]),
        '-o',
        fresh,
      );
      await real(`${family}_check`, fresh);
    }
    t.true(noticed >= 5);
  });

test('bad XML names its line, and leaves the output as it was', async (t) => {
  const site = new Life(t);
  const cache = (body) =>
    `<superblock uuid="" block_size="64" nr_cache_blocks="4" policy="smq" hint_width="4">\n${body}</superblock>`;
  const mapping = (slot) => `<mapping cache_block="${slot}" origin_block="1" dirty="true"/>`;
  for (const [family, xml, message] of [
    ['cache', cache(`<mappings>${mapping(4)}</mappings>`), /xml:2: .*cache_block is "4"/],
    ['cache', cache(`<mappings>${mapping(0)}${mapping(1)}</mappings>`), /in the cache twice/],
    ['cache', cache('<hints><hint cache_block="0" data="AA=="/></hints>'), /xml:2: .*4 bytes in base64/],
    ['era', cache(''), /xml:1: .*lacks the attribute nr_blocks/],
    ['era', '<superblock block_size="8" nr_blocks="2000000000" current_era="1"/>', /metadata device is full/],
  ]) {
    writeFileSync(site.file('xml'), xml);
    const { status, stderr } = await dmstack([family, 'restore', '-i', site.file('xml'), '-o', site.image('out', MiB)]);
    t.is(status, 1);
    t.regex(stderr, message);
    t.false(readFileSync(site.file('out')).some(Boolean));
  }
});

testWith(TOOLS, 'the estimates of sizes are those of the real tools', async (t) => {
  for (const args of ['--nr-blocks 10240', '--block-size 128 --device-size 1024000 --max-hint-width 8'])
    await sameAsReal(t, 'cache', 'metadata-size', ...args.split(' '));
  for (const args of [
    '-b64k -s1t -m1000',
    '-b128 -s1t -m1k -ug',
    '-b1m -s100G -m1 -ut -n',
    '-b64k -s1p -m10 -uM -nshort',
    '-b64k -s1g -m1 -ub -nlong',
  ])
    await sameAsReal(t, 'thin', 'metadata-size', ...args.split(' '));
});

testWith(TOOLS, 'rmap agrees with thin_rmap, and trim discards only free blocks', async (t) => {
  const site = new Life(t);
  writeFileSync(site.file('xml'), poolXml({ 1: [[0, 0, 10], [10, 10, 2, 1]], 2: [[5, 20, 8]] })); // prettier-ignore
  const metadata = site.image('metadata', MiB);
  await ours('thin', 'restore', '--nr-data-blocks', '32', '-i', site.file('xml'), '-o', metadata);
  t.regex(
    await sameAsReal(t, 'thin', 'rmap', '--region', '3..11', '--region', '9..24', metadata),
    /^data 3..12 -> thin\(1\)/,
  );
  writeFileSync(site.file('data'), Buffer.alloc(2 * MiB, 1));
  await ours('thin', 'trim', '--metadata-dev', metadata, '--data-dev', site.file('data'));
  const data = readFileSync(site.file('data'));
  t.is(
    Array.from({ length: 32 }, (_, block) => data[block * 65_536]).join(''),
    `${'1'.repeat(12)}${'0'.repeat(8)}${'1'.repeat(8)}0000`,
  );
});

test('the first format of a zoned image opens whole', async (t) => {
  const site = await new Life(t).start();
  writeFileSync(
    site.file('smr'),
    brotliDecompressSync(readFileSync(new URL('../fixtures/zoned-1.img.br', import.meta.url))),
  );
  await site.client.create('z', `0 8 zoned ${site.file('smr')}`);
  t.true(
    await site.holds(
      'z',
      0,
      Buffer.alloc(2 * MiB)
        .fill(3, 0, 4096)
        .fill(2, 4096, 8192)
        .fill(4, MiB + 8192, MiB + 12_288),
    ),
  );
});

test('zoned formats an image, spares other data, and finds damage', async (t) => {
  const site = await new Life(t).start();
  const image = site.image('smr', 64 * MiB);
  t.regex((await dmstack(['zoned', 'format', image])).stderr, /--zone-size/);
  await site.client.create('z', await ours('zoned', 'format', '--zone-size', '1M', image));
  await site.put('z', 4096, A);
  await site.restart(undefined, 'SIGKILL');
  t.true(await site.holds('z', 4096, A));
  await site.client.remove('z');
  t.regex((await dmstack(['zoned', 'format', image])).stderr, /holds a zoned device.*--force/);
  t.like(JSON.parse(await ours('zoned', 'check', '--json', image)), { passed: true, validBytes: MiB });
  // The first two chunks get one zone.
  writeFileSync(image, readFileSync(image).fill(Buffer.from('14000000ffffffff', 'hex'), 4096, 4096 + 16));
  const { status, stderr } = await dmstack(['zoned', 'check', image]);
  t.is(status, 1);
  t.regex(stderr, /chunk 1 has zone 20, which chunk 0 has too/);
});

nodeTest(
  ['lvm', 'thin_check'],
  'LVM attaches, changes and takes away each kind of cache, across a stop and a kill',
  async (t) => {
    const site = await new Shell(t).begin();
    await site.script(`
    vgcreate vg /dev/mapper/d0 /dev/mapper/d1
    lvcreate -y -n slow -L 32M vg /dev/mapper/d0
    lvcreate -y --type cache --cachemode writeback -n pool -L 8M vg/slow /dev/mapper/d1
    put A /dev/vg/slow
    restart KILL
    lvextend -L +8M vg/slow
    lvchange --cachemode writethrough vg/slow
    lvconvert -y --uncache vg/slow
    holds A /dev/vg/slow
    for type in "cache --cachemode writeback" writecache; do
      lvcreate -y -an -n fast -L 16M vg /dev/mapper/d1
      lvconvert -y --type $type --cachevol fast vg/slow
      put A /dev/vg/slow
      put B /dev/vg/slow
      restart TERM
      vgchange -an vg
      vgchange -ay vg
      lvconvert -y --splitcache vg/slow
      holds B /dev/vg/slow
      lvremove -y vg/fast
    done`);
  },
);
