import { existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Site } from '../test/support/site.js';
import { MiB, run, succeed } from '../test/support/system.js';

export const GiB = 1024 * MiB;
const TICKS_PER_SECOND = 100;

/** Every figure so far that missed its target. */
export const misses = [];

/** Prints a figure. `target` is `{ atMost }` or `{ atLeast }`, if it has one. */
export function report(what, value, unit, target = {}, note = '') {
  const { atMost = Infinity, atLeast = -Infinity } = target;
  const holds = value <= atMost && value >= atLeast;
  const bound = 'atMost' in target ? `at most ${atMost}` : 'atLeast' in target ? `at least ${atLeast}` : '';
  const figure = `${Number(value.toPrecision(3))} ${unit}`;
  console.log(
    `  ${what.padEnd(58)}${figure.padEnd(18)}${bound && `${holds ? 'ok' : 'MISSED'} (${bound})  `}${note}`.trimEnd(),
  );
  if (!holds) misses.push(what);
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export async function seconds(work) {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

export function peakMiB(pid) {
  return Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}

export function cpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

export function allocatedBytes(file) {
  return statSync(file).blocks * 512;
}

/** Resolves with fio's figures for the direction that it used. In place of a URI it takes the name of a file. */
export async function fio(uri, options) {
  const args = [
    '--name=job',
    ...(uri.startsWith('/') ? [`--filename=${uri}`, '--invalidate=0'] : ['--ioengine=nbd', `--uri=${uri}`]),
    '--group_reporting',
    '--output-format=json',
    '--verify_state_save=0',
    ...options.split(' '),
  ];
  const output = await succeed(run('fio', args));
  const [job] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  const { iops, total_ios: requests, clat_ns: latency } = job.write.total_ios > 0 ? job.write : job.read;
  const worstMs = Math.max(job.read.clat_ns.max, job.write.clat_ns.max) / 1e6;
  return { iops, requests, worstMs, p99Ms: latency.percentile['99.000000'] / 1e6 };
}

/** An ext4 image of this machine's C headers, Python library and npm. */
export async function realImage(site) {
  const npm = join(dirname(process.execPath), '../lib/node_modules/npm');
  const python = (
    await succeed(run('/usr/bin/python3', ['-c', 'import os; print(os.path.dirname(os.__file__))']))
  ).trim();
  const tree = site.file('tree');
  mkdirSync(tree);
  await succeed(run('cp', ['-a', ...['/usr/include', python, npm].filter(existsSync), tree]));
  const filesMiB = parseInt(await succeed(run('du', ['-sm', tree])));
  const image = site.image('ext4.img', Math.ceil(1.15 * filesMiB + 32) * MiB);
  await succeed(run('mke2fs', ['-q', '-t', 'ext4', '-b', '4096', '-i', '8192', '-d', tree, image]));
  return image;
}

/** A daemon with the volume `data` on a sparse file. */
export async function volumeSite(t, physicalBytes, settings, options) {
  const site = new Site(t);
  site.image('disk.img', physicalBytes);
  return site.configure(`[volume.data]\ndevice = disk.img\n${settings.join('\n')}\n`).start(options);
}
