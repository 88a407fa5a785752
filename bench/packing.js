// What packing saves and costs, on default settings.
import { existsSync, readFileSync, renameSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Random } from '../test/simulation/world.js';
import { Site } from '../test/support/site.js';
import { eventually, MiB, run, start, succeed, withTeardown } from '../test/support/system.js';
import { allocatedBytes, cpuSeconds, fio, GiB, median, peakMiB, realImage, report, volumeSite } from './tools.js';

const BLOCK = 4096;
const SETS = fileURLToPath(new URL('../node_modules/.cache/space-sets', import.meta.url));
/** In MiB. Packing was tuned to the first three alone. */
const TARGETS = { fleet: { atMost: 26 }, backups: { atMost: 24 }, database: { atMost: 34 }, releases: {} };
const ROUNDS = 3;

/** The sets are made once, from pinned npm packages. */
async function imageOf(name) {
  const folder = process.env.BENCH_SETS ?? SETS;
  if (!existsSync(folder)) {
    await succeed(run('python3', [fileURLToPath(new URL('space-sets.py', import.meta.url)), `${folder}.new`]));
    renameSync(`${folder}.new`, folder);
  }
  return `${folder}/${name}.img`;
}

async function qcow2Of(site, image) {
  const qcow2 = site.file('peer.qcow2');
  await succeed(
    run('qemu-img', ['convert', '-c', '-f', 'raw', '-O', 'qcow2', '-o', 'compression_type=zstd', image, qcow2]),
  );
  return qcow2;
}

function copyInOrder(site, image) {
  return succeed(run('nbdcopy', ['--flush', image, site.uri('data')]));
}

async function copyAtRandom(site, image) {
  const bytes = readFileSync(image);
  const random = new Random(1);
  const left = Array.from({ length: bytes.length / BLOCK }, (_, block) => block * BLOCK);
  const device = await site.open('data');
  const lane = async () => {
    while (left.length > 0) {
      const pick = random.below(left.length);
      const offset = left[pick];
      left[pick] = left.at(-1);
      left.pop();
      await device.write(offset, bytes.subarray(offset, offset + BLOCK));
    }
  };
  await Promise.all(Array.from({ length: 32 }, lane));
  await device.flush();
}

async function measureSpace(t, label, image, target, copy = copyInOrder) {
  const site = await volumeSite(t, GiB, ['size = 10G']);
  await copy(site, image);
  const cpuBefore = cpuSeconds(site.daemon.pid);
  const { physicalBytesUsed } = JSON.parse(await site.output('vdo', 'compact', '--json', 'data'));
  const cpu = cpuSeconds(site.daemon.pid) - cpuBefore;
  const { logicalBytesUsed } = await site.client.volumeStatistics('data');
  const peer = allocatedBytes(await qcow2Of(site, image));
  const inMiB = (bytes) => (bytes / MiB).toFixed(1);
  const note = `${(physicalBytesUsed / peer).toFixed(2)} of zstd qcow2's ${inMiB(peer)}; ${inMiB(logicalBytesUsed)} of data`;
  report(`${label}: space`, physicalBytesUsed / MiB, 'MiB', target, note);
  report(`${label}: CPU to pack`, cpu / (logicalBytesUsed / GiB), 's/GiB', { atMost: 20 });
}

export async function packing(t) {
  for (const [name, target] of Object.entries(TARGETS))
    await withTeardown(async (each) => measureSpace(each, name, await imageOf(name), target));
  const fleet = await imageOf('fleet');
  await withTeardown((each) => measureSpace(each, 'fleet, written at random', fleet, { atMost: 29 }, copyAtRandom));
  await measureSpace(t, 'unrelated files', await realImage(new Site(t)), {});
}

async function compareReads(t, name) {
  const image = await imageOf(name);
  const site = await volumeSite(t, GiB, ['size = 10G']);
  await copyInOrder(site, image);
  await site.output('vdo', 'compact', 'data');
  const socket = site.file('peer.sock');
  const peer = start('qemu-nbd', ['-t', '-r', '-f', 'qcow2', '-k', socket, await qcow2Of(site, image)]);
  t.teardown(() => peer.kill('SIGTERM'));
  await eventually(() => existsSync(socket));
  for (const depth of [1, 32]) {
    const options = `--rw=randread --bs=4k --iodepth=${depth} --size=${statSync(image).size} --runtime=1 --time_based`;
    const rounds = [];
    for (let round = 0; round < ROUNDS; round++) {
      const ours = await fio(site.uri('data'), options);
      rounds.push(ours.iops / (await fio(`nbd+unix:///?socket=${socket}`, options)).iops);
    }
    report(`${name}: random reads at depth ${depth}, against zstd qcow2`, median(rounds), 'x', { atLeast: 1 });
  }
}

export async function packedReads() {
  for (const name of ['fleet', 'backups', 'database']) await withTeardown((t) => compareReads(t, name));
}

/** Each load runs before the compaction has begun, and again while it lasts. */
export async function whilePacking(t) {
  const site = await volumeSite(t, 4 * GiB, ['size = 10G', 'compression = lz4']);
  const unique = '--refill_buffers --buffer_compress_percentage=60 --buffer_compress_chunk=512';
  await fio(site.uri('data'), `--rw=write --bs=1M --iodepth=8 --size=2G ${unique}`);
  const speedOf = async (pattern) => {
    const options = `--rw=${pattern} --bs=4k --iodepth=32 --offset=1792M --size=256M --runtime=1 --time_based ${unique}`;
    const rounds = [];
    for (let round = 0; round < ROUNDS; round++) rounds.push((await fio(site.uri('data'), options)).iops);
    return median(rounds);
  };
  const patterns = ['randwrite', 'randread'];
  const alone = {};
  for (const pattern of patterns) alone[pattern] = await speedOf(pattern);
  await site.client.message('data', 'compact');
  for (const pattern of patterns)
    report(`${pattern} during packing, against before`, (await speedOf(pattern)) / alone[pattern], 'x', {
      atLeast: 0.8,
    });
  const { running } = JSON.parse(await site.client.message('data', 'compact-status'));
  if (!running) throw new Error('packing ended before the clients did');
  report('peak memory', peakMiB(site.daemon.pid), 'MiB', { atMost: 384 });
}
