// Disks of Linux's dm-vdo, "vdo import" and "vdo estimate".
import test from 'ava';
import { createHash, randomBytes } from 'node:crypto';
import { closeSync, openSync, readFileSync, readSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { DmVdo } from '../../../dist/core/formats/dm-vdo/index.js';
import { defaultCodecs } from '../../../dist/core/volume/index.js';
import { Random } from '../../simulation/world.js';
import { Life } from '../../support/life.js';
import { readBytes } from '../../support/site.js';
import { eventually, MAIN, MiB, run, start, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';
import { edited, prose } from '../../support/versions.js';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const json = async (site, ...args) => JSON.parse(await site.output('vdo', ...args, '--json'));

async function linuxDisk(site, name) {
  const recording = (file) => fileURLToPath(new URL(`../../recordings/dm-vdo/${name}/${file}`, import.meta.url));
  const image = site.file(`${name}.img`);
  await succeed(run('qemu-img', ['convert', '-O', 'raw', recording('disk.qcow2'), image]));
  const { table, extents } = JSON.parse(readFileSync(recording('case.json'), 'utf8'));
  return {
    image,
    table: table.replace(/\/dev\/\w+/, image),
    extents: extents.filter(({ length }) => length <= 4 * MiB),
  };
}

async function assertExtents(t, site, name, extents) {
  const device = await site.open(name);
  for (const { offset, length, sha256: sum, what } of extents)
    t.is(sha256(await readBytes(device, offset, length)), sum, what);
  await device.close();
}

for (const name of ['small', 'dirty']) {
  testWith(['qemu-img'], `the ${name} dm-vdo disk is served and imported, and never written`, async (t) => {
    const site = await new Life(t).start();
    const { image, table, extents } = await linuxDisk(site, name);
    const before = statSync(image).mtimeMs;
    const create = (...flags) => site.run(['dmsetup', 'create', 'old', ...flags, '--table', table]);
    t.regex((await create()).stderr, /never written here.*--readonly.*vdo import/);
    await succeed(create('--readonly'));
    await assertExtents(t, site, 'old', extents);
    const [used, total] = (await site.client.status('old'))[0].parameters.split(' ').slice(-2).map(Number);
    t.true(used > total / 2 && used < total, 'its index alone takes most of it');
    await site.restart(undefined, 'SIGKILL');
    await assertExtents(t, site, 'old', extents);
    await site.client.remove('old');

    const imported = await json(site, 'import', image, site.file('new.img'));
    await site.client.create('new', imported.table);
    await assertExtents(t, site, 'new', extents);
    t.is(statSync(image).mtimeMs, before);
  });

  testWith(['qemu-img'], `damage to the ${name} dm-vdo disk gives data or an error that names it`, async (t) => {
    const { image, extents } = await linuxDisk(new Life(t), name);
    const fd = openSync(image);
    const size = statSync(image).size;
    t.teardown(() => closeSync(fd));
    const filled = new Set();
    async function readAll(damage) {
      async function read(offset, into) {
        if (offset < 0 || offset + into.length > size) throw new Error(`a read outside the disk, at ${offset}`);
        readSync(fd, into, 0, into.length, offset);
        for (let at = 0; !damage && at < into.length; at += 4096) if (into[at] || into[at + 8]) filled.add(offset + at);
        for (const [at, byte] of damage ?? []) if (at >= offset && at < offset + into.length) into[at - offset] = byte;
      }
      const extentsOf = async (offset, length) => [{ length, hole: false }];
      const disk = await DmVdo.open({ size, read, extents: extentsOf }, defaultCodecs().unpackLz4);
      for (const { offset, length } of extents.filter((extent) => extent.length < MiB)) {
        await readBytes(disk, offset, length);
        await disk.extents(offset, disk.size - offset);
      }
    }
    await readAll();
    const blocks = [...filled];
    let refused = 0;
    for (let seed = 0; seed < (name === 'small' ? 300 : 25); seed++) {
      const random = new Random(seed);
      const damage = Array.from({ length: 20 }, () => [random.pick(blocks) + random.below(100), random.below(256)]);
      await readAll(damage).catch((error) => {
        refused++;
        t.true(['EIO', 'EINVAL', 'ENOTSUP'].includes(error.code), `seed ${seed}: ${error.stack}`);
      });
    }
    t.true(refused > 0);
  });
}

/** Text, noise, copies of both, and a hole. */
function mixedImage(site, name, noiseMiB) {
  const text = Buffer.from(
    Array.from({ length: 400_000 }, (_, i) => `line ${i} costs ${(i * 7919) % 1013}\n`).join(''),
  );
  const words = text.subarray(0, 8 * MiB);
  const noise = randomBytes(noiseMiB * MiB);
  const content = Buffer.concat([
    words,
    Buffer.alloc(4 * MiB),
    noise,
    words,
    noise.subarray(0, MiB),
    Buffer.from('end'),
  ]);
  writeFileSync(site.file(name), content);
  return content;
}

async function assertHolds(t, site, table, content) {
  await site.start();
  await site.client.create('v', table);
  for (let at = 0; at < content.length; at += 16 * MiB)
    t.true(await site.holds('v', at, content.subarray(at, at + 16 * MiB)));
}

test('[full] the estimate is within 5% of the import, for each codec', async (t) => {
  const site = new Life(t);
  mixedImage(site, 'from.img', 2);
  const { results, uniqueBlocks } = await json(site, 'estimate', site.file('from.img'));
  t.is(results.length, 5);
  for (const { compression, physicalBytesUsed } of results) {
    const made = await json(
      site,
      'import',
      '--compression',
      compression,
      site.file('from.img'),
      site.file(compression),
    );
    t.true(Math.abs(physicalBytesUsed / made.physicalBytesUsed - 1) < 0.05, compression);
    t.is(made.uniqueBlocks, uniqueBlocks);
  }
});

test('[full] the estimate foretells the differences between two images', async (t) => {
  const site = new Life(t);
  const first = prose(1, 4 * MiB);
  const images = { one: first, two: edited(first, 2) };
  for (const [name, bytes] of Object.entries({ ...images, both: Buffer.concat(Object.values(images)) }))
    writeFileSync(site.file(name), bytes);
  const { results } = await json(site, 'estimate', site.file('one'), site.file('two'));
  const foretold = Object.fromEntries(results.map((result) => [result.compression, result.physicalBytesUsed]));
  const made = await json(site, 'import', site.file('both'), site.file('to.img'));
  t.is(made.compression, 'auto');
  t.true(Math.abs(foretold.auto / made.physicalBytesUsed - 1) < 0.05, `${foretold.auto}, ${made.physicalBytesUsed}`);
  t.true(foretold.auto < 0.7 * foretold['zstd:3']);
});

test('[full] an import fits a device that holds it only once it is packed', async (t) => {
  const site = new Life(t);
  const first = new Random(1).bytes(8 * MiB);
  writeFileSync(site.file('from.img'), Buffer.concat(Array.from({ length: 8 }, (_, seed) => edited(first, seed))));
  const made = await json(site, 'import', site.file('from.img'), site.image('to.img', 64 * MiB));
  t.true(made.physicalBytesUsed < 12 * MiB, `${made.physicalBytesUsed}`);
});

test('[full] a full device stops an import, which is not served until it has been resumed', async (t) => {
  const site = new Life(t);
  const content = Buffer.concat([mixedImage(site, 'from.img', 70), Buffer.alloc(4093)]);
  const from = site.file('from.img');
  const to = site.image('to.img', 64 * MiB);
  t.regex((await site.run(['vdo', 'import', from, to])).stderr, /it is full; enlarge it/);
  await site.start();
  const early = site.client.create('v', `0 ${content.length / 512} vdo V4 ${to} 16384 4096 32768 16380`);
  await t.throwsAsync(early, { message: /import/ });
  await site.daemon.kill();
  truncateSync(to, 160 * MiB);
  const { stdout, stderr } = await site.run(['vdo', 'import', '--json', from, to]);
  t.regex(stderr, /Resuming at/);
  t.regex((await site.run(['vdo', 'import', from, to])).stderr, /already holds a volume/);

  // A volume of ours gives its data, and so moves to a smaller device.
  const smaller = await json(site, 'import', '--physical-size', '128M', to, site.file('smaller.img'));
  t.is(smaller.logicalBytesUsed, JSON.parse(stdout).logicalBytesUsed);
  await assertHolds(t, site, smaller.table, content);
});

testWith(['nbdkit'], 'an import from a URI that was killed ends whole, though the source has changed', async (t) => {
  const site = new Life(t);
  const from = site.file('from.img');
  const to = site.file('to.img');
  writeFileSync(from, randomBytes(16 * MiB));
  const slow = await site.gateway('slow', '--filter=delay', 'file', from, 'rdelay=300ms');
  const first = start(process.execPath, [MAIN, '--dir', site.dir, 'vdo', 'import', site.gatewayUri('slow'), to]);
  await eventually(() => statSync(to, { throwIfNoEntry: false })?.blocks > 8192);
  await first.kill('SIGKILL');
  await slow.kill();
  const content = randomBytes(16 * MiB);
  writeFileSync(from, content);
  await site.serve('fast', from);
  await assertHolds(t, site, (await json(site, 'import', site.gatewayUri('fast'), to)).table, content);
});
