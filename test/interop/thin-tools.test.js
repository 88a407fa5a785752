import { readFileSync, writeFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { unpack } from '../../dist/control/cli/tools/thin/pack.js';
import { Block, packU64 } from '../../dist/core/formats/persistent-data/blocks/block.js';
import { BlockManager } from '../../dist/core/formats/persistent-data/blocks/block-manager.js';
import { NODE, Node } from '../../dist/core/formats/persistent-data/btree/node.js';
import { readSuperblock, SUPERBLOCK } from '../../dist/core/formats/thin/format.js';
import { ThinMetadata } from '../../dist/core/formats/thin/metadata.js';
import { salvage } from '../../dist/core/formats/thin/salvage.js';
import { Random, seeds } from '../simulation/world.js';
import { readBytes, Site } from '../support/site.js';
import { dmstack, isInstalled, MiB, run, succeed } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';
import {
  agreeWithRealTools,
  dumpOf,
  hasYardstickTools,
  meaningOf,
  memoryDevice,
  poolXml,
  problemsIn,
} from '../support/thin.js';

const TOOLS = ['thin_check'];
const BLOCK = 65_536;
const ours = (...args) => dmstack(['thin', ...args]);
const SMALL = poolXml({
  1: [[0, 0, 10], [10, 30, 1, 1], [20, 40, 600]],
  2: [[0, 0, 5], [5, 20, 3, 1], [12, 25, 2, 1], [20, 40, 590]],
  7: [],
}); // prettier-ignore

async function restored(site, xml, name = 'metadata', tool = (...args) => ours('restore', ...args)) {
  writeFileSync(site.file('in.xml'), xml);
  await succeed(tool('-i', site.file('in.xml'), '-o', site.image(name, xml === SMALL ? MiB : 16 * MiB)));
  return site.file(name);
}

const realRestore = (...args) => run('thin_restore', args);

/** Changes a block, and gives it the right checksum. */
function forge(bytes, number, kind, change) {
  const block = new Block(number, kind, bytes.subarray(number * 4096, (number + 1) * 4096));
  change(block);
  block.sealed();
}

async function deviceRoot(bytes, id) {
  return (await (await ThinMetadata.open(new BlockManager(memoryDevice(bytes)))).device(id)).root;
}

testWith(TOOLS, 'dump, ls and delta print what the real tools print', async (t) => {
  const site = new Site(t);
  const mine = await restored(site, SMALL);
  const theirs = await restored(site, SMALL, 'theirs', realRestore);
  await agreeWithRealTools(readFileSync(mine), site.file('copy'));
  t.is(await dumpOf(readFileSync(mine)), SMALL);
  for (const line of [
    'dump',
    'dump -f human_readable',
    'dump --dev-id 2 --dev-id 7',
    'dump --skip-mappings',
    'ls',
    'ls --no-headers -o DEV,EXCLUSIVE,SHARED_BLOCKS,MAPPED_SECTORS,EXCLUSIVE_BYTES,TRANSACTION',
    'delta --snap1 1 --snap2 2',
    'delta --verbose --snap1 2 --snap2 1',
    'delta --snap1 1 --snap2 9',
    'dump -m',
  ]) {
    const [tool, ...args] = [...line.split(' '), theirs];
    const { stdout, status } = await run(`thin_${tool}`, args);
    const answer = await ours(tool, ...args);
    if (await hasYardstickTools()) t.like(answer, status === 0 ? { stdout, status } : { status }, line);
    else if (tool === 'dump' && stdout.startsWith('<')) t.is(meaningOf(answer.stdout), meaningOf(stdout), line);
    else t.is(answer.status, Math.sign(status), line);
  }
});

testWith(TOOLS, 'a pool that thin_restore wrote, three levels deep and much shared, is used and changed', async (t) => {
  const site = await new Site(t).start();
  const shared = [[0, 0, 300]];
  const xml = poolXml({ 0: [[0, 0, 66_000]], 1: shared, 2: shared, 3: shared, 4: shared }, { dataBlocks: 70_000 });
  const metadata = await restored(site, xml, 'metadata', realRestore);
  const bytes = readFileSync(metadata);
  const blocks = new BlockManager(memoryDevice(bytes));
  const root = new Node(await blocks.read(await deviceRoot(bytes, 0), NODE));
  t.false(new Node(await blocks.read(root.child(0), NODE)).isLeaf);
  const send = (text) => site.client.message('pool', text);
  const data = site.image('data', 90_000 * BLOCK);
  writeFileSync(data, Buffer.alloc(BLOCK, 9), { flag: 'r+' });
  await site.client.create('pool', `0 ${90_000 * 128} thin-pool ${metadata} ${data} 128 0`);
  for (const id of [5, 6, 7]) await send(`create_snap ${id} 0`);
  await send('reserve_metadata_snap');
  const frozen = await succeed(ours('dump', '-m', metadata));
  t.regex((await ours('dump', metadata)).stderr, /locked/);
  const random = new Random(1);
  for (const id of [0, 1, 5]) {
    await site.client.create(`t${id}`, `0 ${70_000 * 128} thin /dev/mapper/pool ${id}`);
    const device = await site.open(`t${id}`);
    await device.write(512, Buffer.alloc(512, id));
    t.deepEqual(
      [...(await readBytes(device, 0, 1536))].filter((_, i) => i % 512 === 0),
      [9, id, 9],
    );
    for (let i = 0; i < 60; i++) await device.write(random.below(70_000) * BLOCK, Buffer.alloc(512, 1));
    for (let i = 0; i < 4; i++) await device.discard((1 + random.below(60_000)) * BLOCK, random.below(9000) * BLOCK);
    await device.flush();
  }
  for (const id of [2, 6]) await send(`delete ${id}`);
  await agreeWithRealTools(readFileSync(metadata), site.file('copy'));
  const theirs = await succeed(run('thin_dump', ['-m', site.file('copy')]));
  const sizeless = (dump) => meaningOf(dump.replace(/nr_data_blocks="\d+"/, ''));
  // Version 0.9 does not know how many data blocks a metadata snapshot has.
  if (await hasYardstickTools()) t.is(theirs, frozen.replace('"90000"', '"0"'));
  else t.is(sizeless(theirs), sizeless(frozen));
  await send('release_metadata_snap');
  await site.daemon.kill();
  await agreeWithRealTools(readFileSync(metadata), site.file('copy'));
  t.is((await readBytes(await (await site.start()).open('t5'), 512, 512))[0], 5);
  await site.daemon.kill('SIGTERM');

  await succeed(ours('repair', '-i', metadata, '-o', site.image('repaired', 4 * MiB)));
  await agreeWithRealTools(readFileSync(site.file('repaired')), site.file('copy'));
  t.is(await dumpOf(readFileSync(site.file('repaired'))), await dumpOf(readFileSync(metadata)));
});

test.serial('restore reads XML as people save it, and a refusal leaves the output alone', async (t) => {
  const site = new Site(t);
  const [head, first, ...rest] = SMALL.split('\n');
  const variants = [
    `\ufeff<?xml version="1.0" encoding="UTF-8"?>\r\n${SMALL.replaceAll('\n', '\r\n')}`,
    `\ufeff${head}<def name="a">${rest[0]}</def>${first}${rest[2]}<ref name="a"/>${rest[1]}${rest.slice(3).join('')}`,
  ];
  for (const xml of variants) t.is(await dumpOf(readFileSync(await restored(site, xml))), SMALL);
  const before = readFileSync(site.file('metadata'));
  for (const [xml, message] of [
    [SMALL.replace('data_block="30"', 'data_block="1000"'), /in\.xml:4: data block 1000 is past the end/],
    [SMALL.replace('origin_block="10"', 'origin_block="9"'), /in\.xml:4: block 9 of device 1 is mapped twice/],
    [SMALL.replace('dev_id="2"', 'dev_id="1"'), /in\.xml:7: .*already has a device 1/],
    [SMALL.replace(' length="10"', ''), /in\.xml:3: <range_mapping> lacks the attribute length/],
    [Buffer.from(`\ufeff${SMALL}`, 'utf16le'), /in\.xml: it is not UTF-8/],
    [SMALL.slice(0, -14), /in\.xml:\d+:\d+: unclosed tag/],
  ]) {
    writeFileSync(site.file('in.xml'), xml);
    const { status, stderr } = await ours('restore', '-i', site.file('in.xml'), '-o', site.file('metadata'));
    t.is(status, 1);
    t.regex(stderr, message);
  }
  t.true(readFileSync(site.file('metadata')).equals(before));
});

testWith(TOOLS, 'check names what damage costs, and repair saves the rest', async (t) => {
  const site = new Site(t);
  const file = await restored(site, SMALL);
  const sound = readFileSync(file);
  const repair = async (...flags) => {
    const before = readFileSync(file);
    const result = await ours('repair', '-i', file, '-o', site.image('out', MiB), ...flags);
    t.true(readFileSync(file).equals(before));
    if (result.status === 0) await agreeWithRealTools(readFileSync(site.file('out')), site.file('copy'));
    return { ...result, xml: result.status === 0 && (await dumpOf(readFileSync(site.file('out')))) };
  };
  const root = await deviceRoot(sound, 1);
  const leaf = new Node(new Block(root, NODE, sound.subarray(root * 4096))).child(0);
  writeFileSync(file, Buffer.from(sound).fill(1, leaf * 4096 + 100, leaf * 4096 + 101));
  const { status, stderr } = await ours('check', file);
  t.is(status, 1);
  t.regex(stderr, /device 1 lacks the mappings of blocks 0 to \d+: .*checksum/);
  t.is((await ours('check', '--skip-mappings', file)).status, 0);
  const saved = await repair();
  t.regex(saved.stderr, /device 1: blocks 0 to \d+ are lost/);
  t.true(saved.xml.endsWith(SMALL.slice(SMALL.indexOf('  <device dev_id="2"'))));

  writeFileSync(file, Buffer.from(sound).fill(0, 0, 4096));
  t.regex((await repair()).stderr, /give --transaction-id/);
  t.is((await repair('--transaction-id=3', '--data-block-size=128', '--nr-data-blocks=1000')).xml, SMALL);
});

testWith(TOOLS, 'check corrects leaks and clears needs_check only when asked', async (t) => {
  const site = new Site(t);
  const file = await restored(site, SMALL);
  const bytes = readFileSync(file);
  const metadata = await ThinMetadata.open(new BlockManager(memoryDevice(bytes)));
  metadata.transactions.counts.allocate();
  await metadata.dataMap.add(999, 2 ** 31);
  metadata.superblock.flags = 1;
  await metadata.commit();
  writeFileSync(file, bytes);
  t.is((await run('thin_check', [file])).status, (await hasYardstickTools()) ? 1 : 64);
  t.like(JSON.parse((await ours('check', '--json', file)).stdout), { passed: false, fatal: 0, leaks: 2 });
  t.is((await ours('check', '--ignore-non-fatal-errors', file)).status, 0);
  t.is((await ours('check', '--clear-needs-check-flag', file)).status, 1);
  t.true(readFileSync(file).equals(bytes));
  await succeed(ours('check', '--auto-repair', file));
  await agreeWithRealTools(readFileSync(file), site.file('copy'));
  t.is(await dumpOf(readFileSync(file)), SMALL);
});

test.serial('cycles and wild numbers under good checksums give a report', async (t) => {
  const sound = readFileSync(await restored(new Site(t), SMALL));
  const root = await deviceRoot(sound, 1);
  const cyclic = Buffer.from(sound);
  forge(cyclic, root, NODE, (block) => new Node(block).setChild(0, root));
  t.regex((await problemsIn(cyclic))[0], /cycle/);
  await t.throwsAsync(dumpOf(cyclic), { code: 'EILSEQ' });

  const { metadataMap } = await readSuperblock(new BlockManager(memoryDevice(sound)));
  const sink = { begin() {}, beginDevice() {}, map() {}, endDevice() {}, end() {} };
  const isReport = (error) => t.is(error.name, 'StackError', error.stack);
  let found = 0;
  for (const seed of seeds(400)) {
    const random = new Random(seed);
    const bytes = Buffer.from(sound);
    const number = random.below(metadataMap.allocated);
    const at = 4 * random.pick([1 + random.below(12), 508 + random.below(8), number ? 8 : 16 + random.below(70)]);
    const value = random.pick([0, 1, random.below(20), 2 ** 31, 2 ** 32 - 1]);
    forge(bytes, number, number === 0 ? SUPERBLOCK : NODE, (block) => block.setU32(at, value));
    await problemsIn(bytes).then((problems) => (found += Math.sign(problems.length)), isReport);
    await dumpOf(bytes).catch(isReport);
    await salvage(new BlockManager(memoryDevice(bytes)), {}, () => {})
      .then((contents) => contents.copyTo(sink))
      .catch(isReport);
  }
  if (!process.env.SEED) t.true(found > 150, `${found}`);
});

test.serial('unpack reverses pack', async (t) => {
  const site = new Site(t);
  const file = await restored(site, SMALL);
  await succeed(ours('pack', '-i', file, '-o', site.file('pack')));
  await succeed(ours('unpack', '-i', site.file('pack'), '-o', site.file('back')));
  t.true(readFileSync(site.file('back')).equals(readFileSync(file)));
  // The real packer came with version 1 of the tools.
  if (isInstalled('thin_metadata_pack')) {
    await succeed(run('thin_metadata_unpack', ['-i', site.file('pack'), '-o', site.file('by them')]));
    await succeed(run('thin_metadata_pack', ['-i', file, '-o', site.file('their pack')]));
    await succeed(ours('unpack', '-i', site.file('their pack'), '-o', site.file('by us')));
    for (const name of ['by them', 'by us']) t.true(readFileSync(site.file(name)).equals(readFileSync(file)), name);
  }
  writeFileSync(site.file('pack'), readFileSync(site.file('pack')).subarray(0, -9));
  t.regex((await ours('unpack', '-i', site.file('pack'), '-o', site.file('back'))).stderr, /damaged or cut short/);
});

test.serial('a slip in the arguments destroys no metadata, disk or backup', async (t) => {
  const site = new Site(t);
  const metadata = await restored(site, SMALL);
  const other = await restored(site, SMALL, 'other');
  const xml = site.file('in.xml');
  const pack = site.file('pack');
  const volume = site.image('volume', 64 * MiB);
  await succeed(ours('pack', '-i', metadata, '-o', pack));
  await succeed(dmstack(['vdo', 'format', volume]));
  for (const [args, victim, message] of [
    [['thin', 'pack', '-i', pack, '-o'], metadata, /may be a disk/],
    [['thin', 'pack', '--force', '-i', pack, '-o'], metadata, /no thin metadata.*thin unpack/],
    [['thin', 'pack', '-i', volume, '-o'], pack, /no thin metadata/],
    [['thin', 'dump', other, '-o'], metadata, /may be a disk/],
    [['thin', 'unpack', '-i', pack, '-o'], other, /holds a thin pool's metadata.*--force/],
    [['thin', 'restore', '-i', xml, '-o'], volume, /holds a dmstack volume.*--force/],
    [['thin', 'repair', '-i', metadata, '-o'], volume, /holds a dmstack volume.*--force/],
    [['failover', 'test', '--html'], volume, /may be a disk/],
  ]) {
    const before = readFileSync(victim);
    const { status, stderr } = await site.run([...args, victim]);
    t.is(status, 1);
    t.regex(stderr, message);
    t.true(readFileSync(victim).equals(before), args.join(' '));
  }
  await succeed(ours('pack', '-i', other, '-o', pack));
  await succeed(ours('dump', '-o', xml, metadata));
  await succeed(ours('unpack', '--force', '-i', pack, '-o', other));
  await succeed(ours('restore', '--force', '-i', xml, '-o', volume));
  t.is(await succeed(ours('dump', volume)), SMALL);
});

test('unpack runs every instruction of the real packer', async (t) => {
  const program = Buffer.from(
    '0105 72 13 220001 32 4101 52 b002 0107 11 0109 51 92abcd a106010203040506 61f5'.replaceAll(' ', ''),
    'hex',
  );
  const chunk = deflateSync(Buffer.concat([packU64(0), program]));
  const file = Buffer.concat([Buffer.from('77ef0963aaa037a5', 'hex'), packU64(3, 4096, 1, chunk.length), chunk]);
  const device = memoryDevice(Buffer.alloc(4096));
  await unpack(
    (async function* () {
      yield file;
    })(),
    async () => device,
  );
  const words = [5, 8, 11, 267, 265, 264, 264, 264, 7 * 2 ** 24 + 9, 8 * 2 ** 24 + 9];
  const expected = [packU64(...words), Buffer.from('abcd010203040506', 'hex'), packU64(...new Array(501).fill(264))];
  t.deepEqual(device.bytes, Buffer.concat(expected));
});
