import { statSync } from 'node:fs';
import { defaults, pathSections, Site } from '../test/support/site.js';
import { MiB, run, startUntilReady, succeed, withTeardown } from '../test/support/system.js';
import { startTgt } from '../test/support/tgt.js';
import {
  cachedFile,
  FILE_BYTES,
  fioRun,
  MIXED_CONTENT,
  nbdkit,
  ours,
  qcow2,
  qemuNbd,
  race,
  raceAll,
  solo,
  WORK,
} from './race.js';
import { fio, GiB, peakMiB, realImage, report, seconds, volumeSite } from './tools.js';

const MULTIBUS = defaults('path_grouping_policy multibus', 'user_friendly_names yes');
const [RANDOM_READ, RANDOM_WRITE] = Object.values(WORK);

export async function linear(t) {
  const site = await new Site(t).start();
  const disk = await cachedFile(site);
  await site.client.create('d', `0 ${FILE_BYTES / 512} linear ${disk} 0`);
  await raceAll('linear', ours(site, 'd'), await nbdkit(site, 'peer', 'file', disk), [1.1, 0.9, 0, 1.3, 1.3], {
    uri: disk,
  });
}

/** Two gateways to one file, a map over them, and nbdkit's proxy to the first. */
async function mapAndProxy(t, settings = '') {
  const site = new Site(t);
  const disk = await cachedFile(site);
  const gateways = [await nbdkit(site, 'sda', 'file', disk), await nbdkit(site, 'sdb', 'file', disk)];
  // On Zen 3, nbdkit's first connection reads at half speed (see buffer-pool.ts). Ours would keep it; the peer reconnects.
  for (const { uri } of gateways) await fio(uri, WORK['1 MiB read, depth 8']);
  await site.configure(pathSections(['sda', 'sdb']) + settings, MULTIBUS).start();
  const proxy = await nbdkit(site, 'peer', 'nbd', `socket=${site.file('sda.sock')}`);
  return [ours(site, 'mpatha'), proxy, gateways[0]];
}

export async function multipath(t) {
  const [map, proxy, gateway] = await mapAndProxy(t);
  const rows = [
    ['4 KiB random read, depth 32', 2.5, RANDOM_READ],
    ['4 KiB read, depth 1', 2, WORK['4 KiB read, depth 1']],
    ['4 KiB random write, flushed every 32 MiB', 2, `${RANDOM_WRITE} --fsync=8192`],
    ['4 KiB random write, never flushed', 2, RANDOM_WRITE],
    ['1 MiB write, flushed every 32 MiB', 1.2, `${WORK['1 MiB write, depth 8']} --fsync=32`],
    ['1 MiB read, depth 8', 1.3, WORK['1 MiB read, depth 8']],
  ];
  for (const [work, target, options] of rows)
    await race(`NBD paths: ${work}`, target, fioRun(map, options), fioRun(proxy, options), {
      limit: fioRun(gateway, options),
    });
}

export async function unreplayed(t) {
  const [map, proxy] = await mapAndProxy(t, '[multipath]\nreplay = off\n');
  await raceAll('replay off', map, proxy, [0, 1.5, 0, 0, 1]);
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

async function volume(t, settings = [], env = {}) {
  return ours(await volumeSite(t, 8 * GiB, ['size = 1G', ...settings], { env: { ...process.env, ...env } }), 'data');
}

function compressingQcow2(t) {
  return qcow2(t, { compressing: true });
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

export async function ingest(t) {
  const image = await realImage(new Site(t));
  const limit = copyRun(image, (each) => {
    const site = new Site(each);
    return nbdkit(site, 'file', 'file', site.image('disk.img', GiB));
  });
  await race('volume: nbdcopy, daemon just started', 1.5, copyRun(image, volume), copyRun(image, compressingQcow2), {
    unit: 'MiB/s',
    limit,
  });
  const filled = [await volume(t), await compressingQcow2(t)];
  for (const { uri } of filled) await succeed(run('nbdcopy', ['--flush', image, uri]));
  filled[1] = await filled[1].unfiltered();
  const reading = (server) => fioRun(server, `${RANDOM_READ} --size=${statSync(image).size}`);
  await race('volume: 4 KiB random read of fresh data', 5, ...filled.map(reading));
}

/** A volume flushes its device after each 24 MiB, and so does its limit. */
async function raceWrites(t, what, target, blockBytes, content) {
  const work = `--rw=randwrite --bs=${blockBytes} --iodepth=32 --size=${FILE_BYTES} ${content}`;
  const file = { uri: await cachedFile(new Site(t)) };
  await race(what, target, fioRun(await volume(t), work), fioRun(await qcow2(t), work), {
    limit: fioRun(file, `${work} --rw=write --fdatasync=${(24 * MiB) / blockBytes}`),
  });
}

export function smallWrites(t) {
  return raceWrites(t, 'volume: 4 KiB random write', 2, 4096, MIXED_CONTENT);
}

export function incompressible(t) {
  return raceWrites(t, 'volume: incompressible 64 KiB random write', 0.7, 65_536, '--refill_buffers');
}

export async function options(t) {
  const image = await realImage(new Site(t));
  const writing = (server) => fioRun(server, `${RANDOM_WRITE} --size=${FILE_BYTES} ${MIXED_CONTENT}`);
  const up = async (each) => {
    const site = new Site(each);
    site.daemon = await startUntilReady(each, ['--dir', site.dir, 'up']);
    return ours(site, 'data');
  };
  const others = {
    'zstd:1': (each) => volume(each, ['compression = zstd:1']),
    'portable codecs': (each) => volume(each, [], { DMSTACK_CODECS: 'portable' }),
    'dmstack up': up,
  };
  for (const [name, create] of Object.entries(others)) {
    await solo(`${name}: nbdcopy`, copyRun(image, create), 'MiB/s');
    await withTeardown(async (each) => solo(`${name}: 4 KiB random write`, writing(await create(each))));
  }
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
