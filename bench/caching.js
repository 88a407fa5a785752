import { Site } from '../test/support/site.js';
import { MiB, run, succeed } from '../test/support/system.js';
import { cachedFile, FILE_BYTES, fioRun, nbdkit, ours, race, WORK } from './race.js';
import { fio } from './tools.js';

const SECTORS = FILE_BYTES / 512;
const [READ, WRITE] = Object.values(WORK);
const DELAYS = ['rdelay=5ms', 'wdelay=5ms'];

async function farDisk(site) {
  const disk = await cachedFile(site);
  return { disk, ...(await nbdkit(site, 'far', '--threads=64', '--filter=delay', 'file', disk, ...DELAYS)) };
}

/** A disk 5 ms away, and another that we serve as `bare`, since a target lets nobody else write to its own. */
async function distantDisk(t) {
  const site = await new Site(t).start();
  await site.client.create('bare', `0 ${SECTORS} linear ${(await farDisk(new Site(t))).uri} 0`);
  return { site, ...(await farDisk(site)), bare: ours(site, 'bare') };
}

/** Written through, so that a flush allocates nothing. */
async function fastFile(site, name, bytes) {
  await succeed(
    run('dd', ['if=/dev/zero', `of=${site.file(name)}`, 'bs=4k', `count=${Math.floor(bytes / 4096)}`, 'conv=fsync']),
  );
  return site.file(name);
}

export async function cache(t) {
  const { site, disk, uri, bare } = await distantDisk(t);
  const metadata = await fastFile(site, 'metadata', 8 * MiB);
  const fast = await fastFile(site, 'fast', FILE_BYTES / 10);
  await site.client.create('c', `0 ${SECTORS} cache ${metadata} ${fast} ${uri} 64 0 smq 0`);
  const cached = ours(site, 'c');
  const zipf = `${READ} --random_distribution=zipf:1.2`;
  // Each seed has hot blocks of its own, so all rounds take the first.
  const withOneSeed = (server) => () => fioRun(server, zipf)(0);
  for (let round = 0; round < 3; round++) await withOneSeed(cached)();
  await race('cache of a tenth, against the bare disk: Zipf reads', 3, withOneSeed(cached), withOneSeed(bare));

  const hits = `${READ} --size=16M`;
  await site.client.create('l', `0 ${(16 * MiB) / 512} linear ${await fastFile(site, 'plain', 16 * MiB)} 0`);
  const filter = await nbdkit(
    site,
    'filter',
    '--filter=cache',
    '--filter=delay',
    'file',
    disk,
    ...DELAYS,
    'cache-on-read=true',
  );
  for (const server of [cached, filter]) await fio(server.uri, `${hits} --time_based --runtime=6`);
  await race('cache hits, against linear', 0.8, fioRun(cached, hits), fioRun(ours(site, 'l'), hits));
  await race("cache hits, against nbdkit's cache filter", 1, fioRun(cached, hits), fioRun(filter, hits));
}

export async function writecache(t) {
  const { site, uri, bare } = await distantDisk(t);
  await site.client.create(
    'w',
    `0 ${SECTORS} writecache s ${uri} ${await fastFile(site, 'fast', FILE_BYTES / 4)} 4096 0`,
  );
  const flushed = '--rw=randwrite --bs=4k --iodepth=1 --fsync=1';
  await race(
    'writecache, against the bare disk: flushed 4 KiB writes',
    5,
    fioRun(ours(site, 'w'), flushed),
    fioRun(bare, flushed),
  );
}

export async function era(t) {
  const { site, uri, bare } = await distantDisk(t);
  await site.client.create('e', `0 ${SECTORS} era ${await fastFile(site, 'metadata', 8 * MiB)} ${uri} 128`);
  const tracked = ours(site, 'e');
  await race('era, against the bare disk: 4 KiB random read', 0.9, fioRun(tracked, READ), fioRun(bare, READ));
  await fio(tracked.uri, WORK['1 MiB write, depth 8']);
  await race('era, against the bare disk: 4 KiB random write', 0.9, fioRun(tracked, WRITE), fioRun(bare, WRITE));
  const inNewEra = (round) => site.client.message('e', 'checkpoint').then(() => fioRun(tracked, WRITE)(round));
  await race('the same, just after a checkpoint', 0.9, inNewEra, fioRun(bare, WRITE));
}
