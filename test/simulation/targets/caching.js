// The caching targets, era and zoned, under writes, discards, crashes, outages, full disks, lost caches and reloads.
import assert from 'node:assert/strict';
import { checkCache } from '../../../dist/core/formats/cache/index.js';
import { checkEras } from '../../../dist/core/formats/era/index.js';
import { BlockManager } from '../../../dist/core/formats/persistent-data/index.js';
import { checkZoned, ImageDisk } from '../../../dist/core/formats/zoned/index.js';
import { formatImage } from '../../support/targets.js';
import { createWorld } from '../world.js';
import { Contents } from './contents.js';
import { expected, Host } from './host.js';

async function requireSound(checking) {
  assert.deepEqual((await checking).problems, []);
}

async function requireOnOrigin(origin, device) {
  const bytes = Buffer.alloc(device.size);
  await device.read(0, bytes);
  origin.losePower();
  assert(bytes.equals(origin.bytes.subarray(0, bytes.length)), 'the origin lacks what the cache has written back');
}

/** Each gives the sectors, a table that may differ at each call, messages, and checks of the metadata and of a calm device. */
const RIGS = {
  cache(host, random) {
    const metadata = host.disk(512);
    const fast = host.disk(64 * random.pick([1, 4, 6, 16]));
    const origin = host.disk(800);
    const version = random.pick(['', ' metadata2']);
    const line = (features, policy) =>
      `cache ${metadata.number} ${fast.number} ${origin.number} 64 ${`${features}${version}`.split(' ').length} ${features}${version} ${policy}`;
    const modes = ['writeback', 'writeback', 'writethrough', 'writeback no_discard_passdown'];
    return {
      sectors: 800,
      metadata,
      line: () =>
        line(random.pick(modes), random.pick(['smq 0', 'smq 0', 'smq 2 migration_threshold 64', 'cleaner 0'])),
      messages: ['migration_threshold 0', 'migration_threshold 2048'],
      checkMetadata: () => requireSound(checkCache(new BlockManager(metadata), {})),
      async checkCalm({ device, target, until }) {
        if (random.chance(0.6)) return;
        await host.dm.replace('t', `0 800 ${line('writeback', 'cleaner 0')}`);
        await until(() => target().caching().dirtyBytes === 0);
        await device().flush();
        await requireOnOrigin(origin, device());
        if (random.chance(0.5)) await host.dm.replace('t', `0 800 ${line('passthrough', 'smq 0')}`);
      },
    };
  },

  writecache(host, random) {
    const fast = host.disk(random.pick([40, 200, 1200]));
    const origin = host.disk(800);
    const block = random.pick([512, 4096]);
    const options = [
      '',
      'cleaner',
      'max_age 200',
      'high_watermark 100',
      'writeback_jobs 3',
      'autocommit_blocks 4',
      'pause_writeback 0',
    ];
    return {
      sectors: 800,
      line(option = random.pick(options)) {
        return `writecache s ${origin.number} ${fast.number} ${block} ${option.split(' ').filter(Boolean).length} ${option}`;
      },
      messages: ['flush', 'flush_on_suspend'],
      async checkCalm({ device }) {
        if (random.chance(0.6)) return;
        await host.dm.message('t', 'flush');
        await requireOnOrigin(origin, device());
      },
    };
  },

  era(host, random) {
    const metadata = host.disk(512);
    const origin = host.disk(800);
    const block = random.pick([8, 24]);
    const written = Array(Math.ceil(800 / block)).fill(0);
    // A write counts from when it is sent until it has ended.
    for (const method of ['write', 'writeZeroes', 'discard']) {
      const send = origin[method].bind(origin);
      origin[method] = (offset, size, ...rest) => {
        const note = () => {
          const { era } = host.mapper.named('t').live.targets[0].history;
          written.fill(
            era,
            Math.floor(offset / 512 / block),
            Math.ceil((offset + (size.length ?? size)) / 512 / block),
          );
        };
        note();
        return send(offset, size, ...rest).finally(note);
      };
    }
    return {
      sectors: 800,
      metadata,
      line: () => `era ${metadata.number} ${origin.number} ${block}`,
      messages: ['checkpoint', 'checkpoint', 'take_metadata_snap', 'drop_metadata_snap'],
      checkMetadata: () => requireSound(checkEras(new BlockManager(metadata))),
      async checkCalm({ target }) {
        for (const [i, era] of written.entries()) {
          const [{ isChanged }] = await target().history.since(era, i * block * 512, 512);
          assert(isChanged, `block ${i} was written in era ${era}, and is left out`);
        }
      },
    };
  },

  async zoned(host, random) {
    const conventional = random.pick([3, 4, 6]);
    const sequential = random.pick([4, 6]);
    const disk = host.disk(128 * (conventional + sequential) + 16);
    const sectors = await formatImage(disk, conventional, random.pick([1, 2]));
    return {
      sectors,
      unit: 8,
      line: () => `zoned ${disk.number}`,
      messages: ['reclaim'],
      checkMetadata: async () => requireSound(checkZoned(await ImageDisk.find(disk))),
    };
  },
};

export const CACHING_KINDS = Object.keys(RIGS);

/** `onCrash` gets the bytes of the metadata that each crash has left. `TRACE=1` prints what happens. */
export async function liveWithCaching(seed, kind, lives, counts = {}, onCrash = undefined) {
  const host = new Host(createWorld(seed));
  const { random, clock, warnings } = host.world;
  const rig = await clock.run(Promise.resolve(RIGS[kind](host, random)));
  const contents = Object.assign(new Contents(random, rig.sectors, rig.unit), { discards: 0.05 });
  const table = () => `0 ${rig.sectors} ${rig.line()}`;
  const device = () => host.mapper.named('t');
  const target = () => device().live.targets[0];
  const mend = () => host.disks.forEach((disk) => Object.assign(disk, { condition: undefined, isFull: false }));
  const note = (what, detail = '') => {
    counts[what] = (counts[what] ?? 0) + 1;
    if (process.env.TRACE)
      console.log(
        [clock.now().toFixed(1), what, detail, device()?.live && target().status(), ...warnings.splice(0)].join(' | '),
      );
  };

  async function until(holds) {
    for (let waited = 0; !holds(); waited += 100) {
      assert(waited < 60_000, `it does not heal: ${target().status()} ${JSON.stringify(target().healthAlert())}`);
      await clock.sleep(100);
    }
  }

  async function resume() {
    mend();
    await host.dm.resume('t');
  }

  async function disturb() {
    await clock.sleep(20 * random.next());
    const what = random.pick(['away', 'full', 'cache', 'cache', 'mend', 'mend', 'mend', 'wait', 'message', 'reload']);
    const disk = random.pick(host.disks);
    note(what, disk.number);
    if (what === 'cache') disk.loseCache();
    else if (what === 'wait') await clock.sleep(random.pick([300, 2500, 25_000]));
    else if (what === 'away' || what === 'full')
      Object.assign(disk, what === 'full' ? { isFull: true } : { condition: what });
    else if (what === 'message') await host.dm.message('t', random.pick(rig.messages)).catch(expected);
    else if (what === 'reload') await host.dm.replace('t', table()).catch((error) => expected(error) && resume());
    else mend();
  }

  async function verify() {
    mend();
    await device().flush().catch(expected);
    await contents.read(device(), 0, rig.sectors);
    await contents.flush(device());
    await until(() => !target().healthAlert());
    await rig.checkCalm?.({ device, target, until });
  }

  async function life() {
    mend();
    if (!host.records.has('t')) await host.create('t', table());
    assert.equal(await host.restore(), undefined);
    if (random.chance(0.5)) await verify();
    for (let round = 0; round < 8; round++) await Promise.all([contents.use(device(), 8), disturb()]);
    await verify();
  }

  for (let left = lives; left >= 0; left--) {
    await host.live(left === 0 ? Infinity : random.below(random.pick([60, 600, 2000])), life);
    contents.loseUnflushed();
    note('crash');
    mend();
    for (const disk of host.disks) disk.gate = () => {};
    if (rig.metadata && !rig.metadata.bytes.subarray(0, 512).some(Boolean)) continue;
    await clock.run(Promise.resolve(rig.checkMetadata?.()));
    await onCrash?.(rig.metadata.bytes);
  }
}
