import { existsSync, rmSync } from 'node:fs';
import { Site } from '../test/support/site.js';
import { eventually, MiB, run, start, succeed } from '../test/support/system.js';
import { cpuSeconds, fio, median, report } from './tools.js';

export const FILE_BYTES = 256 * MiB;
const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 5);
const SECONDS = Number(process.env.BENCH_SECONDS ?? 2);

/** Every ratio so far, for the plot. */
export const ratios = [];

export const WORK = {
  '4 KiB random read, depth 32': '--rw=randread --bs=4k --iodepth=32',
  '4 KiB random write, depth 32': '--rw=randwrite --bs=4k --iodepth=32',
  '4 KiB read, depth 1': '--rw=randread --bs=4k --iodepth=1',
  '1 MiB read, depth 8': '--rw=read --bs=1M --iodepth=8',
  '1 MiB write, depth 8': '--rw=write --bs=1M --iodepth=8',
};

export const MIXED_CONTENT =
  '--refill_buffers --dedupe_percentage=50 --buffer_compress_percentage=50 --buffer_compress_chunk=4096';

export function ours(site, name) {
  return { uri: site.uri(name), pid: site.daemon.pid };
}

export async function nbdkit(site, name, ...args) {
  return { pid: (await site.gateway(name, ...args)).pid, uri: `nbd+unix:///?socket=${site.file(`${name}.sock`)}` };
}

export async function qemuNbd(site, ...args) {
  const socket = site.file('qemu.sock');
  rmSync(socket, { force: true });
  const server = start('qemu-nbd', ['--persistent', '--shared=0', '--socket', socket, ...args]);
  site.t.teardown(() => server.kill());
  await eventually(() => existsSync(socket) || !server.running);
  if (!server.running) throw new Error(server.stderr);
  return { uri: `nbd+unix:///?socket=${socket}`, pid: server.pid, stop: () => server.kill('SIGTERM') };
}

/** One run of fio. The CPU is that of the server alone. */
export function fioRun(server, options) {
  return async (round) => {
    const cpu = () => (server.pid ? cpuSeconds(server.pid) : NaN);
    const before = cpu();
    const { iops, requests, p99Ms } = await fio(
      server.uri,
      `${options} --time_based --runtime=${SECONDS} --randseed=${round + 1}`,
    );
    return { rate: iops, p99Ms, cpuMicroseconds: (1e6 * (cpu() - before)) / requests };
  };
}

function describe(runs, unit) {
  const rates = runs.map(({ rate }) => rate);
  const middle = (field) => median(runs.map((run) => run[field]));
  const spread = `±${Math.round((50 * (Math.max(...rates) - Math.min(...rates))) / median(rates))}%`;
  const details = Number.isNaN(middle('cpuMicroseconds') ?? NaN)
    ? ''
    : `, p99 ${middle('p99Ms').toFixed(2)} ms, ${middle('cpuMicroseconds').toFixed(0)} µs CPU`;
  return `${Number(median(rates).toPrecision(3))} ${unit} ${spread}${details}`;
}

/**
 * Runs us and the peers in turn, and reports the ratio of our median to the best peer's. `target` may be undefined.
 * `limit` drives the file or gateway beneath us directly.
 */
export async function race(what, target, one, peers, { unit = 'IOPS', limit } = {}) {
  const runners = [one, peers, limit ?? []].flat();
  const runs = runners.map(() => []);
  for (let round = 0; round < ROUNDS; round++)
    for (const [i, runner] of runners.entries()) runs[i].push(await runner(round));
  const rateOf = (results) => median(results.map(({ rate }) => rate));
  const mine = runs.shift();
  const bound = limit ? ` | limit ${describe(runs.pop(), unit)}` : '';
  const [theirs] = runs.sort((a, b) => rateOf(b) - rateOf(a));
  const ratio = rateOf(mine) / rateOf(theirs);
  const note = `${describe(mine, unit)} | ${describe(theirs, unit)}${bound}`;
  report(what, ratio, 'x', target ? { atLeast: target } : {}, note);
  if (target) ratios.push({ what, ratio, target });
}

export async function solo(what, run, unit = 'IOPS') {
  const runs = [];
  for (let round = 0; round < ROUNDS; round++) runs.push(await run(round));
  console.log(`  ${what.padEnd(58)}${describe(runs, unit)}`);
}

export async function cachedFile(site, bytes = FILE_BYTES) {
  await succeed(
    run('dd', ['if=/dev/urandom', `of=${site.file('disk.img')}`, 'bs=4k', `count=${bytes / 4096}`, 'conv=fsync']),
  );
  return site.file('disk.img');
}

/** `targets` go with the kinds of work, in order; 0 leaves one out. */
export async function raceAll(label, one, other, targets, below) {
  for (const [i, [work, options]] of Object.entries(WORK).entries()) {
    const limit = below && fioRun(below, options);
    if (targets[i] !== 0)
      await race(`${label}: ${work}`, targets[i], fioRun(one, options), fioRun(other, options), { limit });
  }
}

export async function qcow2(t, { compressing = false, size = '1G' } = {}) {
  const site = new Site(t);
  const file = site.file('peer.qcow2');
  await succeed(run('qemu-img', ['create', '-f', 'qcow2', '-o', 'compression_type=zstd', file, size]));
  const options = `driver=qcow2,file.filename=${file}`;
  const server = await qemuNbd(
    site,
    '--image-opts',
    compressing ? `driver=compress,${options.replace(/(^|,)/g, '$1file.')}` : options,
  );
  // The compress filter takes only whole clusters, so small reads need the file served without it.
  return { ...server, file, unfiltered: () => server.stop().then(() => qemuNbd(site, '--image-opts', options)) };
}
