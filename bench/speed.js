import { statSync } from 'node:fs';
import { defaults, pathSections, Site } from '../test/support/site.js';
import { MiB, run, startUntilReady, succeed, withTeardown } from '../test/support/system.js';
import { startTgt } from '../test/support/tgt.js';
import { cachedFile, FILE_BYTES, fioRun, ours, qemuNbd, race, raceAll, solo, WORK } from './race.js';
import { fio, GiB, peakMiB, realImage, report, seconds, volumeSite } from './tools.js';

const MULTIBUS = defaults('path_grouping_policy multibus', 'user_friendly_names yes');
const [RANDOM_READ, RANDOM_WRITE] = Object.values(WORK);
const MIXED_CONTENT =
  '--refill_buffers --dedupe_percentage=50 --buffer_compress_percentage=50 --buffer_compress_chunk=4096';

async function nbdkit(site, name, ...args) {
  return { pid: (await site.gateway(name, ...args)).pid, uri: `nbd+unix:///?socket=${site.file(`${name}.sock`)}` };
}

export async function linear(t) {
  const site = await new Site(t).start();
  const disk = await cachedFile(site);
  await site.client.create('d', `0 ${FILE_BYTES / 512} linear ${disk} 0`);
  await raceAll('linear', ours(site, 'd'), await nbdkit(site, 'peer', 'file', disk), [1.1, 1.1, 0, 1.3, 1.3]);
}

export async function multipath(t) {
  const [site, replaying] = [new Site(t), new Site(t)];
  const disk = await cachedFile(site);
  for (const each of [site, replaying]) {
    for (const name of ['sda', 'sdb']) {
      // On Zen 3, nbdkit's first connection reads at half speed (see buffer-pool.ts). Ours would keep it; the peer reconnects.
      const { uri } = await nbdkit(each, name, 'file', disk);
      await fio(uri, WORK['1 MiB read, depth 8']);
    }
  }
  await site.configure(`${pathSections(['sda', 'sdb'])}[multipath]\nreplay = off\n`, MULTIBUS).start();
  await replaying.configure(pathSections(['sda', 'sdb']), MULTIBUS).start();
  const peer = await nbdkit(site, 'peer', 'nbd', `socket=${site.file('sda.sock')}`);
  await raceAll('NBD paths', ours(site, 'mpatha'), peer, [1.5, 1.5, 1, 1, 1]);
  await raceAll('replay on against off', ours(replaying, 'mpatha'), ours(site, 'mpatha'), [
    0,
    undefined,
    0,
    0,
    undefined,
  ]);
}

export async function iscsi(t) {
  const site = new Site(t);
  const tgt = await startTgt(site, [[await cachedFile(site), 512]]);
  const paths = [0, 1].map((portal) => `[path.p${portal}]\nuri = ${tgt.uri(portal, 1)}\n`).join('');
  await site.configure(`${paths}[multipath]\nreplay = off\n`, MULTIBUS).start();
  await raceAll(
    'iSCSI paths',
    ours(site, 'mpatha'),
    await qemuNbd(site, '--format=raw', tgt.uri(0, 1)),
    [1, 1, 1, 1, 1],
  );
}

async function qcow2(t, compressing) {
  const site = new Site(t);
  const file = site.file('peer.qcow2');
  await succeed(run('qemu-img', ['create', '-f', 'qcow2', '-o', 'compression_type=zstd', file, '1G']));
  const options = `driver=qcow2,file.filename=${file}`;
  const server = await qemuNbd(
    site,
    '--image-opts',
    compressing ? `driver=compress,${options.replace(/(^|,)/g, '$1file.')}` : options,
  );
  // The compress filter takes only whole clusters, so small reads need the file served without it.
  return { ...server, unfiltered: () => server.stop().then(() => qemuNbd(site, '--image-opts', options)) };
}

async function volume(t, compression, env = {}) {
  return ours(
    await volumeSite(t, 8 * GiB, ['size = 1G', `compression = ${compression}`], { env: { ...process.env, ...env } }),
    'data',
  );
}

function newVolumesOf(site) {
  return async (t) => {
    const disk = new Site(t).image('disk.img', 8 * GiB);
    await site.client.create(
      'v',
      `0 ${GiB / 512} vdo V4 ${disk} ${(8 * GiB) / 4096} 4096 32768 16380 compression on compressionType zstd:1`,
    );
    t.teardown(() => site.client.remove('v'));
    return ours(site, 'v');
  };
}

/** Each round copies into a fresh, empty device. */
function copyRun(image, create) {
  return () =>
    withTeardown(async (t) => {
      const { uri } = await create(t);
      return {
        rate: statSync(image).size / MiB / (await seconds(() => succeed(run('nbdcopy', ['--flush', image, uri])))),
      };
    });
}

export async function compressing(t) {
  const image = await realImage(new Site(t));
  const [zstd, peer] = [(each) => volume(each, 'zstd:1'), (each) => qcow2(each, true)];
  await race('volume: nbdcopy, daemon just started', 1.5, copyRun(image, zstd), copyRun(image, peer), 'MiB/s');
  const inRunningDaemon = copyRun(image, newVolumesOf(await new Site(t).start()));
  await inRunningDaemon();
  await race('volume: nbdcopy, daemon in use', 1.5, inRunningDaemon, copyRun(image, peer), 'MiB/s');
  const filled = [await zstd(t), await peer(t)];
  for (const { uri } of filled) await succeed(run('nbdcopy', ['--flush', image, uri]));
  filled[1] = await filled[1].unfiltered();
  await race(
    'volume: 4 KiB random read of the image',
    1.5,
    ...filled.map((server) => fioRun(server, `${RANDOM_READ} --size=${statSync(image).size}`)),
  );
  const writing = (server) => fioRun(server, `${RANDOM_WRITE} --size=${FILE_BYTES} ${MIXED_CONTENT}`);
  await race(
    'volume: 4 KiB random write, against plain qcow2',
    1,
    writing(await zstd(t)),
    writing(await qcow2(t, false)),
  );

  const up = async (each) => {
    const site = new Site(each);
    site.daemon = await startUntilReady(each, ['--dir', site.dir, 'up']);
    return ours(site, 'data');
  };
  const others = {
    lz4: (each) => volume(each, 'lz4'),
    'portable codecs': (each) => volume(each, 'lz4', { DMSTACK_CODECS: 'portable' }),
    'dmstack up': up,
  };
  for (const [name, create] of Object.entries(others)) {
    await solo(`${name}: nbdcopy`, copyRun(image, create), 'MiB/s');
    await withTeardown(async (each) => solo(`${name}: 4 KiB random write`, writing(await create(each))));
  }
  await solo(
    'volume: 4 KiB write with a flush after each',
    fioRun(await zstd(t), `--rw=randwrite --bs=4k --fsync=1 ${MIXED_CONTENT}`),
  );
}

export async function tenfold(t) {
  const servers = [];
  for (const mebibytes of [10_240, 1024]) {
    const site = await volumeSite(t, 16 * GiB, [`size = ${mebibytes}M`, 'compression = zstd:1']);
    await fio(
      site.uri('data'),
      '--rw=write --bs=1M --iodepth=8 --end_fsync=1 --refill_buffers --buffer_compress_percentage=75 --buffer_compress_chunk=4096',
    );
    servers.push({ ...ours(site, 'data'), file: site.file('disk.img') });
  }
  // Some hosts drop idle pages, and the larger file's are idle for longer.
  const cached = (server, work) => async (round) => {
    await succeed(
      run('dd', [
        `if=${server.file}`,
        'of=/dev/null',
        'bs=4M',
        `count=${Math.ceil(statSync(server.file).blocks / 8192)}`,
      ]),
    );
    return fioRun(server, work)(round);
  };
  await race('10 GiB against 1 GiB: 4 KiB random read', 0.7, ...servers.map((server) => cached(server, RANDOM_READ)));
  await race(
    '10 GiB against 1 GiB: 4 KiB random write',
    0.7,
    ...servers.map((server) => cached(server, `${RANDOM_WRITE} ${MIXED_CONTENT}`)),
  );
  report('peak memory with 10 GiB', peakMiB(servers[0].pid), 'MiB', { atMost: 384 });
}
