import assert from 'node:assert/strict';
import test from 'ava';
import { readBytes } from '../../support/site.js';
import { Bench, formatImage } from '../../support/targets.js';
import { createWorld } from '../../simulation/world.js';
import { FULL, seedsByTier } from '../../support/tiers.js';

/** Each makes the table of a device of `sectors` sectors. `below(n)` makes a device of any kind, and names it. */
const KINDS = {
  async linear({ random, below }, sectors) {
    const cut = 1 + random.below(sectors - 1);
    const skip = random.below(9);
    return `0 ${cut} linear ${await below(cut + skip)} ${skip}\n${cut} ${sectors - cut} linear ${await below(sectors - cut)} 0`;
  },
  async striped({ random, below }, sectors) {
    const count = 1 + random.below(3);
    const chunk = random.pick([1, 3, 8, 24]);
    const share = Math.ceil(sectors / count / chunk) * chunk;
    let stripes = '';
    for (let i = 0; i < count; i++) stripes += ` ${await below(share + i)} ${i}`;
    return `0 ${share * count} striped ${count} ${chunk}${stripes}`;
  },
  async unstriped({ random, below }, sectors) {
    const chunk = random.pick([1, 5, 16]);
    const length = Math.ceil(sectors / chunk) * chunk;
    return `0 ${length} unstriped 2 ${chunk} ${random.below(2)} ${await below(2 * length + 3)} 3`;
  },
  switch: async ({ random, below }, sectors) =>
    `0 ${sectors} switch 2 ${random.pick([1, 7, 64])} 0 ${await below(sectors)} 0 ${await below(sectors + 2)} 2`,
  async crypt({ random, below }, sectors) {
    const cipher = random.pick(['aes-xts-plain64', 'aes-cbc-essiv:sha256', 'capi:xts(aes)-plain64be', 'aes-cbc-null']);
    const length = Math.ceil(sectors / 8) * 8;
    const options = `2 no_read_workqueue no_write_workqueue${random.pick(['', ' sector_size:4096', ' allow_discards'])}`;
    return `0 ${length} crypt ${cipher} ${random.bytes(32).toString('hex')} 8 ${await below(length)} 0 ${options.split(' ').length - 1}${options.slice(1)}`;
  },
  snapshot: async ({ random, below }, sectors) =>
    `0 ${sectors} snapshot ${await below(sectors)} ${await below(2 * sectors + 96, 'zeroed')} ${random.pick(['P', 'PO', 'N'])} ${random.pick([1, 8, 16])}`,
  'snapshot-origin': async ({ below }, sectors) => `0 ${sectors} snapshot-origin ${await below(sectors)}`,
  'log-writes': async ({ below, bench }, sectors) =>
    `0 ${sectors} log-writes ${await below(sectors)} ${bench.disk(2048).number}`,
  multipath: async ({ below }, sectors) => `0 ${sectors} multipath 0 0 1 1 round-robin 0 1 1 ${await below(sectors)} 1`,
  async thin({ random, below, bench }, sectors) {
    const length = 128 * Math.ceil(sectors / 128);
    const metadata = bench.disk(1024).number;
    const { name } = await bench.create(
      `pool${metadata}`,
      `0 ${length} thin-pool ${metadata} ${await below(length)} 128 0`,
    );
    await bench.dm.message(name, 'create_thin 1');
    return `0 ${sectors} thin /dev/mapper/${name} 1 ${random.chance(0.5) ? await below(1 + random.below(sectors)) : ''}`;
  },
  dust: async ({ below }, sectors) => `0 ${sectors} dust ${await below(sectors + 1)} 1 512`,
  mirror: async ({ random, below, bench }, sectors) =>
    `0 ${sectors} mirror ${random.pick(['core 1', `disk 2 ${bench.disk(16).number}`])} 8 2 ${await below(sectors)} 0 ${await below(sectors + 1)} 1 1 handle_errors`,
  async raid({ random, below, bench }, sectors) {
    const [type, count, data] = random.pick([
      ['raid0', 2, 2],
      ['raid1', 2, 1],
      ['raid10', 4, 2],
      ['raid5_ls', 3, 2],
      ['raid6_nr', 4, 2],
    ]);
    const share = Math.ceil(sectors / data / 8) * 8;
    let members = '';
    for (let i = 0; i < count; i++)
      members += ` ${type === 'raid0' ? '-' : bench.disk(16).number} ${await below(share)}`;
    return `0 ${share * data} raid ${type} 1 8 ${count}${members}`;
  },
  async integrity({ random, below, bench }, sectors) {
    const length = Math.ceil(sectors / 8) * 8;
    const options = `internal_hash:crc32c recalculate block_size:${random.pick([512, 4096])} journal_sectors:400`;
    return `0 ${length} integrity ${await below(length)} 0 - ${random.pick(['J', 'B', 'D'])} 5 ${options} meta_device:${bench.disk(2048).number}`;
  },
  cache: async ({ random, below, bench }, sectors) =>
    `0 ${sectors} cache ${bench.disk(512).number} ${await below(256)} ${await below(sectors)} 64 1 ${random.pick(['writeback', 'writethrough', 'passthrough'])} smq 0`,
  async writecache({ below }, sectors) {
    const length = Math.ceil(sectors / 8) * 8;
    return `0 ${length} writecache s ${await below(length)} ${await below(160, 'zeroed')} 4096 0`;
  },
  era: async ({ below, bench }, sectors) => `0 ${sectors} era ${bench.disk(512).number} ${await below(sectors)} 8`,
  async zoned({ bench }, sectors) {
    const disk = bench.disk(128 * (Math.ceil(sectors / 128) + 12));
    return `0 ${await formatImage(disk, 8)} zoned ${disk.number}`;
  },
  vdo: async ({ bench }, sectors) =>
    `0 ${Math.ceil(sectors / 8) * 8} vdo V4 ${bench.disk(131_072).number} 16384 512 32768 16380 compression on`,
};

async function buildStack(bench, sectors, depth, used, zeroed) {
  const { random } = bench.world;
  if (depth === 0 || sectors < 2) return bench.disk(sectors).number;
  const kind = random.pick(Object.keys(KINDS).filter((name) => name !== 'vdo' || random.chance(0.2)));
  const below = (size, blank) => buildStack(bench, size, random.below(depth), used, blank);
  const table = await KINDS[kind]({ random, below, bench }, sectors);
  const device = await bench.create(`d${used.push(kind)}`, table);
  if (zeroed) await device.writeZeroes(0, 512, false);
  return `/dev/mapper/${device.name}`;
}

async function step(device, model, random, [start, end]) {
  const offset = 512 * (start + random.below(end - start));
  const length = Math.min(512 * end - offset, 512 * (1 + random.below(random.pick([2, 20, 200]))));
  const expected = model.subarray(offset, offset + length);
  const action = random.pick(['write', 'write', 'read', 'read', 'zero', 'discard', 'flush', 'extents']);
  if (action === 'write') await device.write(offset, expected.fill(random.bytes(length)));
  else if (action === 'read') assert((await readBytes(device, offset, length)).equals(expected), `read at ${offset}`);
  else if (action === 'zero') await device.writeZeroes(offset, expected.fill(0).length, random.chance(0.5));
  else if (action === 'flush') await device.flush();
  else if (action === 'discard') {
    await device.discard(offset, length).catch(({ code }) => assert.equal(code, 'ENOTSUP'));
    await device.write(offset, expected); // What matters is that its neighbours are unharmed.
  } else {
    let at = 0;
    for (const extent of await device.extents(offset, length))
      assert(!expected.subarray(at, (at += extent.length)).some((byte) => byte && extent.hole), `hole at ${offset}`);
    assert(at > 0 && at <= length && at % 512 === 0);
  }
}

for (const [tier, some] of seedsByTier({ quick: 10, full: 120 }))
  test(`${tier}random stacks of every target behave as a plain disk`, async (t) => {
    const everUsed = new Set();
    for (const seed of some) {
      const bench = new Bench(createWorld(seed));
      const { random, clock } = bench.world;
      const run = async () => {
        const used = [];
        const device = bench.mapper.named((await buildStack(bench, 600, 4, used)).slice('/dev/mapper/'.length));
        const model = await readBytes(device, 0, 600 * 512);
        for (let round = 0; round < 12; round++) {
          const cuts = [0, 1 + random.below(299), 300 + random.below(299), 600];
          await Promise.all([0, 1, 2].map((i) => step(device, model, random, cuts.slice(i))));
          const { name } = random.pick(bench.mapper.devices());
          if (random.chance(0.2)) await bench.dm.replace(name, await bench.dm.table(name));
        }
        t.true((await readBytes(device, 0, model.length)).equals(model));
        t.true(await bench.mapper.close());
        for (const kind of used) everUsed.add(kind);
      };
      await t.notThrowsAsync(clock.run(run()), `SEED=${seed}`);
    }
    if (tier === FULL) t.is(everUsed.size, Object.keys(KINDS).length);
  });

for (const kind of Object.keys(KINDS)) {
  for (const [tier, some] of seedsByTier({ quick: 1, full: 6 }))
    test(`${tier}a suspended ${kind} device has flushed all that it wrote, and writes no more`, async (t) => {
      for (const seed of some) {
        const bench = new Bench(createWorld(seed));
        const { random, clock } = bench.world;
        const run = async () => {
          const below = async (sectors) => bench.disk(sectors).number;
          const device = await bench.create('top', await KINDS[kind]({ random, below, bench }, 600));
          const model = await readBytes(device, 0, 600 * 512);
          for (const disk of bench.disks) disk.onRequest = (request) => request === 'flush' && clock.sleep(10);
          for (let round = 0; round < 6; round++) {
            await device.write(0, model.fill(random.bytes(4096), 0, 4096).subarray(0, 4096));
            await step(device, model, random, [0, 600]);
            if (random.chance(0.7)) await device.flush();
            // Background work is then about to start, or under way.
            await clock.sleep(random.pick([0, 1000]) + 6 * random.next());
            await bench.dm.suspend('top');
            for (const wait of [0, 2000]) {
              await clock.sleep(wait);
              // The pool of a thin device runs on, and renews its lease.
              const left = (disk) => (kind === 'thin' ? disk.unflushedChanges : disk.unflushedWrites);
              for (const disk of bench.disks) assert.equal(left(disk), 0, `${disk.number} after ${wait} ms`);
            }
            await bench.dm.resume('top');
          }
        };
        await t.notThrowsAsync(clock.run(run()), `SEED=${seed}`);
      }
    });
}
