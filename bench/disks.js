// Work that the page cache cannot take: reads from the disk, flushes, and a disk at a distance.
import { Site } from '../test/support/site.js';
import { run, succeed } from '../test/support/system.js';
import { cachedFile, FILE_BYTES, fioRun, MIXED_CONTENT, nbdkit, ours, qcow2, qemuNbd, race, WORK } from './race.js';
import { fio, GiB, peakMiB, report, volumeSite } from './tools.js';

const RANDOM_READ = WORK['4 KiB random read, depth 32'];
const FILL = '--rw=write --bs=1M --iodepth=8 --refill_buffers --end_fsync=1';
const STREAM = '--rw=read --bs=1M --iodepth=4';
const SETTLING_SECONDS = 25;

/** fio reads no block twice, so after the eviction each read misses. */
function cold(server, file, options = '') {
  return async (round) => {
    await succeed(run('dd', [`if=${file}`, 'iflag=nocache', 'count=0']));
    return fioRun(server, `${RANDOM_READ}${options}`)(round);
  };
}

export async function uncached(t) {
  const site = await volumeSite(t, 4 * GiB, ['size = 2G']);
  const bare = new Site(t);
  const disk = await cachedFile(bare, 2 * GiB);
  await site.client.create('d', `0 ${(2 * GiB) / 512} linear ${disk} 0`);
  const peers = [
    await nbdkit(site, 'peer', 'file', disk),
    await qemuNbd(site, '--read-only', '--format=raw', '--aio=io_uring', disk),
  ];
  const limit = cold({ uri: disk }, disk, ' --ioengine=libaio --direct=1');
  await race(
    'linear: 4 KiB random read from the disk',
    1.1,
    cold(ours(site, 'd'), disk),
    peers.map((peer) => cold(peer, disk)),
    { limit },
  );
  const volume = ours(site, 'data');
  const peer = await qcow2(t, { size: '2G' });
  for (const { uri } of [volume, peer]) await fio(uri, FILL);
  await race('volume: 4 KiB random read from the disk', 1, cold(volume, site.file('disk.img')), cold(peer, peer.file), {
    limit,
  });
}

export async function flushed(t) {
  const volume = ours(await volumeSite(t, 8 * GiB, ['size = 1G']), 'data');
  const peer = await qcow2(t);
  const file = { uri: await cachedFile(new Site(t)) };
  for (const [clients, target] of [
    [1, 1.5],
    [8, 2],
  ]) {
    const work = `--rw=randwrite --bs=4k --fsync=1 --numjobs=${clients} ${MIXED_CONTENT}`;
    const limit = fioRun(file, work.replace('fsync', 'fdatasync'));
    const what = `volume: a flush after each 4 KiB write, ${clients} at once`;
    await race(what, target, fioRun(volume, work), fioRun(peer, work), { limit });
  }
}

export async function distant(t) {
  const site = new Site(t);
  const disk = await nbdkit(
    site,
    'far',
    '--filter=delay',
    'file',
    site.image('far.img', 2 * GiB),
    'rdelay=5ms',
    'wdelay=5ms',
  );
  await site.configure(`[volume.data]\ndevice = ${disk.uri}\nsize = ${FILE_BYTES}\n`).start();
  const volume = ours(site, 'data');
  const streams = [fioRun(volume, STREAM), fioRun(disk, `${STREAM} --size=${FILE_BYTES}`)];
  await fio(volume.uri, FILL);
  await race('volume 5 ms away: 1 MiB read, written in order', 0.9, ...streams);
  await fio(volume.uri, '--rw=randwrite --bs=4k --iodepth=32 --refill_buffers --end_fsync=1 --randseed=7');
  const { iops } = await fio(volume.uri, `${STREAM} --time_based --runtime=1`);
  report('the same, in the first second after random writes', iops, 'MiB/s');
  await fio(volume.uri, `${STREAM} --time_based --runtime=${SETTLING_SECONDS}`);
  await race(`the same, after ${SETTLING_SECONDS} s of such reading`, 0.5, ...streams);
  report('peak memory', peakMiB(site.daemon.pid), 'MiB', { atMost: 384 });
}
