import test from 'ava';
import { AdviceTable, rankOf } from '../../../dist/core/volume/maps/advice-table.js';
import { volumeStatistics } from '../../../dist/core/volume/statistics.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld, Random } from '../../simulation/world.js';
import { MiB, openVolume } from '../../support/volume.js';

const BLOCK = 4096;
/** The smallest index. */
const ENTRIES = 4096;
const INDEX_BYTES = 8 * ENTRIES;
const COPY_AT = 2 ** 20 + 77;
const BLOCKS_IN_FLIGHT = 512;

function shuffled(items, random) {
  return items
    .map((item) => [random.next(), item])
    .sort(([one], [other]) => one - other)
    .map(([, item]) => item);
}

function indexTest(title, body) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const disk = new SimulatedDisk(world, 256 * MiB);
    const rig = {
      world,
      disk,
      statistics: () => volumeStatistics(rig.volume),
      async restart() {
        await rig.volume?.close();
        rig.volume = await openVolume(world, disk, { compression: 'lz4', indexWindow: ENTRIES });
      },
      /** Writes `blocks` at `at`, in pieces. Resolves with how many it stored. A block's tag is its content, and 0 is zeros. */
      async write(
        at,
        blocks,
        { piece = 256, order = (starts) => starts, tagOf = (block) => block + 1, to = rig.volume } = {},
      ) {
        const before = rig.statistics().uniqueBlocks;
        const starts = order(Array.from({ length: blocks / piece }, (_, index) => index * piece));
        const memory = Buffer.alloc(BLOCKS_IN_FLIGHT * BLOCK);
        const writePiece = (start, index) => {
          const data = memory.subarray(index * piece * BLOCK, (index + 1) * piece * BLOCK);
          for (let block = 0; block < piece; block++) data.writeUInt32LE(tagOf(start + block), block * BLOCK);
          return to.write((at + start) * BLOCK, data);
        };
        const atOnce = Math.min(32, BLOCKS_IN_FLIGHT / piece);
        for (let done = 0; done < starts.length; done += atOnce)
          await Promise.all(starts.slice(done, done + atOnce).map(writePiece));
        return rig.statistics().uniqueBlocks - before;
      },
    };
    return world.clock.run(rig.restart().then(() => body(t, rig)));
  });
}

const inRandomOrder = (starts) => shuffled(starts, new Random(7));
const inFourStreams = (starts) => starts.map((_, turn) => starts[(turn % 4) * (starts.length / 4) + (turn >> 2)]);
const withHoles = (block) => (block % 97 < 9 || block % 13 === 0 ? 0 : block + 1);

for (const [how, times, first, second] of [
  ['in order', 8, { piece: 16, order: inFourStreams }, {}],
  ['of an original that was written in a random order', 4, { piece: 1, order: inRandomOrder }, {}],
  ['backwards', 8, {}, { piece: 16, order: (starts) => starts.reverse() }],
  ['in random pieces', 8, { tagOf: withHoles }, { piece: 16, order: inRandomOrder, tagOf: withHoles }],
  ['block by block in a random order', 4, { tagOf: withHoles }, { piece: 1, order: inRandomOrder, tagOf: withHoles }],
]) {
  indexTest(`a copy of ${times} times what the index holds is found after a restart, ${how}`, async (t, rig) => {
    const stored = await rig.write(0, times * ENTRIES, first);
    await rig.restart();
    const again = await rig.write(COPY_AT, times * ENTRIES, second);
    t.true(again < 0.03 * stored, `${again} of ${stored} blocks were stored again`);
    t.is(rig.volume.index.bytes, INDEX_BYTES);
  });
}

indexTest('files are found when they are written again in another order, and so at other distances', async (t, rig) => {
  const random = new Random(3);
  const files = [[]];
  for (let tag = 1; tag <= 8 * ENTRIES; tag++) {
    files.at(-1).push(tag);
    if (random.chance(1 / 200)) files.push([]);
  }
  const stored = await rig.write(0, 8 * ENTRIES);
  await rig.restart();
  const tags = inRandomOrder(files).flat();
  const again = await rig.write(COPY_AT, tags.length, { piece: 32, tagOf: (block) => tags[block] });
  t.true(again < 0.03 * stored, `${again} of ${stored} blocks were stored again`);
});

indexTest('a copy of a named disk is found, though both are written in random orders', async (t, rig) => {
  const ioOf = (name) => rig.volume.disks.ioOf(rig.volume.disks.plans.find(name));
  const { disks } = rig.volume;
  for (const name of ['empty', 'original', 'copy']) await disks.apply(disks.plans.create(name, 64 * MiB, 0));
  const stored = await rig.write(0, 4 * ENTRIES, { piece: 1, order: inRandomOrder, to: ioOf('original') });
  await rig.restart();
  const order = (starts) => shuffled(starts, new Random(8));
  const again = await rig.write(0, 4 * ENTRIES, { piece: 1, order, to: ioOf('copy') });
  t.true(again < 0.03 * stored, `${again} of ${stored} blocks were stored again`);
});

indexTest('single blocks that are found again and again never age out, nor at a restart', async (t, rig) => {
  const isPopular = (block) => block % 50 === 1;
  const roundOf = (round) => ({ tagOf: (block) => (isPopular(block) ? block : (round + 1) * ENTRIES + block) });
  const stored = [];
  for (let round = 0; round < 24; round++) {
    if (round === 16) await rig.restart();
    stored.push(await rig.write(round * ENTRIES, ENTRIES / 8, { ...roundOf(round), piece: 1, order: inRandomOrder }));
  }
  t.deepEqual(stored, [512, ...Array(23).fill(512 - 11)]);
});

indexTest(
  'old data is still found after far more has been overwritten, and new data costs no search',
  async (t, rig) => {
    await rig.write(0, 2 * ENTRIES);
    const { locality } = rig.volume.deduplicator;
    for (let round = 1; round <= 24; round++) {
      await rig.write(COPY_AT, ENTRIES / 4, { tagOf: (block) => 4 * round * ENTRIES + block });
      t.false(locality.isWorthAsking);
    }
    t.true((await rig.write(2 * COPY_AT, 2 * ENTRIES, { piece: 16, order: inRandomOrder })) < 0.03 * 2 * ENTRIES);
    await rig.volume.discard(0, 3 * COPY_AT * BLOCK);
    t.like(rig.statistics(), { uniqueBlocks: 0, index: { entriesIndexed: 0 } });
  },
);

indexTest('chunks are found after 2^32 others have come and gone', async (t, rig) => {
  await rig.write(0, 256);
  rig.volume.state.maps.nextChunk += 3 * 2 ** 32;
  await rig.write(256, 256, { tagOf: (block) => 1000 + block });
  await rig.restart();
  t.is(await rig.write(COPY_AT, 256), 0);
  t.is(await rig.write(2 * COPY_AT, 256, { tagOf: (block) => 1000 + block }), 0);
});

test('a table grows with use and loses nothing below its limit, and keeps an even sample within a smaller one', (t) => {
  const random = new Random(1);
  const fingerprints = Array.from({ length: 2 ** 16 }, () => random.below(2 ** 20) * 2 ** 20 + random.below(2 ** 20));
  const table = new AdviceTable(32 * MiB, 0);
  const knows = (chunk) => table.get(fingerprints[chunk]) === chunk;
  const chunks = [...fingerprints.keys()].slice(1);
  t.is(table.bytes, INDEX_BYTES);
  for (const chunk of chunks) table.put(fingerprints[chunk], chunk);
  t.true(table.bytes < 32 * chunks.length, `${table.bytes} bytes`);
  t.true(chunks.every(knows));

  table.limitTo(3 * INDEX_BYTES);
  t.like(table, { bytes: 3 * INDEX_BYTES, count: 3 * ENTRIES });
  const shareKnown = (some) => some.filter(knows).length / some.length;
  t.true(shareKnown(chunks.filter((chunk) => rankOf(chunk) > 0.98 * 2 ** 32)) > 0.97);
});
