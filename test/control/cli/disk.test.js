import { randomBytes } from 'node:crypto';
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import test from 'ava';
import { readBytes, Site } from '../../support/site.js';
import { eventually, MAIN, MiB, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

const VOLUMES = '[volume.data]\ndevice = data.img\n[volume.copy]\ndevice = copy.img\n';

async function started(t, more = '') {
  const site = new Site(t);
  for (const name of ['data.img', 'copy.img']) site.image(name, 128 * MiB);
  await site.configure(VOLUMES + more).start();
  const using = async (name, work) => {
    const device = await site.open(name);
    try {
      return await work(device);
    } finally {
      await device.close();
      await eventually(async () => (await site.client.info(name)).openCount === 0);
    }
  };
  return {
    site,
    disks: site.client.disks,
    put: (name, offset, data) => using(name, (device) => device.write(offset, data)),
    get: (name, length, offset = 0) => using(name, (device) => readBytes(device, offset, length)),
    names: async () => (await site.client.disks.list()).map(({ name }) => name),
  };
}

async function whole(stream) {
  const parts = [];
  for await (const part of stream) parts.push(part);
  return Buffer.concat(parts);
}

async function* from(bytes) {
  for (let at = 0; at < bytes.length; at += 50_001) yield bytes.subarray(at, at + 50_001);
}

test('[full] a golden image is imported, cloned, rolled back and destroyed in any order', async (t) => {
  const { site, disks, put, get, names } = await started(t);
  const image = randomBytes(3 * MiB);
  writeFileSync(site.file('golden.img'), image);
  await site.output('disk', 'import', site.file('golden.img'), 'data/golden');
  await site.output('disk', 'snapshot', 'data/golden@v1');
  await site.output('disk', 'clone', 'data/golden@v1', 'data/vm');
  await put('data/vm', MiB, randomBytes(MiB));
  const listed = JSON.parse(await site.output('disk', 'list', '--json'));
  t.like(listed, [
    { name: 'data/golden', sizeBytes: 3 * MiB, usedBytes: 3 * MiB, exclusiveBytes: 0 },
    { name: 'data/golden@v1', exclusiveBytes: 0 },
    { name: 'data/vm', origin: 'data/golden@v1', usedBytes: 3 * MiB, isEstimate: false },
  ]);
  t.is(Math.round(listed[2].exclusiveBytes / 65_536), 16);
  t.regex(
    await site.output('disk', 'list'),
    /\ndata\/golden .*\n {2}data\/golden@v1 .*\n {4}data\/vm .* data\/golden@v1\n/,
  );
  await t.throwsAsync(put('data/golden@v1', 0, image));

  await disks.snapshot('data/vm@changed');
  const changed = await get('data/vm', 3 * MiB);
  await disks.destroy('data/golden');
  t.true((await get('data/golden@v1', 3 * MiB)).equals(image));
  await disks.rollback('data/golden@v1');
  await disks.destroy('data/golden@v1');
  await disks.rename('data/vm', 'data/web');
  t.deepEqual(await names(), ['data/golden', 'data/web', 'data/web@changed']);
  t.true((await get('data/golden', 3 * MiB)).equals(image));
  t.true((await get('data/web@changed', 3 * MiB)).equals(changed));

  await disks.resize('data/web', '1M');
  await disks.resize('data/web', '3M');
  t.true((await get('data/web', 3 * MiB)).equals(Buffer.concat([image.subarray(0, MiB)], 3 * MiB)));
  for (const name of await names()) await disks.destroy(name);
  await eventually(async () => (await site.client.volumeStatistics('data')).uniqueBlocks === 0);
});

test('[full] a stream moves a snapshot whole or by its changes, and a bad one changes nothing', async (t) => {
  const { site, disks, put, get, names } = await started(t);
  const noise = randomBytes(2 * MiB);
  await disks.create('data/vm', '1T');
  await put('data/vm', 0, Buffer.concat([noise, noise, Buffer.alloc(MiB, 'text')]));
  await disks.snapshot('data/vm@one');
  await put('data/vm', 8192, Buffer.concat([randomBytes(4096), Buffer.alloc(4096)]));
  await disks.resize('data/vm', '4M');
  await disks.snapshot('data/vm@two');
  const first = await whole(disks.send('data/vm@one'));
  const second = await whole(disks.send('data/vm@two', { from: '@one' }));
  t.true(first.length < 2.01 * MiB, `${first.length}`);
  t.true(second.length < 5000, `${second.length}`);

  const before = await names();
  const spoilt = Buffer.from(first);
  spoilt[MiB + 500_000] ^= 1;
  const refuses = (bytes, message) => t.throwsAsync(disks.receive('copy/vm', from(bytes)), { message });
  await refuses(first.subarray(0, -1), /cut short/);
  await refuses(spoilt, /damaged/);
  await refuses(Buffer.concat([first, second]), /more follows/);
  await refuses(second, /lacks that very snapshot/);
  t.deepEqual(await names(), before);
  await eventually(async () => (await site.client.volumeStatistics('copy')).uniqueBlocks === 0);

  t.is(await disks.receive('copy/vm', from(first)), 'copy/vm@one');
  await put('copy/vm', 0, randomBytes(4096));
  await refuses(second, /writes that none of its snapshots holds/);
  await disks.rollback('copy/vm@one');
  await disks.receive('copy/vm', from(second));
  await refuses(second, /exists already/);
  t.true((await get('copy/vm@one', 6 * MiB)).equals(await get('data/vm@one', 6 * MiB)));
  for (const name of ['copy/vm', 'copy/vm@two'])
    t.true((await get(name, 4 * MiB)).equals(await get('data/vm', 4 * MiB)));
  t.like(await disks.list('copy/vm@two'), [{ sizeBytes: 4 * MiB, usedBytes: 4 * MiB - 4096 }]);

  await disks.clone('data/vm@two', 'data/child');
  await put('data/child', 0, randomBytes(4096));
  await disks.snapshot('data/child@one');
  await disks.receive('copy/child', disks.send('data/child@one', { from: 'data/vm@two' }));
  t.true((await get('copy/child', 4 * MiB)).equals(await get('data/child', 4 * MiB)));
});

test('[full] unflushed writes outlive a kill, on the right side of a snapshot and a rollback', async (t) => {
  const { site, disks, put, get } = await started(t);
  const [first, second, third] = [1, 2, 3].map((fill) => Buffer.alloc(8192, fill));
  await disks.create('data/vm', '1G');
  const writer = await site.open('data/vm');
  await writer.write(0, first);
  await disks.snapshot('data/vm@one');
  await disks.rename('data/vm', 'web');
  await writer.write(0, second);
  await site.daemon.kill();
  await site.start();
  t.deepEqual([await get('data/web@one', 8192), await get('data/web', 8192)], [first, second]);

  await put('data/web', 0, third);
  await disks.rollback('data/web@one');
  await site.daemon.kill();
  await site.start();
  t.deepEqual(await get('data/web', 8192), first);

  await site.output('stop');
  const elsewhere = new Site(t);
  copyFileSync(site.file('data.img'), elsewhere.file('data.img'));
  await elsewhere.configure('[volume.moved]\ndevice = data.img\n').start();
  t.deepEqual(await readBytes(await elsewhere.open('moved/web@one'), 0, 8192), first);
});

test('[full] a disk in use stays, and the tables on it follow its renames', async (t) => {
  const { site, disks, put, get } = await started(t);
  const data = randomBytes(4096);
  await disks.create('data/vm', '8M');
  await put('data/vm', 0, data);
  await disks.snapshot('data/vm@one');
  await site.client.create('top', '0 8 linear /dev/data/vm 0');
  await site.client.create('old', '0 8 linear data/vm@one 0', { readOnly: true });
  const refusals = [
    () => disks.destroy('data/vm'),
    () => disks.rollback('data/vm@one'),
    () => disks.resize('data/vm', '4M'),
  ];
  for (const refused of refusals) await t.throwsAsync(refused, { code: 'EBUSY', message: /in use by top/ });
  await t.throwsAsync(disks.destroy('data/vm@one'), { code: 'EBUSY' });
  await t.throwsAsync(site.client.replace('data/vm', '0 8 zero'), { message: /is a disk of a volume/ });
  await disks.resize('data/vm', '16M');
  await disks.rename('data/vm', 'data/web');
  await disks.create('data/vm', '8M');
  await site.daemon.kill();
  await site.start();
  t.deepEqual([await get('top', 4096), await get('old', 4096)], [data, data]);
  t.is(await site.output('status', '--check').then(() => 'well'), 'well');

  for (const name of ['top', 'old', 'data']) await site.client.remove(name);
  t.deepEqual(
    (await site.client.list()).map(({ name }) => name),
    ['copy'],
  );
  await site.client.multipathd('reconfigure');
  await eventually(async () => (await site.client.list()).length === 4);
  site.configure('[volume.copy]\ndevice = copy.img\n');
  await site.client.multipathd('reconfigure');
  await eventually(async () => (await site.client.list()).length === 1);
});

testWith(
  ['qemu-io', 'nbdinfo'],
  'one process writes a disk, exports keep their access, and changes are a bitmap',
  async (t) => {
    const sections =
      '[export.data/many]\naccess = shared\n[export.data/secret]\naccess = hidden\n[export.copy]\naccess = read-only\n';
    const { site, disks } = await started(t, sections);
    const otherProcess = (name, command) => run('qemu-io', ['-f', 'raw', '-c', command, site.uri(name)]);
    for (const name of ['data/one', 'data/many', 'data/secret', 'copy/vm']) await disks.create(name, '8M');
    await disks.snapshot('data/one@a', 'data/secret@a');
    const connections = [await site.open('data/one'), await site.open('data/one'), await site.open('data/many')];
    for (const connection of connections) await connection.write(MiB, Buffer.alloc(8192, 1));
    await t.throwsAsync(succeed(otherProcess('data/one', 'write -P 2 0 4k')));
    await succeed(otherProcess('data/one', 'read -P 0 0 4k'));
    await succeed(otherProcess('data/many', 'write -P 2 0 4k'));
    await disks.snapshot('data/one@b');
    for (const connection of connections) await connection.close();
    await eventually(async () => (await site.client.info('data/one')).openCount === 0);
    await succeed(otherProcess('data/one', 'write -P 2 0 4k'));

    await t.throwsAsync(site.open('data/secret@a'));
    t.true((await site.open('copy/vm')).readOnly);
    const { exports } = JSON.parse(await succeed(run('nbdinfo', ['--list', '--json', site.uri('')])));
    t.deepEqual(exports.map((one) => one['export-name']).sort(), [
      'copy',
      'copy/vm',
      'data',
      'data/many',
      'data/one',
      'data/one@a',
      'data/one@b',
    ]);
    const map = JSON.parse(
      await succeed(run('nbdinfo', ['--map=qemu:dirty-bitmap:a', '--json', site.uri('data/one@b')])),
    );
    t.like(
      map.filter(({ type }) => type === 1),
      [{ offset: MiB, length: 8192 }],
    );
  },
);

test('[full] a client that a kill has cut off does not write to other content under the old name', async (t) => {
  const { site, disks, put } = await started(t);
  const data = randomBytes(4096);
  for (const name of ['data/back', 'data/moved', 'data/same']) await disks.create(name, '1M');
  await disks.snapshot('data/back@one');
  for (const name of ['data/back', 'data/moved', 'data/same']) await (await site.open(name)).write(0, data);
  await disks.rename('data/moved', 'old');
  await disks.create('data/moved', '1M');
  await site.daemon.kill();
  await site.start();
  await disks.rollback('data/back@one');
  await put('data/same', 0, data);
  for (const name of ['data/back', 'data/moved']) {
    await t.throwsAsync(put(name, 0, data), { code: 'EIO' });
    await t.notThrowsAsync(put(name, 0, data));
  }
});

test('[full] what is hidden stays so through a rename, also without a device', async (t) => {
  const hidden = ['data/secret', 'data/vm@one', 'data/other@one'].map((name) => `[export.${name}]\naccess = hidden\n`);
  const { site, disks, get } = await started(t, hidden.join(''));
  for (const name of ['data/secret', 'data/vm', 'data/other']) await disks.create(name, '1M');
  await disks.snapshot('data/secret@one', 'data/vm@one', 'data/vm@open', 'data/other@one');
  await disks.rename('data/secret', 'gone');
  await disks.destroy('data/gone');
  await disks.rename('data/vm', 'web');
  await disks.rename('data/other@one', '@two');
  await site.output('stop');
  await site.start();
  for (const name of ['data/gone@one', 'data/web@one', 'data/other@two']) await t.throwsAsync(site.open(name));
  await t.notThrowsAsync(get('data/web@open', 4096));
});

test('[full] a volume that is not running is not said to have no disks', async (t) => {
  const { site, disks } = await started(t);
  t.deepEqual(await disks.list(), []);
  await disks.create('data/vm', '1M');
  await site.client.remove('data');
  await t.throwsAsync(disks.list(), { message: /data is not running/ });
});

test('[full] a saved table says that its disk was rolled back elsewhere', async (t) => {
  const { site, disks } = await started(t);
  await disks.create('data/vm', '1M');
  await disks.snapshot('data/vm@one');
  await site.client.create('top', '0 8 linear /dev/data/vm 0');
  await site.output('stop');
  const elsewhere = new Site(t);
  await elsewhere.configure(`[volume.data]\ndevice = ${site.file('data.img')}\n`).start();
  await elsewhere.client.disks.rollback('data/vm@one');
  await elsewhere.output('stop');
  await site.start();
  await t.notThrowsAsync(eventually(async () => (await site.run(['status'])).stdout.includes('vm was rolled back')));
});

testWith(['script'], 'a slip in a size does not shrink a disk', async (t) => {
  const { site, disks, put } = await started(t);
  await disks.create('data/vm', '1G');
  await put('data/vm', 30 * MiB, randomBytes(4096));
  await t.throwsAsync(disks.resize('data/vm', '20'), { message: /give the size a unit/ });
  const typed = async (size, answer) => {
    const command = `'${process.execPath}' '${MAIN}' --dir '${site.dir}' disk resize data/vm ${size}`;
    const { stdout } = await run('sh', ['-c', 'echo "$0" | script -qec "$1" /dev/null', answer, command]);
    return [stdout.includes('Go on?'), (await disks.list('data/vm'))[0].sizeBytes / MiB];
  };
  t.deepEqual(await typed('20M', ''), [true, 1024]);
  t.deepEqual(await typed('2G', ''), [false, 2048]);
  t.deepEqual(await typed('20M', 'y'), [true, 20]);
});

testWith(['fusermount3'], 'a disk and a snapshot are nodes under exec, and files when mounted', async (t) => {
  const { site, disks, put } = await started(t);
  await disks.create('data/vm', '4K');
  await put('data/vm', 0, Buffer.alloc(4096, 'a'));
  await disks.snapshot('data/vm@one', 'data/vm@two');
  t.is(
    await site.output('exec', 'sh', '-c', 'printf b 1<>/dev/data/vm; head -qc2 /dev/data/vm /dev/data/vm@one'),
    'baaa',
  );
  const file = (await site.output('mount', 'data/vm@two', site.file('mnt'))).trim();
  try {
    await site.daemon.kill();
    await site.start();
    t.is(readFileSync(file, 'latin1'), 'a'.repeat(4096));
  } finally {
    await site.output('umount', site.file('mnt'));
    rmSync(site.file('mnt'), { recursive: true });
  }
});
