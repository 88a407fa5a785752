// What a real daemon comes back to, and whose disks it takes.
import { copyFileSync, cpSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { brotliDecompressSync } from 'node:zlib';
import { expected } from '../../support/failures.js';
import { A, B, Life, volumeOn } from '../../support/life.js';
import { defaults, pathSections } from '../../support/site.js';
import { eventually, MiB, sleep } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

const test = (title, body) => testWith(['nbdkit'], title, (t) => body(t, new Life(t)));
const isBlank = (file) => !readFileSync(file).some(Boolean);

test('a blank disk behind the first path stays out, and the second path serves the volume', async (t, site) => {
  const [disk, blank] = ['disk.img', 'blank.img'].map((name) => site.image(name, 64 * MiB));
  const first = await site.serve('sda', disk);
  await site.serve('sdb', disk);
  await site.configure(pathSections(['sda', 'sdb']) + volumeOn('lun0')).start();
  await site.put('data', 0, A);
  await site.restart(() => first.kill().then(() => site.serve('sda', blank)));
  t.true((await site.holds('data', 0, A)) && isBlank(blank));
  t.like(await site.item('sda'), { state: 'refused' });
});

test('a volume whose image is missing, shrunken or blank keeps no other down, and only accept formats it', async (t, site) => {
  const [, bad] = ['good.img', 'bad.img'].map((name) => site.image(name, 68 * MiB));
  await site.configure(volumeOn('good.img', 'good') + volumeOn('bad.img', 'bad')).start();
  const harms = [
    [() => renameSync(bad, site.file('away')), /"bad.img" is not a map, a path or a file/],
    [
      () => {
        renameSync(site.file('away'), bad);
        return truncateSync(bad, 64 * MiB);
      },
      /shrunk/,
    ],
    [() => site.image('bad.img', 68 * MiB), /held a volume, and now holds none/],
  ];
  for (const [harm, cause] of harms) {
    await site.restart(harm);
    t.deepEqual(await site.names(), ['good']);
    t.regex((await site.item('bad')).cause, cause);
  }
  t.regex((await site.run(['status'])).stdout, /bad \(volume\): refused.*"dmstack accept bad"/s);
  t.true(isBlank(bad));
  await site.output('accept', 'bad');
  await site.put('bad', 0, A);
  await site.restart(() => site.output('vdo', 'format', '--force', bad));
  t.true(await site.holds('bad', 0, Buffer.alloc(4096)));
});

test('ready waits for a volume that is slow to open, though its path came late', async (t, site) => {
  const slowly = ['--filter=delay', 'file', site.image('disk.img', 64 * MiB), 'delay-open=500ms', 'wdelay=400ms'];
  await site.gateway('sda', ...slowly);
  await site.configure(pathSections(['sda']) + volumeOn('lun0')).start();
  t.like(await site.item('data'), { state: 'running' });
});

test('after a crash, a disk is not taken for its mirror', async (t, site) => {
  const [a, b] = ['a.img', 'b.img'].map((name) => site.file(name));
  for (const file of [a, b]) writeFileSync(file, Buffer.concat([A, B]));
  await site.start();
  await site.create({ a: `0 4096 linear ${a} 0`, b: `0 4096 linear ${b} 0` });
  await site.put('a', 300 * 1024, B.subarray(0, 512));
  await site.restart();
  await site.put('a', 300 * 1024, A.subarray(0, 512));
  await site.restart(undefined, 'SIGKILL');
  t.deepEqual(await site.names(), ['a', 'b']);
});

test('files that are swapped, blank or shrunken are refused by name; a copy or an edit is taken', async (t, site) => {
  const a = site.image('a.img', 2 * MiB);
  const b = site.image('b.img', 2 * MiB);
  const spare = site.file('spare');
  await site.start();
  await site.create({ a: `0 2048 linear ${a} 0`, b: `0 2048 linear ${b} 0` });
  await Promise.all([site.put('a', 0, A), site.put('b', 0, B)]);
  const swap = (move) => () => {
    move(a, spare);
    move(b, a);
    return move(spare, b);
  };
  for (const move of [renameSync, copyFileSync]) {
    await site.restart(swap(move));
    t.deepEqual(await site.names(), []);
    t.regex((await site.item('a')).cause, /a\.img is not the disk that it was: .*b\.img/);
    await site.restart(swap(move));
    t.true(await site.holds('a', 0, A));
  }
  await site.restart(() => {
    copyFileSync(a, spare);
    renameSync(spare, a);
    return writeFileSync(b, 'edited', { flag: 'r+' });
  });
  t.deepEqual(await site.names(), ['a', 'b']);

  await site.restart(() => {
    rmSync(a);
    site.image('a.img', 2 * MiB);
    return truncateSync(b, MiB);
  });
  t.regex((await site.item('a')).cause, /it is blank/);
  t.regex((await site.item('b')).cause, /shrunk from 2097152 to 1048576/);
  t.is((await site.run(['doctor'])).status, 1);
  await site.output('accept', 'b');
  await site.client.remove('a');
  await site.restart();
  t.deepEqual([await site.names(), (await site.run(['doctor'])).status], [['b'], 0]);
});

test('the metadata of a pool and the store of a snapshot are not formatted again', async (t, site) => {
  const disk = site.image('disk.img', 64 * MiB);
  const origin = site.image('origin.img', MiB);
  await site.start();
  await site.create({ disk: `0 131072 linear ${disk} 0`, store: '0 8192 linear /dev/mapper/disk 120000' });
  await site.createPool('disk', 65_536);
  await site.create({ snap: `0 2048 snapshot ${origin} /dev/mapper/store P 8` });
  await site.restart(() => {
    const bytes = readFileSync(disk);
    writeFileSync(disk, bytes.fill(0, 0, 4096).fill(0, 120_000 * 512, 120_001 * 512));
  });
  for (const name of ['pool', 'snap'])
    t.regex((await site.item(name)).cause, /held the (pool|snapshot) .*, and now holds none/);
});

test('a volume of stack.ini cannot be renamed; any other device can, with those above it', async (t, site) => {
  site.image('disk.img', 64 * MiB);
  await site.configure(volumeOn('disk.img')).start();
  await site.create({ low: '0 4096 linear /dev/mapper/data 0', top: '0 2048 linear /dev/mapper/low 2048' });
  await t.throwsAsync(site.client.rename('data', 'vol'), { message: /is a volume of stack.ini/ });
  await site.put('top', 0, A);
  await site.client.rename('low', 'lower');
  await site.create({ low: '0 4096 zero' });
  await site.restart(undefined, 'SIGKILL');
  t.true(await site.holds('top', 0, A));
});

for (const signal of ['SIGTERM', 'SIGKILL']) {
  test(`${signal} in the middle of taking a snapshot comes back to that moment`, async (t, site) => {
    const origin = site.image('origin.img', MiB);
    const store = site.image('store.img', 4 * MiB);
    await site.start();
    await site.create({ work: `0 2048 linear ${origin} 0` });
    await site.put('work', 0, A);
    await site.client.load('work', `0 2048 snapshot-origin ${origin}`);
    await site.client.suspend('work');
    await site.create({ snap: `0 2048 snapshot ${origin} ${store} P 8` });
    const held = t.throwsAsync(site.put('work', 0, B)).then(expected);
    await sleep(200);
    await site.restart(() => held, signal);
    t.like(await site.client.info('work'), { suspended: true, hasInactiveTable: true });
    await site.client.resume('work');
    await site.put('work', 0, B);
    t.true(await site.holds('snap', 0, A));
  });

  test(`${signal} while the store of a snapshot has no path keeps the snapshot`, async (t, site) => {
    const disk = site.image('disk.img', 8 * MiB);
    const origin = site.image('origin.img', MiB);
    const gateway = await site.serve('sda', disk);
    await site.configure(pathSections(['sda']), defaults('no_path_retry queue')).start();
    await site.create({ work: `0 2048 snapshot-origin ${origin}` });
    await site.put('work', 0, A);
    await site.create({ snap: `0 2048 snapshot ${origin} /dev/mapper/lun0 P 8` });
    await gateway.kill();
    const held = t.throwsAsync(site.put('work', 0, B)).then(expected);
    await sleep(200);
    await site.restart(() => held, signal);
    t.regex((await site.item('work')).cause, /its snapshot snap must come back first/);
    await t.throwsAsync(site.create({ other: `0 2048 snapshot-origin ${origin}` }), {
      message: /must come back first/,
    });
    await site.serve('sda', disk);
    await site.untilWell();
    t.true(await site.holds('snap', 0, A));
  });
}

test('a live pool or snapshot is refused to a second daemon and to the tools, by any route', async (t, site) => {
  await site.serve('sda', site.image('disk.img', 64 * MiB));
  const ini = `[path.sda]\nuri = ${site.gatewayUri('sda')}\nwwid = lun0\n`;
  await site.configure(ini).start();
  await site.createPool('lun0', 65_536);
  await site.create({
    real: '0 2048 linear /dev/mapper/lun0 100000',
    store: '0 8192 linear /dev/mapper/lun0 110000',
    snap: '0 2048 snapshot /dev/mapper/real /dev/mapper/store P 8',
  });
  await site.put('t0', 0, A);

  const copy = new Life(t).configure(ini);
  cpSync(site.file('tables'), copy.file('tables'), { recursive: true });
  await copy.start();
  for (const name of ['pool', 'snap']) t.regex((await copy.item(name)).cause, /is in use/);
  await copy.daemon.kill();

  const xml = '<superblock uuid="" time="0" transaction="0" data_block_size="128" nr_data_blocks="512"></superblock>';
  for (const output of [site.uri('meta'), site.uri('store'), site.gatewayUri('sda'), site.file('disk.img')]) {
    const { status, stderr } = await site.run(['thin', 'restore', '--force', '-i', '-', '-o', output], { input: xml });
    t.like({ status, isInUse: /is in use/.test(stderr) }, { status: 1, isInUse: true }, stderr);
  }
  await t.throwsAsync(site.put('meta', 0, B), { code: 'EPERM' });
  await site.restart();
  t.true(await site.holds('t0', 0, A));
});

// Each holds a volume on a map, and on that a pool, a snapshot and its origin. Every device is filled with its own name.
for (const folder of ['folder-1', 'folder-1-with-identities']) {
  test(`the state folder ${folder} opens whole, and knows its disk from then on`, async (t, site) => {
    cpSync(fileURLToPath(new URL(`../../fixtures/${folder}`, import.meta.url)), site.dir, { recursive: true });
    writeFileSync(site.file('disk.img'), brotliDecompressSync(readFileSync(site.file('disk.img.br'))));
    await site.start();
    t.true((await site.client.stackStatus()).well);
    for (const name of ['t0', 't1', 'work', 'snap'])
      t.true(await site.holds(name, 0, Buffer.alloc(65_536, name)), name);
    await site.restart(() => site.image('disk.img', 64 * MiB), 'SIGKILL');
    await eventually(async () => (await site.item('sda')).state === 'refused');
    t.true(isBlank(site.file('disk.img')));
  });
}
