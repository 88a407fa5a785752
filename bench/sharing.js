// Many guests on one daemon: what each keeps beside another, limits, and memory.
import { deafClient } from '../test/support/raw-nbd.js';
import { Site } from '../test/support/site.js';
import { eventually, MiB, sleep, withTeardown } from '../test/support/system.js';
import { fio, GiB, peakMiB, report, volumeSite } from './tools.js';

const SECONDS = Number(process.env.BENCH_SHARING_SECONDS ?? 3);
const TIMED = `--time_based --runtime=${SECONDS}`;
const FLUSHING = `--rw=randwrite --bs=4k --fsync=1 --refill_buffers ${TIMED}`;
const BULK = '--rw=write --bs=1M --iodepth=8 --refill_buffers --buffer_compress_percentage=50';
const READING = `--rw=randread --bs=4k ${TIMED}`;
const UPKEEP_BYTES = 512 * MiB;
const BUDGET = { atMost: 450 };

let seed = 0;

/** With the same seed, a second run would write only duplicates. */
async function speed(site, name, options) {
  return (await fio(site.uri(name), `${options} --randseed=${++seed}`)).iops;
}

/** Each of the two resolves with its speed. */
async function sideBySide(names, [small, large]) {
  const alone = [await small(), await large()];
  const together = await Promise.all([small(), large()]);
  [0.25, 0.5].forEach((atLeast, i) => {
    const note = `${Math.round(together[i])} | ${Math.round(alone[i])} a second`;
    report(`${names[i]} beside ${names[1 - i]}`, together[i] / alone[i], 'x', { atLeast }, note);
  });
}

export async function fairWrites(t) {
  const site = await volumeSite(t, 16 * GiB, []);
  for (const name of ['small', 'bulk']) await site.client.disks.create(`data/${name}`, GiB);
  await speed(site, 'data/bulk', `${BULK} --size=256M --end_fsync=1`);
  await sideBySide(
    ['a flushing client', 'a bulk writer'],
    [() => speed(site, 'data/small', FLUSHING), () => speed(site, 'data/bulk', `${BULK} ${TIMED}`)],
  );
}

/** Repeats `work` for as long as the others are measured, and resolves with the runs a second. */
async function rateOf(work) {
  const began = performance.now();
  let runs = 0;
  for (; performance.now() - began < 1000 * SECONDS; runs++) await work();
  return (1000 * runs) / (performance.now() - began);
}

export async function fairReads(t) {
  const site = await volumeSite(t, 4 * GiB, []);
  await site.client.disks.create('data/vm', UPKEEP_BYTES);
  await speed(site, 'data/vm', `${BULK} --end_fsync=1`);
  await site.client.disks.snapshot('data/vm@now');
  const inMiB = (work) => async () => ((await rateOf(work)) * UPKEEP_BYTES) / MiB;
  const reader = (name) => () => speed(site, name, READING);
  const send = async () => {
    for await (const part of site.client.disks.send('data/vm@now')) void part;
  };
  const scrub = async () => {
    await site.client.message('data', 'scrub');
    await eventually(async () => !JSON.parse(await site.client.message('data', 'scrub-status')).running);
  };
  await sideBySide(['a reader', 'a send'], [reader('data/vm'), inMiB(send)]);
  await sideBySide(['a reader', 'a scrub'], [reader('data/vm'), inMiB(scrub)]);

  const members = [0, 1].map((i) => `${site.image(`meta${i}`, 4 * MiB)} ${site.image(`${i}.img`, UPKEEP_BYTES)}`);
  const table = (option) =>
    `0 ${UPKEEP_BYTES / 512} raid raid1 ${1 + option.split(' ').length} 0 ${option} 2 ${members.join(' ')}`;
  await site.client.create('r', table('nosync'));
  await speed(site, 'r', `${BULK} --end_fsync=1`);
  const rebuild = async () => {
    await site.client.replace('r', table('rebuild 1'));
    await eventually(async () => /AA .*idle/.test((await site.client.status('r'))[0].parameters));
  };
  await sideBySide(['a reader', 'a rebuild'], [reader('r'), inMiB(rebuild)]);
}

export async function limits(t) {
  const site = await volumeSite(t, GiB, [
    'size = 1G',
    '[export.data]',
    'iops = 2000',
    '[export.data/vm]',
    'bandwidth = 50M',
  ]);
  await site.client.disks.create('data/vm', GiB);
  const within = { atLeast: 0.9, atMost: 1.1 };
  report(
    'four clients under iops = 2000',
    (await speed(site, 'data', `${READING} --iodepth=16 --numjobs=4`)) / 2000,
    'x',
    within,
  );
  report('a disk under bandwidth = 50M', (await speed(site, 'data/vm', `${BULK} ${TIMED}`)) / 50, 'x', within);
}

export async function fiftyVolumes(t) {
  const site = new Site(t);
  const names = Array.from({ length: 50 }, (_, i) => `v${i}`);
  for (const name of names) site.image(`${name}.img`, GiB);
  await site.configure(names.map((name) => `[volume.${name}]\ndevice = ${name}.img\nsize = 64G\n`).join('')).start();
  const all = (options, runtime) => {
    const job = () => `${options} --thread --time_based --runtime=${runtime} --randseed=${++seed}`;
    const others = names
      .slice(1)
      .map((name) => `--name=${name} --ioengine=nbd --uri=${site.uri(name)} --group_reporting ${job()}`);
    return fio(site.uri(names[0]), [job(), ...others].join(' '));
  };
  const bulk = await all(`${BULK} --size=256M`, 3 * SECONDS);
  // Memory goes on rising for a minute, while the maps and indexes fill.
  const scattered = await all('--rw=randwrite --bs=4k --iodepth=16 --refill_buffers --norandommap', 30 * SECONDS);
  const note = `${Math.round(bulk.iops)} MiB/s, then ${Math.round(scattered.iops)} random writes/s`;
  report('peak memory with fifty busy volumes', peakMiB(site.daemon.pid), 'MiB', BUDGET, note);
}

export async function deafClients() {
  for (const bytes of [MiB, 32 * MiB])
    await withTeardown(async (t) => {
      const site = await volumeSite(t, 2 * GiB, ['size = 256M']);
      await speed(site, 'data', `${BULK} --end_fsync=1`);
      const alone = await speed(site, 'data', READING);
      for (let count = 0; count < 100; count++)
        await deafClient(t, { path: site.uri('data').split('socket=')[1] }, 'data', bytes);
      await sleep(2000);
      const what = `100 deaf clients that ask for ${bytes / MiB} MiB`;
      report(`a reader beside ${what}`, (await speed(site, 'data', READING)) / alone, 'x', { atLeast: 0.25 });
      report(`peak memory with ${what}`, peakMiB(site.daemon.pid), 'MiB', BUDGET);
    });
}
