import { writeFileSync } from 'node:fs';
import { Site } from '../test/support/site.js';
import { MiB, run, succeed } from '../test/support/system.js';
import { poolXml } from '../test/support/thin.js';
import { cachedFile, FILE_BYTES, ours, qemuNbd, raceAll } from './race.js';
import { fio, median, peakMiB, report, seconds } from './tools.js';

const BLOCK = 65_536;

/** A running pool whose device 0, "t", has so many mappings. */
async function poolOf(t, mappings) {
  const site = await new Site(t).start();
  const metadata = site.image('metadata', 1024 * MiB);
  const data = site.image('data', (mappings + 1000) * BLOCK);
  writeFileSync(site.file('pool.xml'), poolXml({ 0: [[0, 0, mappings]] }, { dataBlocks: mappings + 1000, time: 0 }));
  await site.output('thin', 'restore', '-i', site.file('pool.xml'), '-o', metadata);
  await site.client.create('pool', `0 ${(mappings + 1000) * 128} thin-pool ${metadata} ${data} 128 0`);
  await site.client.create('t', `0 ${mappings * 128} thin /dev/mapper/pool 0`);
  return site;
}

export async function thin(t) {
  for (const mappings of [1e3, 1e6]) {
    const site = await poolOf(t, mappings);
    const device = await site.open('t');
    const times = [];
    for (let id = 1; id <= 21; id++) {
      await device.write(id * BLOCK, Buffer.alloc(4096, id));
      await device.flush();
      times.push(await seconds(() => site.client.message('pool', `create_snap ${id} 0`)));
    }
    report(`thin: a durable snapshot of ${mappings} mappings`, 1000 * median(times), 'ms', { atMost: 10 });
  }
  const peaks = [];
  for (const mappings of [4e6, 16e6]) {
    const site = await poolOf(t, mappings);
    await fio(site.uri('t'), '--rw=randread --bs=4k --iodepth=32 --norandommap --number_ios=150000');
    peaks.push(peakMiB(site.daemon.pid));
  }
  const note = peaks.map((peak) => `${Math.round(peak)} MiB`).join(' | ');
  report('thin: peak memory, 16 million mappings against 4', peaks[1] / peaks[0], 'x', { atMost: 1.15 }, note);

  const site = await new Site(t).start();
  const disk = await cachedFile(site);
  const image = site.file('disk.qcow2');
  const sectors = FILE_BYTES / 512;
  await succeed(run('qemu-img', ['convert', '-O', 'qcow2', disk, image]));
  const lowers = `${site.image('metadata', 16 * MiB)} ${site.image('data', FILE_BYTES)}`;
  await site.client.create('pool', `0 ${sectors} thin-pool ${lowers} 128 0`);
  await site.client.message('pool', 'create_thin 0');
  await site.client.create('t', `0 ${sectors} thin /dev/mapper/pool 0`);
  await succeed(run('nbdcopy', ['--flush', disk, site.uri('t')]));
  await succeed(run('sync', [image]));
  await raceAll('thin', ours(site, 't'), await qemuNbd(site, '-f', 'qcow2', image), [1, 1, 0, 0, 0]);
}
