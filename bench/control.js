import { mkdirSync } from 'node:fs';
import { defaults, Site } from '../test/support/site.js';
import { blankImage, MiB, run, sleep } from '../test/support/system.js';
import { cpuSeconds, median, peakMiB, report, seconds } from './tools.js';

async function medianMs(work) {
  const times = [];
  for (let round = 0; round < 15; round++) times.push(1000 * (await seconds(work)));
  return median(times);
}

export async function cli(t) {
  const site = await new Site(t).start();
  for (let i = 0; i < 1000; i++) await site.client.create(`d${i}`, '0 8 zero');
  const lines = Array.from({ length: 10_000 }, (_, i) => `${8 * i} 8 linear /dev/mapper/d${i % 1000} 0`);
  report('creating a table of 10,000 lines', await seconds(() => site.client.create('big', lines.join('\n'))), 's');
  const idleNode = await medianMs(() => run(process.execPath, ['-e', '']));
  for (const command of ['dmsetup status d500', 'dmsetup ls']) {
    report(
      `${command}, with 1,001 devices`,
      await medianMs(() => site.output(...command.split(' '))),
      'ms',
      { atMost: 150 },
      `an empty Node program takes ${idleNode.toFixed(0)} ms`,
    );
  }
  await site.daemon.kill();
  report('restoring them all after kill -9', await seconds(() => site.start()), 's');
}

export async function monitor(t) {
  const site = new Site(t);
  mkdirSync(site.file('luns'));
  const luns = Array.from({ length: 256 }, (_, lun) => `lun${lun}`);
  for (const lun of luns) blankImage(site.file('luns'), lun, 16 * MiB);
  const gateways = ['a', 'b', 'c', 'd'];
  for (const gateway of gateways) await site.gateway(gateway, '--threads=2', 'file', `dir=${site.file('luns')}`);
  const paths = luns.flatMap((lun) =>
    gateways.map(
      (gateway) => `[path.${lun}${gateway}]\nuri = nbd+unix:///${lun}?socket=${gateway}.sock\nwwid = ${lun}\n`,
    ),
  );
  site.configure(paths.join(''), defaults('user_friendly_names yes', 'path_grouping_policy multibus'));
  const took = await seconds(() => site.start());
  const active = Object.values(await site.pathStates()).filter((state) => state === 'active').length;
  report('starting 256 maps of 4 NBD paths', active === 1024 ? took : Infinity, 's', { atMost: 5 });
  const before = cpuSeconds(site.daemon.pid);
  await sleep(20_000);
  report('idle, over the next 20 s', (100 * (cpuSeconds(site.daemon.pid) - before)) / 20, '% of a core', { atMost: 5 });
  report('peak memory', peakMiB(site.daemon.pid), 'MiB');
}
