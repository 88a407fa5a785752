// An integrity device under writes, crashes, outages, full disks and lost caches, in changing modes.
import assert from 'node:assert/strict';
import { createWorld } from '../world.js';
import { Contents } from './contents.js';
import { expected, Host } from './host.js';

const SECTORS = 600;

export const INTEGRITY_MODES = ['J', 'B', 'D'];

export async function liveWithIntegrity(seed, mode, lives, counts = {}) {
  const host = new Host(createWorld(seed));
  const { random, clock } = host.world;
  const data = host.disk(4096);
  const meta = random.chance(0.4) && host.disk(2048);
  const block = random.pick([512, 512, 4096]);
  const options = [
    ...[
      `internal_hash:${random.pick(['crc32c', 'sha1'])}`,
      `journal_sectors:${random.pick([1, 400, 1200])}`,
      `block_size:${block}`,
    ],
    ...[
      'interleave_sectors:256',
      'fix_padding',
      'recalculate',
      'allow_discards',
      'sectors_per_bit:32',
      'bitmap_flush_interval:30',
      'commit_time:40',
    ],
    ...(meta ? [`meta_device:${meta.number}`] : []),
  ];
  const table = (letter) =>
    `0 ${SECTORS} integrity ${data.number} 0 - ${letter} ${options.length} ${options.join(' ')}`;
  const contents = new Contents(random, SECTORS, block / 512);
  contents.discards = mode === 'D' ? 0 : 0.05;
  const device = () => host.mapper.named('i');
  const mend = () => host.disks.forEach((disk) => Object.assign(disk, { condition: undefined, isFull: false }));

  async function disturb() {
    await clock.sleep(20 * random.next());
    const what = random.pick(['away', 'full', 'cache', 'mend', 'mend', 'wait', 'reload']);
    const disk = random.pick(host.disks);
    counts[what] = (counts[what] ?? 0) + 1;
    if (process.env.TRACE) console.log(clock.now(), what, disk.number, device().live.targets[0].status());
    if (what === 'cache') disk.loseCache();
    else if (what === 'wait') await clock.sleep(300);
    else if (what === 'away' || what === 'full')
      Object.assign(disk, what === 'full' ? { isFull: true } : { condition: what });
    else mend();
    // A journal and a bitmap each recover what the other left.
    if (what === 'reload') await host.dm.replace('i', table(mode === 'D' ? mode : random.pick(['J', 'B'])));
  }

  /** In the mode D, a block that was not flushed may be unreadable. */
  async function verify() {
    mend();
    await device().flush().catch(expected);
    if (mode !== 'D') return contents.read(device(), 0, SECTORS);
    for (let sector = 0; sector < SECTORS; sector += contents.unit) {
      const isFlushed = contents.fallback.slice(sector, sector + contents.unit).every(({ length }) => length === 1);
      await contents
        .read(device(), sector, contents.unit)
        .catch((error) => assert(error.code === 'EILSEQ' && !isFlushed, error));
    }
    return undefined;
  }

  async function life() {
    mend();
    if (!host.records.has('i')) await host.create('i', table(mode));
    assert.equal(await host.restore(), undefined);
    if (random.chance(0.5)) await verify();
    for (let round = 0; round < 6; round++) await Promise.all([contents.use(device(), 8), disturb()]);
    await verify();
  }

  for (let left = lives; left >= 0; left--) {
    await host.live(left === 0 ? Infinity : random.below(random.pick([60, 600, 2000])), life);
    contents.loseUnflushed();
    counts.crash = (counts.crash ?? 0) + 1;
    if (process.env.TRACE) console.log('crash');
  }
}
