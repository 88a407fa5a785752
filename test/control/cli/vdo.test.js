import test from 'ava';
import { createHash, randomBytes } from 'node:crypto';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { brotliDecompressSync } from 'node:zlib';
import { findSuperblock } from '../../../dist/core/volume/index.js';
import { killRepeatedly } from '../../simulation/volume/kill-loop.js';
import { Random } from '../../simulation/world.js';
import { readBytes, Site } from '../../support/site.js';
import { MiB } from '../../support/system.js';
import { serveUnlocked } from '../../support/unlocked.js';
import { edited, prose } from '../../support/versions.js';

const table = (device, more = '', sectors = 2_097_152, blocks = 16_384) =>
  `0 ${sectors} vdo V4 ${device} ${blocks} 4096 32768 16380 ${more}`;

for (const codecs of ['tuned', 'portable']) {
  test.serial(`the image of format 1 opens whole with the ${codecs} codecs`, async (t) => {
    const site = await new Site(t).start({ env: { ...process.env, DMSTACK_CODECS: codecs } });
    const fixture = (name) => readFileSync(new URL(`../../fixtures/${name}`, import.meta.url));
    writeFileSync(site.file('v.img'), brotliDecompressSync(fixture('format-1.img.br')));
    t.regex(await site.output('vdo', 'check', site.file('v.img')), /sound/);
    await site.client.create('v', table(site.file('v.img')));
    const content = await readBytes(await site.open('v'), 0, 16 * MiB);
    t.is(createHash('sha256').update(content).digest('hex'), String(fixture('format-1.sha256')).trim());
  });
}

test.serial('compact packs a volume of stack.ini durably, and stats say what that saves', async (t) => {
  const site = new Site(t);
  site.image('v.img', 64 * MiB);
  await site.configure('[volume.v]\ndevice = v.img\nsize = 1G\n').start();
  const content = Buffer.concat([prose(1, MiB), edited(prose(1, MiB), 2)]);
  await (await site.open('v')).write(0, content);
  t.regex(await site.output('vdo', 'compact', 'v'), /^v used .*, and now uses /);
  await site.daemon.kill();
  await site.start();
  const { compression, physicalBytesUsed, savedBytes, packing } = await site.client.volumeStatistics('v');
  t.deepEqual([compression, packing.unpackedChunks], ['auto', 0]);
  t.true(physicalBytesUsed < 0.7 * MiB && savedBytes.differences > 0.9 * MiB && savedBytes.packing > 0.4 * MiB);
  t.regex(await site.output('vdo', 'stats', '--savings'), /Differences\nv /);
  t.true((await readBytes(await site.open('v'), 0, content.length)).equals(content));
});

test.serial('[full] format needs --force for anything but a blank device', async (t) => {
  const site = await new Site(t).start();
  const image = site.file('v.img');
  writeFileSync(image, Buffer.alloc(64 * MiB).fill('EFI PART', 512, 520));
  t.regex((await site.run(['vdo', 'format', image])).stderr, /GPT partition table.*--force/);
  t.regex((await site.run(['vdo', 'check', image])).stderr, /no volume is here/);
  t.regex(
    (await site.run(['vdo', 'format', site.image('small.img', 63 * MiB)])).stderr,
    /small\.img: a volume needs 64 MiB/,
  );
  await site.output('vdo', 'format', '--force', image);
  t.regex((await site.run(['vdo', 'format', image])).stderr, /already holds a volume/);
  await site.output('vdo', 'check', image);
  await site.client.create('v', table(image));
  t.regex(await site.output('vdo', 'stats', '--verbose', 'v'), /^ +logical bytes +: 1073741824$/m);
});

test.serial('[full] two writers on one host never open one volume, by any route, but a copy opens', async (t) => {
  const one = await new Site(t).start();
  const other = await new Site(t).start();
  const image = one.image('v.img', 64 * MiB);
  await one.client.create('v', table(image));
  await t.throwsAsync(one.client.create('again', table(image)), {
    code: 'EBUSY',
    message: /belongs to the vdo device v/,
  });
  t.regex((await one.run(['gateway', image])).stderr, /has it locked/);
  const uri = await serveUnlocked(t, image);
  await t.throwsAsync(other.client.create('v', table(uri)), { code: 'EIO', message: /in use/ });
  t.regex((await other.run(['vdo', 'check', '--repair', uri])).stderr, /in use/);
  copyFileSync(image, other.file('copy.img'));
  await other.client.create('v', table(other.file('copy.img')));
});

test.serial('a reload grows the volume and changes its settings; messages answer as dm-vdo does', async (t) => {
  const site = await new Site(t).start();
  const { client } = site;
  const image = site.image('v.img', 128 * MiB);
  await client.create('v', table(image));
  const device = await site.open('v');
  await device.write(0, Buffer.alloc(8192, 'ab'));
  await t.throwsAsync(client.load('v', table(image, '', 8)), { code: 'EINVAL', message: /cannot shrink/ });
  for (const bad of ['hash 1', 'compressionType gzip', 'logical 61', 'maxDiscard 0', 'nonesuch 1', 'compression']) {
    await t.throwsAsync(client.load('v', table(image, bad)), { code: 'EINVAL' });
  }
  await client.replace(
    'v',
    table(image, 'compression on compressionType zstd:2 hash 1 logical 1 physical 1', 2 ** 43, 32_768),
  );
  t.deepEqual(await readBytes(device, 0, 8192), Buffer.alloc(8192, 'ab'));
  t.regex(
    await client.message('v', 'config'),
    /^\{ version : 1, physicalSize : 134217728, logicalSize : 4503599627370496, /,
  );
  t.regex(
    await client.message('v', 'stats'),
    /logicalBlocksUsed : 2, .*hashLock : \{ dedupeAdviceValid : 0, .*concurrentDataMatches : 1, /,
  );
  await client.message('v', 'compression lz4');
  await client.message('v', 'index-close');
  t.like(await client.volumeStatistics('v'), { compression: 'lz4', indexState: 'closed' });
  await device.close();
  await client.remove('v');
  await t.throwsAsync(client.create('v', table(image)), { code: 'EIO' });
});

test.serial('[full] scrub and check --repair list what was lost', async (t) => {
  const site = await new Site(t).start();
  const image = site.image('v.img', 64 * MiB);
  const data = new Random(1).bytes(16_384);
  await site.client.create('v', table(image));
  const device = await site.open('v');
  await device.write(MiB, data);
  await device.close();
  t.regex(await site.output('vdo', 'scrub', 'v'), /sound; 4 stored blocks/);
  await site.client.suspend('v');
  const bytes = readFileSync(image);
  bytes[bytes.indexOf(data.subarray(5000, 5100))] ^= 1;
  writeFileSync(image, bytes, { flag: 'r+' });
  await site.client.resume('v');
  const lost = /lost: logical bytes 1052672-1056767 /;
  t.regex((await site.run(['vdo', 'scrub', 'v'])).stdout, lost);
  await site.client.remove('v');
  t.is((await site.run(['vdo', 'check', image])).status, 1);
  t.regex((await site.run(['vdo', 'check', '--repair', image])).stdout, lost);
  t.regex(await site.output('vdo', 'check', image), /sound; 3 stored blocks/);
});

test.serial('[full] kill -9 under NBD load loses no flushed block', (t) => t.notThrowsAsync(killRepeatedly(t, 1, 4)));

test.serial('[full] an import keeps nothing of a longer source whose import was cut short', async (t) => {
  const site = new Site(t);
  const image = site.image('v.img', 64 * MiB);
  const importing = (name) => site.run(['vdo', 'import', '--json', '--logical-size', '1G', site.file(name), image]);
  writeFileSync(site.file('long.img'), randomBytes(64 * MiB));
  writeFileSync(site.file('short.img'), randomBytes(MiB));
  t.regex((await importing('long.img')).stderr, /it is full/);
  t.is(JSON.parse((await importing('short.img')).stdout).logicalBytesUsed, MiB);
});

test.serial('[full] a volume that replaces an unfinished import names the one that was last served', async (t) => {
  const site = await new Site(t).start();
  const image = site.image('v.img', 64 * MiB);
  const superblock = async () => {
    const bytes = readFileSync(image);
    return (await findSuperblock({ size: bytes.length, read: async (at, into) => bytes.copy(into, 0, at) })).newest;
  };
  await site.client.create('v', table(image));
  await site.client.remove('v');
  const { volumeId } = await superblock();
  writeFileSync(site.file('long.img'), randomBytes(64 * MiB));
  await site.output('vdo', 'format', '--force', image);
  t.regex((await site.run(['vdo', 'import', site.file('long.img'), image])).stderr, /it is full/);
  await site.output('vdo', 'format', '--force', image);
  t.is((await superblock()).replaces, volumeId);
});

test.serial('[full] a repair on an exported mirror drops nothing that one of its copies has', async (t) => {
  const site = await new Site(t).start();
  const legs = ['left.img', 'right.img'].map((name) => site.image(name, 64 * MiB));
  const data = new Random(1).bytes(8192);
  await site.client.create('pair', `0 131072 raid raid1 2 0 nosync 2 - ${legs.join(' - ')}`);
  await site.client.create('v', table('/dev/mapper/pair'));
  const device = await site.open('v');
  await device.write(0, data);
  await device.close();
  await site.client.remove('v');
  for (const [i, leg] of legs.entries()) {
    const bytes = readFileSync(leg);
    bytes[bytes.indexOf(data.subarray(i * 4096, i * 4096 + 64))] ^= 1;
    writeFileSync(leg, bytes, { flag: 'r+' });
  }
  t.regex(await site.output('vdo', 'check', '--repair', site.uri('pair')), /sound; 2 stored blocks/);
});

test.serial('[full] an import with sizes that no volume can have leaves no file in the way of the next', async (t) => {
  const site = new Site(t);
  const source = site.image('source.img', MiB);
  const importWith = (size) => site.run(['vdo', 'import', '--physical-size', size, source, site.file('v.img')]);
  t.regex((await importWith('10M')).stderr, /v\.img: a volume needs 64 MiB/);
  t.regex((await importWith('64M')).stdout, /Imported and verified/);
});
