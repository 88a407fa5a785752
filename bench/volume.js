import { Random } from '../test/simulation/world.js';
import { Site } from '../test/support/site.js';
import { MiB, run, sleep, start, succeed, withTeardown } from '../test/support/system.js';
import { allocatedBytes, fio, GiB, peakMiB, realImage, report, seconds, volumeSite } from './tools.js';

/** Every block differs, and about a quarter of each is left after compression. */
const UNIQUE = '--refill_buffers --buffer_compress_percentage=75 --buffer_compress_chunk=4096';
const PIECE_BLOCKS = 16;

export async function space(t) {
  const scratch = new Site(t);
  const image = await realImage(scratch);
  const qcow2 = scratch.file('peer.qcow2');
  await succeed(
    run('qemu-img', ['convert', '-c', '-f', 'raw', '-O', 'qcow2', '-o', 'compression_type=zstd', image, qcow2]),
  );
  const peer = allocatedBytes(qcow2);
  const site = await volumeSite(t, 4 * GiB, ['size = 10G', 'compression = zstd:3']);
  await site.client.create('second', `0 ${2 * 1024 * 1024} linear /dev/mapper/data ${2 * 1024 * 1024}`);
  const usedAfterCopyTo = async (name) => {
    await succeed(run('nbdcopy', ['--flush', image, site.uri(name)]));
    await sleep(2000); // The checkpoint of an idle volume adds its metadata.
    return (await site.client.volumeStatistics('data')).physicalBytesUsed;
  };
  const first = await usedAfterCopyTo('data');
  const sizes = `${(first / MiB).toFixed(1)} and ${(peer / MiB).toFixed(1)} MiB, for ${(allocatedBytes(image) / MiB).toFixed(0)} MiB of files`;
  report('bytes used with zstd:3, against zstd qcow2', first / peer, 'x', { atMost: 0.9 }, sizes);
  report('sparse backing file, against zstd qcow2', allocatedBytes(site.file('disk.img')) / peer, 'x', { atMost: 1 });
  report('a second copy, against the first', (await usedAfterCopyTo('second')) / first - 1, 'x', { atMost: 0.1 });

  for (const [bytes, target] of [
    [64 * MiB, {}],
    [128 * MiB, { atLeast: 75 }],
    [GiB, { atLeast: 90 }],
  ]) {
    const small = await volumeSite(t, bytes, ['size = 2G']);
    await fio(small.uri('data'), '--rw=write --bs=256k --iodepth=4 --refill_buffers').catch(() => {}); // It ends at ENOSPC.
    report(
      `usable share of ${bytes / MiB} MiB`,
      (100 * (await small.client.volumeStatistics('data')).logicalBytesUsed) / bytes,
      '%',
      target,
    );
    await small.daemon.kill();
  }
}

export async function scale(t) {
  const site = await volumeSite(t, 16 * GiB, ['size = 4P', 'compression = zstd:1']);
  const overwrite = (size) => `--rw=randwrite --bs=4k --iodepth=32 --size=${size}G ${UNIQUE}`;
  for (const [from, to] of [
    [0, 2],
    [2, 20],
  ]) {
    await fio(
      site.uri('data'),
      `--rw=write --bs=1M --iodepth=8 --offset=${from}G --size=${to - from}G --randseed=${to} ${UNIQUE}`,
    );
    const { iops } = await fio(site.uri('data'), `${overwrite(to)} --randseed=${100 + to} --runtime=8 --time_based`);
    const stored = ((await site.client.volumeStatistics('data')).uniqueBlocks * 4096) / GiB;
    report(
      `peak memory after ${to} GiB, 4 PiB logical`,
      peakMiB(site.daemon.pid),
      'MiB',
      { atMost: 384 },
      `${stored.toFixed(1)} GiB unique; ${Math.round(iops)} random writes/s`,
    );
  }

  const restarts = [];
  for (let round = 0; round < 5; round++) {
    const load = start('fio', [
      '--name=job',
      '--ioengine=nbd',
      `--uri=${site.uri('data')}`,
      `--randseed=${200 + round}`,
      ...overwrite(20).split(' '),
    ]);
    await sleep(1500 + 170 * round);
    await site.daemon.kill();
    await load.kill('SIGTERM');
    restarts.push(await seconds(() => site.start()));
  }
  report('ready after kill -9 under random writes, worst of 5', Math.max(...restarts), 's', { atMost: 2 });

  const writer = await site.open('data');
  const reader = await site.open('data');
  for (let at = 0; at < 1024; at++) await writer.write((1024 + at) * GiB, Buffer.alloc(65_536, `block ${at}`));
  let discarding = true;
  let slowestRead = 0;
  const reads = (async () => {
    while (discarding) slowestRead = Math.max(slowestRead, await seconds(() => reader.read(0, Buffer.alloc(4096))));
  })();
  const took = await seconds(() => writer.discard(1024 * GiB, 1024 * GiB));
  discarding = false;
  await reads;
  report(
    'discarding a TiB with 64 KiB in each GiB',
    took,
    's',
    { atMost: 2 },
    `slowest read meanwhile ${(1000 * slowestRead).toFixed(0)} ms`,
  );
}

/** Writes numbered blocks, which are otherwise zeros, in pieces of 64 KiB. `pieceAt` gives their order. */
async function writeNumbered(site, offset, pieces, pieceAt) {
  const client = await site.open('data');
  let turn = 0;
  const writer = async () => {
    const data = Buffer.alloc(PIECE_BLOCKS * 4096);
    while (turn < pieces) {
      const piece = pieceAt(turn++);
      for (let block = 0; block < PIECE_BLOCKS; block++)
        data.writeUInt32LE(1 + piece * PIECE_BLOCKS + block, block * 4096);
      await client.write(offset + piece * data.length, data);
    }
  };
  await Promise.all(Array.from({ length: 64 }, writer));
  await client.flush();
  await client.close();
  return (await site.client.volumeStatistics('data')).uniqueBlocks;
}

/** Four times the smallest window, or `BENCH_COPY_GIB` with the default one. */
export async function secondCopy(t) {
  const asked = process.env.BENCH_COPY_GIB;
  const bytes = Number(asked ?? 2) * GiB;
  const pieces = bytes / (PIECE_BLOCKS * 4096);
  const site = await volumeSite(t, bytes + GiB, ['size = 1P', ...(asked ? [] : ['index_window = 512M'])]);
  const first = await writeNumbered(site, 0, pieces, (turn) => turn);
  const firstPeak = peakMiB(site.daemon.pid);
  await site.daemon.kill();
  await site.start();
  const random = new Random(1);
  const order = Uint32Array.from({ length: pieces }, (_, piece) => piece);
  for (let last = pieces - 1; last > 0; last--) {
    const other = random.below(last + 1);
    const piece = order[other];
    order[other] = order[last];
    order[last] = piece;
  }
  const both = await writeNumbered(site, bytes, pieces, (turn) => order[turn]);
  const what = `a second copy of ${bytes / GiB} GiB, restarted and shuffled`;
  report(what, 100 * (2 - both / first), '% found', { atLeast: 97 }, `${both - first} blocks were stored again`);
  report('peak memory of both copies', Math.max(firstPeak, peakMiB(site.daemon.pid)), 'MiB', { atMost: 384 });
}

async function overwrite80(t, label, distribution, amplification) {
  const site = await volumeSite(t, GiB, ['size = 820M']);
  await fio(site.uri('data'), '--rw=write --bs=1M --iodepth=8 --refill_buffers');
  const statistics = () => site.client.volumeStatistics('data');
  const before = await statistics();
  const { requests, iops, worstMs } = await fio(
    site.uri('data'),
    `--rw=randwrite --bs=4k --iodepth=32 --io_size=5G --norandommap --refill_buffers --randseed=2 --random_distribution=${distribution}`,
  );
  const { errors, log } = await statistics();
  report(`${label}: ENOSPC`, errors.noSpaceErrorCount, 'errors', { atMost: 0 }, `${Math.round(iops)} writes/s`);
  const written = log.bytesWritten - before.log.bytesWritten;
  report(`${label}: write amplification`, written / (requests * 4096), 'x', { atMost: amplification });
  report(`${label}: worst stall`, worstMs, 'ms', { atMost: 100 });
  report(`${label}: peak memory`, peakMiB(site.daemon.pid), 'MiB', { atMost: 384 });
}

/** 5 GiB of random 4 KiB overwrites on 1 GiB that is 80% full. When skewed, nine in ten go to a tenth of the blocks. */
export async function overwrites() {
  await withTeardown((t) => overwrite80(t, 'even overwrites', 'random', 5));
  await withTeardown((t) => overwrite80(t, 'skewed overwrites', 'zoned:90/10:10/90', 2.5));
}
