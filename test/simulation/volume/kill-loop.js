import { Site } from '../../support/site.js';
import { MiB, sleep } from '../../support/system.js';
import { Model } from '../model.js';
import { Workload } from '../workload.js';
import { Random } from '../world.js';

/** A real daemon under NBD load, killed with SIGKILL again and again. Rejects if a flushed block is lost. */
export async function killRepeatedly(t, seed, rounds) {
  const site = new Site(t);
  const image = site.image('disk.img', 64 * MiB);
  const random = new Random(seed);
  const model = new Model();
  const workload = new Workload(
    { random, clock: { sleep: (ms) => sleep(Math.min(ms, 10)) } },
    model,
    [
      [0, 6000],
      [2 ** 27, 500],
    ],
    ({ code }) => workload.stopped && ['ENOTCONN', 'ETIMEDOUT'].includes(code),
  );
  for (let round = 0; round <= rounds; round++) {
    await site
      .configure(`[volume.data]\ndevice = disk.img\nsize = 1T\ncompression = ${random.pick(['lz4', 'zstd:1'])}\n`)
      .start();
    const device = await site.open('data');
    await workload.readAll(device, (block, bytes) => model.recovered(block, bytes));
    workload.stopped = round === rounds;
    const kill = sleep(50 + random.below(600)).then(() => {
      workload.stopped = true;
      return site.daemon.kill();
    });
    await Promise.all([workload.run(device, 16, Infinity), kill]);
  }
  await site.output('vdo', 'check', image);
}
