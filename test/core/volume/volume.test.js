import test from 'ava';
import { defaultCodecs, loadCodecs } from '../../../dist/core/volume/packing/codecs.js';
import { decodeRow, encodePage } from '../../../dist/core/volume/maps/page-codec.js';
import { encodeSuperblock, findSuperblock } from '../../../dist/core/volume/records/superblock.js';
import { volumeStatistics } from '../../../dist/core/volume/statistics.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { payload } from '../../simulation/model.js';
import { createWorld, Random, seeds } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { check, MiB, openVolume } from '../../support/volume.js';
import { expected } from '../../support/failures.js';

const BLOCK = 4096;
/** Distinct blocks. */
const blocks = (first, count, compressible = false) =>
  payload(
    0,
    count * 8,
    Array.from({ length: count }, (_, i) => 2 * (first + i) + (compressible ? 2 : 1)),
  );

function volumeTest(title, body, size = 64 * MiB) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const disk = new SimulatedDisk(world, size);
    return world.clock.run(body(t, { world, disk, open: (options) => openVolume(world, disk, options) }));
  });
}

volumeTest('concurrent writes of equal content make one query and one chunk', async (t, { open }) => {
  // Hashed on a thread, a batch may arrive after the first has ended, and rightly ask the index.
  const volume = await open({ codecs: { ...defaultCodecs(), tuned: false } });
  await volume.write(0, blocks(1, 1));
  const many = Buffer.concat(Array(300).fill(blocks(7, 1)));
  await Promise.all([1, 2, 3].map((i) => volume.write(i * 2 * MiB, many)));
  t.like(volumeStatistics(volume), {
    uniqueBlocks: 2,
    logicalBlocksUsed: 901,
    hashLock: { concurrentDataMatches: 899, currDedupeQueries: 0 },
    index: { postsNotFound: 2, postsFound: 0 },
  });
});

volumeTest('equal fingerprints of different data never merge, and stale advice is replaced', async (t, { open }) => {
  const volume = await open({ codecs: { ...defaultCodecs(), tuned: false, fingerprint: () => 12_345 } });
  await volume.write(0, blocks(1, 8));
  await volume.write(MiB, blocks(20, 1));
  await volume.write(2 * MiB, blocks(20, 1));
  t.deepEqual(await readBytes(volume, 0, 8 * BLOCK), blocks(1, 8));
  t.like(volumeStatistics(volume), {
    uniqueBlocks: 9,
    hashLock: { concurrentHashCollisions: 7, dedupeAdviceStale: 1, dedupeAdviceValid: 1 },
  });
});

volumeTest('the index survives a crash, until it is emptied', async (t, { world, open }) => {
  let volume = await open();
  for (let first = 0; first < 1000; first += 250) await volume.write(first * 4096, blocks(first, 250, true));
  await volume.flush();
  await volume.pause();
  volume = await open();
  await volume.write(8 * MiB, blocks(700, 300, true));
  t.is(volumeStatistics(volume).uniqueBlocks, 1000);
  await volume.emptyIndex();
  await volume.close();
  volume = await open();
  await world.clock.sleep(100);
  await volume.write(24 * MiB, blocks(900, 100, true));
  t.is(volumeStatistics(volume).uniqueBlocks, 1100);
});

volumeTest(
  'scattered reads beyond the cache see the newest data, without decoding whole pages',
  async (t, { world, open }) => {
    const volume = await open({ cacheBytes: 120_000 });
    const { random } = world;
    const { maps } = volume.state;
    const count = 4096;
    const content = Array.from({ length: count }, (_, block) => block);
    await volume.write(0, blocks(0, count, true));
    let peeks = 0;
    for (let step = 0; step < 6000; step++) {
      const block = random.below(count);
      if (step % 500 === 0) await volume.state.checkpointer.run();
      if (random.chance(0.02))
        await volume.write(block * BLOCK, blocks((content[block] = random.below(2 * count)), 1, true));
      peeks += Number(maps.peekBlock(block) !== undefined);
      if (!(await readBytes(volume, block * BLOCK, BLOCK)).equals(blocks(content[block], 1, true)))
        t.fail(`step ${step}`);
    }
    t.true(peeks > 1000, `${peeks}`);
  },
);

test('one row of a page decodes as it does with the rest', (t) => {
  const shape = { rows: 64, columns: [0, 0, 0, 5, 0] };
  for (const seed of seeds(200)) {
    const random = new Random(seed);
    const cells = new Float64Array(64 * 5);
    const row = new Float64Array(3);
    const density = random.pick([0.05, 0.5, 1]);
    const steps = [0, 0, 1, 1, -7, random.below(2 ** 40)];
    for (let cell = 0, value = 2 ** 20; cell < cells.length; cell += 5)
      if (cell === 0 || random.chance(density))
        cells.set([(value += random.pick(steps)), random.below(3), 2 ** 32 - 1, 9, 1], cell);
    const bytes = encodePage(cells, shape);
    const decoded = Array.from({ length: 64 }, (_, i) => (decodeRow(bytes, shape, i, row) ? [...row] : [0, 0, 0]));
    t.deepEqual(
      decoded,
      decoded.map((_, i) => [...cells.subarray(5 * i, 5 * i + 3)]),
      `SEED=${seed}`,
    );
  }
});

volumeTest('a slow index times out, and the write goes on', async (t, { world, disk, open }) => {
  let volume = await open();
  await volume.write(0, blocks(0, 4000, true));
  await volume.close();
  volume = await open({ cacheBytes: MiB });
  disk.onRequest = (kind) => kind === 'read' && world.clock.sleep(1000);
  await volume.write(32 * MiB, blocks(5000, 1));
  t.like(volumeStatistics(volume), { uniqueBlocks: 4001, dedupeAdviceTimeouts: 1 });
});

volumeTest(
  'compression changes at any time, and each set of codecs reads what the other wrote',
  async (t, { disk, open }) => {
    const tuned = loadCodecs('tuned');
    const portable = loadCodecs('portable');
    t.is(tuned.fingerprint(blocks(1, 1)), portable.fingerprint(blocks(1, 1)));
    const used = [];
    for (const [i, [compression, codecs]] of [
      ['off', tuned],
      ['lz4', portable],
      ['lz4', tuned],
      ['zstd:3', tuned],
    ].entries()) {
      t.is((await findSuperblock(disk))?.newest.features ?? 0, 0);
      const volume = await open({ compression, codecs });
      await volume.write(i * MiB, blocks(100 * i, 64, true));
      used.push(volumeStatistics(volume).dataBytes - used.reduce((sum, bytes) => sum + bytes, 0));
      await volume.close();
    }
    t.true(used[0] > 64 * BLOCK && used.slice(1).every((bytes) => bytes < used[0] / 3), String(used));
    t.is((await findSuperblock(disk)).newest.features, 1);
    for (const codecs of [tuned, portable]) {
      const volume = await open({ codecs });
      for (let i = 0; i < 4; i++) t.deepEqual(await readBytes(volume, i * MiB, 64 * BLOCK), blocks(100 * i, 64, true));
      await volume.close();
    }
  },
);

test('the C decoder takes every block that lz4js is allowed to pack', (t) => {
  const tuned = loadCodecs('tuned');
  const portable = loadCodecs('portable');
  const { random } = createWorld(2);
  const packed = Buffer.alloc(2 * BLOCK);
  const unpacked = Buffer.alloc(BLOCK);
  for (let tail = 0; tail < 200; tail++) {
    const block = Buffer.concat([Buffer.alloc(BLOCK - 40, 'abc'), random.bytes(40)]);
    block.copy(block, BLOCK - 6 - (tail % 14), BLOCK - 40, BLOCK - 35);
    const length = portable.packLz4(block, packed);
    t.true(length === 0 || (tuned.unpackLz4(packed.subarray(0, length), unpacked) === BLOCK && unpacked.equals(block)));
  }
});

volumeTest(
  'zeros and discards take no space, and freed segments are discarded below',
  async (t, { world, disk, open }) => {
    const volume = await open();
    await volume.write(0, Buffer.alloc(MiB));
    t.is(volumeStatistics(volume).logicalBytesUsed, 0);
    await volume.write(2 ** 51, blocks(0, 4096));
    t.like(volumeStatistics(volume), { logicalBytesUsed: 16 * MiB, packer: { compressedFragmentsWritten: 0 } });
    let requests = 0;
    let discarded = 0;
    disk.onRequest = (kind, _offset, length) => {
      requests++;
      if (kind === 'discard') discarded += length;
    };
    await volume.discard(0, 2 ** 52);
    t.true(requests < 200);
    await world.clock.sleep(3000);
    t.true(volumeStatistics(volume).physicalBytesUsed < MiB && discarded > 15 * MiB);
  },
);

volumeTest(
  '[full] a full volume answers ENOSPC, reads, takes discards, and writes again',
  async (t, { world, disk, open }) => {
    const volume = await open();
    let written = 0;
    const fill = async () => {
      for (;;) written += await volume.write(written * BLOCK, blocks(written, 64)).then(() => 64);
    };
    await t.throwsAsync(fill, { code: 'ENOSPC' });
    t.true(written * BLOCK > 0.75 * disk.size);
    t.deepEqual(await readBytes(volume, 0, 64 * BLOCK), blocks(0, 64));
    await volume.write(BLOCK, Buffer.alloc(BLOCK));
    // Scattered, so that no segment empties by itself.
    for (let block = 0; block < written; block += 8) await volume.discard(block * BLOCK, BLOCK);
    const before = written;
    await t.throwsAsync(fill, { code: 'ENOSPC' });
    t.true(written - before > before / 10);
    await volume.close();
    t.deepEqual((await check(world, disk)).problems, []);
  },
  128 * MiB,
);

for (const [what, compressible] of [
  ['incompressible blocks', false],
  ['zstd groups', true],
]) {
  volumeTest(
    `[full] random overwrites of ${what} at 75% full never run out of space`,
    async (t, { world, disk, open }) => {
      const volume = await open();
      const content = (tag, count) =>
        compressible ? blocks(tag, count).map((byte, at) => (at % BLOCK < 3000 ? byte : 0)) : blocks(tag, count);
      let count = 0;
      for (; volumeStatistics(volume).dataBytes < 0.74 * disk.size; count += 128)
        await volume.write(count * BLOCK, content(count, 128));
      for (let tag = count; tag < 3 * count; tag += 32) {
        await Promise.all(
          Array.from({ length: 32 }, (_, i) => volume.write(world.random.below(count) * BLOCK, content(tag + i, 1))),
        );
      }
      await volume.close();
      t.deepEqual((await check(world, disk)).problems, []);
    },
  );
}

volumeTest(
  'after a failed flush it says why, reads on, and writes again what the device lost',
  async (t, { world, disk, open }) => {
    const volume = await open();
    await volume.write(0, blocks(1, 4));
    disk.faults = { flush: 1 };
    await t.throwsAsync(volume.flush(), { code: 'EIO' });
    await t.throwsAsync(volume.write(0, blocks(9, 1)), {
      code: 'EIO',
      message: /a flush to its device failed \(injected/,
    });
    disk.losePower(0);
    t.deepEqual(await readBytes(volume, 0, 4 * BLOCK), blocks(1, 4));
    t.like(volumeStatistics(volume), { mode: 'read-only' });
    disk.faults = {};
    await world.clock.sleep(1000);
    t.like(volumeStatistics(volume), { mode: 'normal' });
    await volume.pause();
    disk.losePower();
    t.deepEqual(await readBytes(await open(), 0, 4 * BLOCK), blocks(1, 4));
  },
);

volumeTest(
  'a full volume takes overwrites without end, and metadata from its reserve',
  async (t, { world, disk, open }) => {
    const volume = await open();
    let written = 0;
    for (const count of [64, 1])
      while (
        await volume.write(written * BLOCK, blocks(written, count)).then(
          () => true,
          (error) => !expected(error),
        )
      )
        written += count;
    for (let tag = written; tag < written + 3000; tag += 8) {
      const overwrite = (_, i) => volume.write(world.random.below(written) * BLOCK, blocks(tag + i, 1));
      await Promise.all(Array.from({ length: 8 }, overwrite));
    }
    await t.throwsAsync(volume.write(written * BLOCK, blocks(10 ** 6, 64)), { code: 'ENOSPC' });
    await volume.write(written * BLOCK, blocks(10 ** 6, 64), true);
    await volume.close();
    t.deepEqual((await check(world, disk)).problems, []);
  },
);

volumeTest('a flushed sector is never written again in place', async (t, { disk, open }) => {
  const volume = await open();
  const written = new Set();
  disk.onRequest = (kind, offset, length) => {
    for (let at = offset; kind === 'write' && offset % (8 * MiB) !== 0 && at < offset + length; at += BLOCK)
      t.is(written.size + 1, written.add(at).size);
  };
  for (let i = 0; i < 50; i++)
    await volume.write(i * 512, blocks(i, 1, true).subarray(0, 512)).then(() => volume.flush());
});

volumeTest('a writer on another host is noticed, and the first stops writing', async (t, { world, open }) => {
  const first = await open();
  await first.write(0, blocks(1, 1));
  await first.flush();
  await world.clock.sleep(3000);
  const second = await open();
  await second.write(BLOCK, blocks(2, 1));
  await second.close();
  await world.clock.sleep(1100);
  await t.throwsAsync(first.write(2 * BLOCK, blocks(3, 1)), { message: /another writer/ });
  t.deepEqual(await readBytes(await open(), 0, 2 * BLOCK), blocks(1, 2));
});

volumeTest(
  'only a blank device is formatted, and only with the stored sizes is one opened',
  async (t, { disk, open }) => {
    disk.bytes[30 * MiB + 5] = 1;
    await t.throwsAsync(open(), { code: 'EIO', message: /not blank: it holds data at byte 31457285/ });
    disk.bytes.fill(0);
    const volume = await open({ logicalBlocks: 1000 });
    await volume.write(0, blocks(1, 1));
    await volume.close();
    await t.throwsAsync(open({ logicalBlocks: 1001 }), { code: 'EIO', message: /8000 logical sectors/ });

    for (const place of [0, 8 * MiB, 16 * MiB]) disk.bytes.fill(0, place, place + BLOCK);
    disk.bytes.write('XFSB');
    await t.throwsAsync(open({ logicalBlocks: 1000 }), { message: /XFS file system, written over a volume/ });
    disk.bytes.fill(0, 0, 4);
    t.deepEqual(await readBytes(await open({ logicalBlocks: 1000 }), 0, BLOCK), blocks(1, 1));
    t.deepEqual((await findSuperblock(disk)).damagedCopies, []);
  },
);

volumeTest('an unknown feature or format is refused', async (t, { disk, open }) => {
  await (await open()).close();
  const { newest } = await findSuperblock(disk);
  for (const change of [{ features: 0x81 }, { version: 3 }]) {
    encodeSuperblock({ ...newest, ...change, generation: 99 }, 0).copy(disk.bytes);
    await t.throwsAsync(open(), { code: 'ENOTSUP', message: /upgrade dmstack/ });
  }
});

volumeTest('the journal of an older volume on the device is never replayed', async (t, { disk, open }) => {
  const old = await open();
  await old.write(0, blocks(1, 100));
  await old.flush();
  await old.pause();
  const leftovers = Buffer.from(disk.bytes.subarray(256 * 1024, 2 * MiB));
  disk.bytes.fill(0);
  await (await open()).pause();
  leftovers.copy(disk.bytes, 256 * 1024);
  t.is(volumeStatistics(await open()).logicalBytesUsed, 0);
});
