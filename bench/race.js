import { existsSync, rmSync } from 'node:fs';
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

export function ours(site, name) {
  return { uri: site.uri(name), pid: site.daemon.pid };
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
    const before = cpuSeconds(server.pid);
    const { iops, requests, p99Ms } = await fio(
      server.uri,
      `${options} --time_based --runtime=${SECONDS} --randseed=${round + 1}`,
    );
    return { rate: iops, p99Ms, cpuMicroseconds: (1e6 * (cpuSeconds(server.pid) - before)) / requests };
  };
}

function describe(runs, unit) {
  const rates = runs.map(({ rate }) => rate);
  const middle = (field) => median(runs.map((run) => run[field]));
  const spread = `±${Math.round((50 * (Math.max(...rates) - Math.min(...rates))) / median(rates))}%`;
  const details =
    runs[0].p99Ms === undefined
      ? ''
      : `, p99 ${middle('p99Ms').toFixed(2)} ms, ${middle('cpuMicroseconds').toFixed(0)} µs CPU`;
  return `${Number(median(rates).toPrecision(3))} ${unit} ${spread}${details}`;
}

/** Runs the two in turn, and reports the ratio of their medians. `target` may be undefined. */
export async function race(what, target, one, other, unit = 'IOPS') {
  const [mine, theirs] = [[], []];
  for (let round = 0; round < ROUNDS; round++) {
    mine.push(await one(round));
    theirs.push(await other(round));
  }
  const ratio = median(mine.map(({ rate }) => rate)) / median(theirs.map(({ rate }) => rate));
  report(what, ratio, 'x', target ? { atLeast: target } : {}, `${describe(mine, unit)} | ${describe(theirs, unit)}`);
  if (target) ratios.push({ what, ratio, target });
}

export async function solo(what, run, unit = 'IOPS') {
  const runs = [];
  for (let round = 0; round < ROUNDS; round++) runs.push(await run(round));
  console.log(`  ${what.padEnd(58)}${describe(runs, unit)}`);
}

export async function cachedFile(site) {
  await succeed(
    run('dd', ['if=/dev/urandom', `of=${site.file('disk.img')}`, 'bs=4k', `count=${FILE_BYTES / 4096}`, 'conv=fsync']),
  );
  return site.file('disk.img');
}

/** `targets` go with the kinds of work, in order; 0 leaves one out. */
export async function raceAll(label, one, other, targets) {
  for (const [i, [work, options]] of Object.entries(WORK).entries()) {
    if (targets[i] !== 0) await race(`${label}: ${work}`, targets[i], fioRun(one, options), fioRun(other, options));
  }
}
