import { defaults, pathSections, Site } from '../test/support/site.js';
import { MiB, sleep } from '../test/support/system.js';
import { fio, GiB, report } from './tools.js';

const RESTARTS = 3;
const SECONDS_EACH = 3;

/** The longest that one of fio's requests takes, in a run with some restarts. */
async function longestWait(site, name, options) {
  const runtime = `--time_based --runtime=${(RESTARTS + 1) * SECONDS_EACH}`;
  const load = fio(site.uri(name), `--size=1G --iodepth=16 --refill_buffers ${runtime} ${options}`);
  const restartAfter = (seconds) => sleep(1000 * seconds).then(() => site.output('restart'));
  const restarts = Array.from({ length: RESTARTS }, (_, i) => restartAfter(1 + i * SECONDS_EACH));
  const [{ worstMs }] = await Promise.all([load, ...restarts]);
  return worstMs / 1000;
}

export async function restart(t) {
  const site = new Site(t);
  const image = site.image('disk.img', 8 * GiB);
  for (const path of ['sda', 'sdb']) await site.gateway(path, 'file', image);
  const volume = '[volume.data]\ndevice = lun0\nsize = 100G\n';
  await site.configure(pathSections(['sda', 'sdb']) + volume, defaults('path_grouping_policy multibus')).start();
  const row = async (what, name, options) =>
    report(`longest wait at a restart, ${what}`, await longestWait(site, name, options), 's', { atMost: 1.5 });
  await row('4 KiB reads and writes', 'data', '--rw=randrw --bs=4k');
  await row('1 MiB writes', 'data', `--rw=write --bs=${MiB}`);
  for (let i = 0; i < 100; i++) await site.client.disks.create(`data/vm${i}`, GiB);
  await row('with 100 disks', 'data/vm99', '--rw=randrw --bs=4k');
}
