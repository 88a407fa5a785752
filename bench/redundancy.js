import { Site } from '../test/support/site.js';
import { eventually, MiB, run, succeed } from '../test/support/system.js';
import { FILE_BYTES, fioRun, ours, qemuNbd, race, raceAll, WORK } from './race.js';
import { fio, peakMiB, report } from './tools.js';

const SECTORS = FILE_BYTES / 512;

/** Files of random bytes in the page cache, all alike. */
async function copies(site, count, bytes = FILE_BYTES) {
  const files = Array.from({ length: count }, (_, i) => site.file(`${i}.img`));
  for (const [i, file] of files.entries()) {
    const from = i === 0 ? '/dev/urandom' : files[0];
    await succeed(run('dd', [`if=${from}`, `of=${file}`, 'bs=4k', `count=${bytes / 4096}`, 'conv=fsync']));
  }
  return files;
}

function members(site, files, label = 'meta') {
  return `${files.length} ${files.map((file, i) => `${site.image(`${label}${i}`, 4 * MiB)} ${file}`).join(' ')}`;
}

const statusOf = async (site, name) => (await site.client.status(name))[0].parameters;

export async function raid1(t) {
  const site = await new Site(t).start();
  const files = await copies(site, 4);
  await site.client.create('r', `0 ${SECTORS} raid raid1 2 0 nosync ${members(site, files.slice(0, 2))}`);
  const children = files.slice(2).map((file, i) => `children.${i}.driver=file,children.${i}.filename=${file}`);
  // With "fifo", qemu too reads only one copy.
  const peer = await qemuNbd(site, '--image-opts', `driver=quorum,vote-threshold=1,read-pattern=fifo,${children}`);
  await raceAll('raid1, against quorum', ours(site, 'r'), peer, [1.5, 1.5, 0, 0, 0]);
}

export async function parity(t) {
  for (const [type, count] of [
    ['raid5_ls', 5],
    ['raid6_zr', 6],
  ]) {
    const site = await new Site(t).start();
    const files = await copies(site, 2 * count, FILE_BYTES / 4);
    await site.client.create('r', `0 ${SECTORS} raid ${type} 1 512 ${members(site, files.slice(count))}`);
    const stripes = files.slice(0, count).map((file) => `${file} 0`);
    await site.client.create('s', `0 ${(count * SECTORS) / 4} striped ${count} 512 ${stripes.join(' ')}`);
    await eventually(async () => (await statusOf(site, 'r')).includes('idle'));
    const [one, other] = ['r', 's'].map((name) => fioRun(ours(site, name), WORK['1 MiB write, depth 8']));
    await race(`${type} of ${count}, against striped: full stripes`, 0.7, one, other);
  }
}

export async function integrity(t) {
  const site = await new Site(t).start();
  const [plain, tagged] = await copies(site, 2, FILE_BYTES + 16 * MiB);
  await succeed(run('dd', ['if=/dev/zero', `of=${tagged}`, 'bs=4k', 'count=1', 'conv=notrunc']));
  await site.client.create('i', `0 ${SECTORS} integrity ${tagged} 0 - D 2 internal_hash:crc32c recalculate`);
  await site.client.create('l', `0 ${SECTORS} linear ${plain} 0`);
  await eventually(async () => /(\d+) \1$/.test(await statusOf(site, 'i')));
  await raceAll('integrity, against linear', ours(site, 'i'), ours(site, 'l'), [0.7, 0, 0, 0.7, 0]);
}

/** A rebuild that ends before the run does is begun again. */
export async function rebuild(t) {
  const site = await new Site(t).start();
  const files = await copies(site, 2, 8 * FILE_BYTES);
  const disks = members(site, files);
  const table = (option) => `0 ${8 * SECTORS} raid raid1 ${1 + option.split(' ').length} 0 ${option} ${disks}`;
  await site.client.create('r', table('nosync'));
  for (const work of Object.keys(WORK).slice(0, 2)) {
    const measure = fioRun(ours(site, 'r'), `${WORK[work]} --size=${FILE_BYTES}`);
    const during = async (round) => {
      let isOver = false;
      const result = measure(round).finally(() => (isOver = true));
      while (!isOver) {
        await site.client.replace('r', table('rebuild 1'));
        await eventually(async () => /AA .*idle/.test(await statusOf(site, 'r')));
      }
      return result;
    };
    await race(`during a rebuild, against after: ${work}`, 0.5, during, measure);
  }
}

export async function arrayMemory(t) {
  const resident = [];
  for (const bytes of [2 ** 30, 2 ** 42]) {
    const site = await new Site(t).start();
    const files = [0, 1].map((i) => site.image(`${i}.img`, bytes));
    await site.client.create('r', `0 ${bytes / 512} raid raid1 2 0 nosync ${members(site, files)}`);
    await fio(site.uri('r'), '--rw=randwrite --bs=4k --iodepth=32 --norandommap --number_ios=20000');
    resident.push(peakMiB(site.daemon.pid));
  }
  const note = resident.map((peak) => `${Math.round(peak)} MiB`).join(' | ');
  report('memory with a raid1 of 4 TiB, against 1 GiB', resident[1] / resident[0], 'x', { atMost: 1.25 }, note);
}
