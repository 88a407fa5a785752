import { Site } from '../test/support/site.js';
import { MiB, run, succeed } from '../test/support/system.js';
import { fioRun, ours, qemuNbd, race, WORK } from './race.js';
import { cpuSeconds, fio, GiB, median, peakMiB, report, seconds, volumeSite } from './tools.js';

const FILL = '--rw=write --bs=1M --iodepth=8 --refill_buffers --buffer_compress_percentage=50 --end_fsync=1';
const FIRST_WRITES = '--rw=randwrite --bs=4k --iodepth=32 --refill_buffers --number_ios=16384 --end_fsync=1';

async function filled(site, name, bytes, seed) {
  await site.client.disks.create(name, bytes);
  await fio(site.uri(name), `${FILL} --randseed=${seed}`);
}

/** Between two snapshots, the disk gets 64 scattered writes. */
export async function snapshots(t) {
  const site = await volumeSite(t, 8 * GiB, []);
  await filled(site, 'data/none', GiB / 2, 1);
  await filled(site, 'data/hundred', GiB / 2, 2);
  const writer = await site.open('data/hundred');
  const times = [];
  for (let count = 0; count < 100; count++) {
    for (let i = 0; i < 64; i++)
      await writer.write((((count * 64 + i) * 7919) % 131_072) * 4096, Buffer.alloc(4096, `${count} ${i}`));
    times.push(await seconds(() => site.client.disks.snapshot(`data/hundred@${count}`)));
  }
  await writer.close();
  report('a durable snapshot', 1000 * median(times), 'ms', { atMost: 20 });
  for (const [work, options] of Object.entries(WORK).slice(0, 2)) {
    // With the same seeds, the second disk would get only duplicates.
    const runOn = (name, seed) => (round) => fioRun(ours(site, name), `${options} --refill_buffers`)(seed + round);
    await race(`100 snapshots against none: ${work}`, 0.9, runOn('data/hundred', 100), runOn('data/none', 200));
  }
}

export async function clones(t) {
  const site = await volumeSite(t, 8 * GiB, []);
  const peer = new Site(t);
  await filled(site, 'data/golden', GiB, 1);
  await site.client.disks.snapshot('data/golden@v1');
  await succeed(run('qemu-img', ['convert', '-O', 'qcow2', site.uri('data/golden@v1'), peer.file('golden.qcow2')]));
  await succeed(run('sync', [peer.file('golden.qcow2')]));
  const measure = async ({ uri, pid }, round) => {
    const before = cpuSeconds(pid);
    const { iops, requests, p99Ms } = await fio(uri, `${FIRST_WRITES} --randseed=${10 + round}`);
    return { rate: iops, p99Ms, cpuMicroseconds: (1e6 * (cpuSeconds(pid) - before)) / requests };
  };
  const clone = async (round) => {
    await site.client.disks.clone('data/golden@v1', `data/vm${round}`);
    return measure(ours(site, `data/vm${round}`), round);
  };
  const overlay = async (round) => {
    const file = peer.file('overlay.qcow2');
    await succeed(run('qemu-img', ['create', '-f', 'qcow2', '-F', 'qcow2', '-b', peer.file('golden.qcow2'), file]));
    const server = await qemuNbd(peer, '-f', 'qcow2', file);
    return measure(server, round).finally(server.stop);
  };
  await race("a clone's first random writes, against a qcow2 overlay's", 2, clone, overlay);
}

/** Each follows a write, so no two are alike. */
export async function manySnapshots(t) {
  const site = await volumeSite(t, 2 * GiB, []);
  await filled(site, 'data/vm', 256 * MiB, 1);
  const writer = await site.open('data/vm');
  for (let count = 0; count < 10_000; count++) {
    await writer.write(((count * 7919) % 65_536) * 4096, Buffer.alloc(4096, `${count} `));
    await site.client.disks.snapshot(`data/vm@${count}`);
  }
  await site.daemon.kill();
  report('ready with 10,000 snapshots, after kill -9', await seconds(() => site.start()), 's', { atMost: 2 });
  report('listing them', await seconds(() => site.client.disks.list()), 's');
  report('peak memory with them', peakMiB(site.daemon.pid), 'MiB', { atMost: 384 });
}

export async function sending(t) {
  const site = await volumeSite(t, 8 * GiB, []);
  await filled(site, 'data/vm', 4 * GiB, 1);
  await site.client.disks.snapshot('data/vm@old');
  await fio(site.uri('data/vm'), '--rw=randwrite --bs=64k --iodepth=8 --refill_buffers --io_size=41M --randseed=2');
  await site.client.disks.snapshot('data/vm@new');
  const send = (from) =>
    seconds(async () => {
      for await (const part of site.client.disks.send('data/vm@new', { from })) void part;
    });
  const whole = await send(undefined);
  const changes = await send('@old');
  const note = `${changes.toFixed(2)} s | ${whole.toFixed(1)} s for 4 GiB`;
  report('a send of 1% of a disk, against a whole one', (100 * changes) / whole, '%', { atMost: 5 }, note);
}
