// Work that goes through much of a disk or of its metadata. Each figure stands beside what bounds it.
import { randomBytes } from 'node:crypto';
import { closeSync, openSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import { readBytes, Site } from '../test/support/site.js';
import { eventually, MiB, run, succeed } from '../test/support/system.js';
import { cachedFile, FILE_BYTES, fioRun, nbdkit, ours, race, WORK } from './race.js';
import { fio, GiB, report, seconds, volumeSite } from './tools.js';

const KiB = 1024;
const SECTORS = FILE_BYTES / 512;
const WRITE = WORK['1 MiB write, depth 8'];

/** Serves the file from 5 ms away. */
async function far(site, name, file) {
  return (await nbdkit(site, name, '--threads=64', '--filter=delay', 'file', file, 'rdelay=5ms', 'wdelay=5ms')).uri;
}

const tool = (command, ...args) => seconds(() => succeed(run(command, args)));
const dmstack = (site, ...args) => seconds(() => succeed(site.run(args)));
const statusOf = async (site, name) => (await site.client.status(name))[0].parameters;

function reportSpeed(what, atLeast, bytes, taken, limit, limitName) {
  const speed = (time) => `${Math.round(bytes / MiB / time)} MiB/s`;
  report(what, limit / taken, 'x', { atLeast }, `${speed(taken)} | limit ${speed(limit)}, ${limitName}`);
}

function reportWalk(what, taken, near) {
  report(what, taken, 's', { atMost: 1 }, `limit ${near.toFixed(2)} s, near`);
}

/** 64 KiB of data and 64 KiB of hole in turn, which is the finest that a thin device can have. */
export async function fragmented(t) {
  const site = await volumeSite(t, GiB, [`size = ${2 * FILE_BYTES}`]);
  const file = site.image('holes.img', 2 * FILE_BYTES);
  const data = randomBytes(FILE_BYTES);
  const fd = openSync(file, 'r+');
  for (let at = 0; at < FILE_BYTES; at += 64 * KiB) writeSync(fd, data, at, 64 * KiB, 2 * at);
  closeSync(fd);
  const devices = `${site.image('metadata', 64 * MiB)} ${site.image('pool', 2 * FILE_BYTES)}`;
  await site.client.create('pool', `0 ${2 * SECTORS} thin-pool ${devices} 128 0`);
  await site.client.message('pool', 'create_thin 0');
  await site.client.create('thin', `0 ${2 * SECTORS} thin /dev/mapper/pool 0`);
  await site.client.create('file', `0 ${2 * SECTORS} linear ${file} 0`, { readOnly: true });
  for (const name of ['data', 'thin']) await tool('nbdcopy', '--destination-is-zero', '--flush', file, site.uri(name));
  const peer = await nbdkit(site, 'peer', 'file', file);
  const convert = (source) => async () => {
    const taken = await tool('qemu-img', 'convert', '-f', 'raw', '-O', 'raw', source, site.file('copy.img'));
    rmSync(site.file('copy.img'));
    return { rate: FILE_BYTES / MiB / taken };
  };
  for (const [name, what] of Object.entries({ data: 'a volume', thin: 'a thin device', file: 'a file' })) {
    const options = { unit: 'MiB/s', limit: convert(file) };
    await race(`qemu-img convert from ${what}, against nbdkit`, 1, convert(site.uri(name)), convert(peer.uri), options);
  }
}

export async function farScrub(t) {
  const site = new Site(t);
  await dmstack(site, 'vdo', 'import', '--physical-size', '1G', await cachedFile(site), site.file('volume.img'));
  const uri = await far(site, 'far', site.file('volume.img'));
  const check = (await dmstack(site, 'vdo', 'check', uri)) - (await dmstack(site, 'vdo', '--help'));
  await site.configure(`[volume.data]\ndevice = ${uri}\n`).start();
  await tool('nbdcopy', site.uri('data'), 'null:');
  const client = await tool('nbdcopy', site.uri('data'), 'null:');
  const scrub = (await dmstack(site, 'vdo', 'scrub', 'data')) - (await dmstack(site, 'vdo', '--help'));
  reportSpeed('vdo scrub, against a client', 0.5, FILE_BYTES, scrub, client, 'nbdcopy');
  reportSpeed('vdo check, against a client', 0.5, FILE_BYTES, check, client, 'nbdcopy');
}

export async function farSnapshot(t) {
  const site = await new Site(t).start();
  const { client } = site;
  const origin = await far(site, 'origin', await cachedFile(site));
  const measure = async (chunk) => {
    const store = await far(site, `store${chunk}`, site.image(`store${chunk}`, 2 * FILE_BYTES));
    await client.create('origin', `0 ${SECTORS} snapshot-origin ${origin}`);
    await client.create('snapshot', `0 ${SECTORS} snapshot ${origin} ${store} P ${chunk}`);
    const write = await seconds(() => fio(site.uri('origin'), WRITE));
    await client.remove('snapshot');
    const open = await seconds(() => client.create('snapshot', `0 ${SECTORS} snapshot ${origin} ${store} P ${chunk}`));
    await client.remove('snapshot');
    await client.replace('origin', `0 ${SECTORS} snapshot-merge ${origin} ${store} P ${chunk}`);
    const merge = await seconds(() => eventually(async () => /^(\d+)\/\d+ \1$/.test(await statusOf(site, 'origin'))));
    await client.remove('origin');
    return { write, open, merge };
  };
  const large = await measure(512);
  const small = await measure(8);
  reportSpeed('writes to an origin, with chunks of 4 KiB', 0.5, FILE_BYTES, small.write, large.write, 'with 256 KiB');
  reportSpeed('a merge, with chunks of 4 KiB', 0.5, FILE_BYTES, small.merge, large.merge, 'with 256 KiB');
  report(
    'opening a snapshot of 65,536 chunks',
    small.open,
    's',
    { atMost: 1 },
    `limit ${large.open.toFixed(2)} s, of 1,024`,
  );
}

export async function farRebuild(t) {
  const bytes = 4 * FILE_BYTES;
  const site = await new Site(t).start();
  // Both are written through, or else the first sync would also pay for the host's allocations.
  const legs = [];
  for (const name of ['a', 'b']) legs.push(await far(site, name, await cachedFile(new Site(t), bytes)));
  const read = bytes / MiB / (await fio(legs[0], `${WORK['1 MiB read, depth 8']} --size=${bytes}`)).iops;
  const members = legs.map((leg, i) => `${site.image(`metadata${i}`, 4 * MiB)} ${leg}`).join(' ');
  await site.client.create('array', `0 ${bytes / 512} raid raid1 2 0 nosync 2 ${members}`);
  for (const [what, line, done] of [
    ['a rebuild of raid1', `raid raid1 3 0 rebuild 1 2 ${members}`, / AA .* idle /],
    ['a sync of a mirror', `mirror core 2 1024 sync 2 ${legs[0]} 0 ${legs[1]} 0`, / (\d+)\/\1 /],
  ]) {
    await site.client.remove('array');
    await site.client.create('array', `0 ${bytes / 512} ${line}`);
    const taken = await seconds(() => eventually(async () => done.test(await statusOf(site, 'array'))));
    reportSpeed(`${what}, against reading the disk`, 0.5, bytes, taken, read, '1 MiB reads at depth 8');
  }
}

/** A thin device of 300,000 blocks, in runs of 100, and a cache of a million. */
export async function farMetadata(t) {
  const site = await new Site(t).start();
  const { client } = site;
  const runs = Array.from(
    { length: 3000 },
    (_, i) => `<range_mapping origin_begin="${200 * i}" data_begin="${100 * i}" length="100" time="0"/>`,
  );
  writeFileSync(
    site.file('pool.xml'),
    `<superblock uuid="" time="0" transaction="0" data_block_size="128" nr_data_blocks="300000">
      <device dev_id="0" mapped_blocks="300000" transaction="0" creation_time="0" snap_time="0">${runs.join('\n')}</device>
    </superblock>`,
  );
  await dmstack(site, 'thin', 'restore', '-i', site.file('pool.xml'), '-o', site.image('pool', 64 * MiB));
  const data = site.image('data', 300_000 * 64 * KiB);
  const cached = `${site.image('fast', 32 * GiB)} ${site.image('origin', 64 * GiB)} 64 1 metadata2 smq 0`;
  const cacheOn = (metadata) => `0 ${(64 * GiB) / 512} cache ${metadata} ${cached}`;
  await client.create('cache', cacheOn(site.image('cache', 64 * MiB)));
  await client.remove('cache');
  const measure = async (pool, cache) => {
    const taken = {};
    taken['thin check'] = await dmstack(site, 'thin', 'check', pool);
    taken['thin dump'] = await dmstack(site, 'thin', 'dump', pool);
    taken['cache check'] = await dmstack(site, 'cache', 'check', cache);
    await client.create('pool', `0 ${300_000 * 128} thin-pool ${pool} ${data} 128 0`);
    await client.create('thin', `0 ${600_000 * 128} thin /dev/mapper/pool 0`);
    taken['block status of a thin device'] = await tool('nbdinfo', '--map', '--totals', site.uri('thin'));
    taken['opening a cache'] = await seconds(() => client.create('cache', cacheOn(cache)));
    for (const name of ['thin', 'pool', 'cache']) await client.remove(name);
    return taken;
  };
  const near = await measure(site.file('pool'), site.file('cache'));
  const taken = await measure(await far(site, 'pool', site.file('pool')), await far(site, 'cache', site.file('cache')));
  for (const what of Object.keys(near)) reportWalk(what, taken[what], near[what]);
}

/** A device of 8 GiB has the whole journal of 64 MiB. Mode J writes each byte twice, and must flush both. */
export async function journal(t) {
  const site = await new Site(t).start();
  for (const mode of ['J', 'D'])
    await site.client.create(
      mode,
      `0 ${SECTORS} integrity ${site.image(mode, 8 * GiB)} 0 - ${mode} 1 internal_hash:crc32c`,
    );
  const plain = await cachedFile(site);
  const limit = async (round) => {
    const { rate } = await fioRun({ uri: plain }, `--rw=write --bs=1M --fdatasync=16 --size=${FILE_BYTES}`)(round);
    return { rate: rate / 2 };
  };
  await race(
    'mode J, against mode D: 1 MiB write',
    0.35,
    fioRun(ours(site, 'J'), WRITE),
    fioRun(ours(site, 'D'), WRITE),
    { limit },
  );
}

export async function largeCache(t) {
  const site = await new Site(t).start();
  const { client } = site;
  await client.create('other', `0 8192 linear ${site.image('other', 4 * MiB)} 0`);
  const other = await site.open('other');
  const longestWait = async (work) => {
    let isDone = false;
    let longest = 0;
    const working = work().finally(() => (isDone = true));
    while (!isDone) longest = Math.max(longest, await seconds(() => readBytes(other, 0, 4 * KiB)));
    await working;
    return 1000 * longest;
  };
  const idle = await longestWait(() => run('sleep', ['2']));
  const origin = site.image('origin', 1024 * GiB);
  for (const [what, line] of Object.entries({
    'a cache of 500 GiB': `cache ${site.image('metadata', GiB)} ${site.image('fast', 500 * GiB)} ${origin} 128 1 metadata2 smq 0`,
    'a writecache of 64 GiB': `writecache s ${site.image('origin2', 1024 * GiB)} ${site.image('log', 64 * GiB)} 4096 0`,
  })) {
    const longest = await longestWait(async () => {
      await client.create('cache', `0 ${2 * GiB} ${line}`);
      for (const step of ['suspend', 'resume', 'remove']) await client[step]('cache');
    });
    report(
      `another device's wait, beside ${what}`,
      longest,
      'ms',
      { atMost: 50 },
      `limit ${idle.toFixed(1)} ms, beside nothing`,
    );
  }
}
