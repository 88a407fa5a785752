// Packing: what it saves, what it costs, and what happens to bases.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { brotliCompressSync, brotliDecompressSync } from 'node:zlib';
import { Rank, Turns } from '../../../dist/core/runtime/turns.js';
import { Sweep } from '../../../dist/core/volume/cold/sweep.js';
import { Scrub, volumeStatistics } from '../../../dist/core/volume/index.js';
import { loadCodecs } from '../../../dist/core/volume/packing/codecs.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { BLOCK } from '../../simulation/model.js';
import { Ballast } from '../../simulation/volume/packing.js';
import { createWorld, Random } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { edited, prose } from '../../support/versions.js';
import { check, MiB, openVolume } from '../../support/volume.js';

const V1 = prose(1, MiB);
const V2 = edited(V1, 2);
const LONG_MS = 60_000;
const fixture = (name) => new URL(`../../fixtures/${name}`, import.meta.url);
const dataBytes = ({ state }) => state.maps.dataBytes;

/** The volume is sound afterwards, unless the story has closed it. */
function story(title, tell, options) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const disk = new SimulatedDisk(world, 64 * MiB);
    let volume;
    const open = async (more) => (volume = await openVolume(world, disk, { compression: 'auto', ...options, ...more }));
    const holds = async (io, offset, bytes) => t.true((await readBytes(io, offset, bytes.length)).equals(bytes));
    async function run() {
      await tell(t, { world, clock: world.clock, disk, open, holds, volume: await open() });
      if (volume.running) await volume.close();
      t.deepEqual((await check(world, disk)).problems, []);
    }
    return world.clock.run(run());
  });
}

async function writeVersions(volume, versions) {
  for (const [at, version] of versions.entries()) await volume.write(at * MiB, version);
  await volume.compactor.compact();
}

for (const [kind, first] of Object.entries({ text: V1, noise: new Random(3).bytes(MiB) })) {
  story(`an edited copy of ${kind} takes next to nothing, after a restart`, async (t, { volume, open, holds }) => {
    const second = edited(first, 4);
    await writeVersions(volume, [first]);
    const alone = dataBytes(volume);
    await volume.close();
    const reopened = await open();
    await reopened.write(MiB, second);
    await reopened.compactor.compact();
    t.true(dataBytes(reopened) < 1.1 * alone, `${dataBytes(reopened)} against ${alone}`);
    t.true(volumeStatistics(reopened).savedBytes.differences > 0.9 * MiB);
    t.true(reopened.state.log.usedBytes < 1.1 * alone + 128 * 1024, `${reopened.state.log.usedBytes} are used`);
    await reopened.close();
    await holds(await open({ codecs: loadCodecs('portable') }), 0, Buffer.concat([first, second]));
  });
}

story('cold data is packed unasked, once, and then the volume rests', async (t, { volume, clock, holds }) => {
  await volume.write(0, Buffer.concat([V1, V2]));
  const asWritten = dataBytes(volume);
  await clock.sleep(LONG_MS);
  t.true(dataBytes(volume) < asWritten / 2);
  const { bytesWritten, bytesRead } = volume.state.log.counters;
  await clock.sleep(LONG_MS);
  t.like(volume.state.log.counters, { bytesWritten, bytesRead });
  t.like(volume.compactor, { timer: undefined, counters: { packingPasses: 1 } });
  await holds(volume, MiB, V2);
});

story('data that is overwritten all the time is left alone', async (t, { volume, clock }) => {
  for (let round = 0; round < 30; round++) {
    await volume.write(0, edited(V1.subarray(0, MiB / 2), round));
    await clock.sleep(2000);
  }
  t.is(volume.compactor.counters.packingPasses, 0);
});

story(
  'an explicit compression is kept until a compaction is asked for',
  async (t, { volume, clock }) => {
    await volume.write(0, V1);
    await clock.sleep(LONG_MS);
    t.is(volume.state.checkpointer.superblock.features, 0);
    await volume.compactor.compact();
    t.is(volume.state.maps.unpackedChunks, 0);
  },
  { compression: 'lz4' },
);

story('a compaction is durable when it returns', async (t, { volume, disk, clock, open, holds }) => {
  await writeVersions(volume, [V1, V2]);
  const packed = dataBytes(volume);
  await volume.pause();
  clock.dropTimers();
  disk.losePower(0);
  const recovered = await open();
  t.is(dataBytes(recovered), packed);
  await holds(recovered, MiB, V2);
});

story('a compaction that joins another covers the writes before it', async (t, { volume, clock }) => {
  await volume.write(0, V1);
  const first = volume.compactor.compact();
  while (volume.compactor.status.blocksDone === 0) await clock.sleep(0.1);
  await volume.write(MiB, V2);
  t.true(volume.compactor.status.running);
  await Promise.all([first, volume.compactor.compact()]);
  t.is(volume.state.maps.unpackedChunks, 0);
});

story('a compaction goes on after a pause, and fails at a close', async (t, { volume }) => {
  await volume.write(0, V1);
  const first = volume.compactor.compact();
  await volume.pause();
  t.true(volume.compactor.status.running);
  volume.resume();
  await first;
  await volume.write(MiB, V2);
  const second = t.throwsAsync(volume.compactor.compact(), { message: /closed/ });
  await volume.close();
  await second;
});

story('deleting old versions frees their space', async (t, { volume, clock, holds }) => {
  const versions = [V1];
  while (versions.length < 6) versions.push(edited(versions.at(-1), versions.length, 1000));
  await writeVersions(volume, versions.slice(-1));
  const alone = dataBytes(volume);
  await volume.discard(0, MiB);
  await writeVersions(volume, versions);
  await volume.discard(0, 5 * MiB);
  await clock.sleep(LONG_MS);
  t.true(dataBytes(volume) < 1.05 * alone, `${dataBytes(volume)} against ${alone}`);
  t.true(volume.compactor.counters.dissolvedFrames > 0);
  await holds(volume, 5 * MiB, versions[5]);
  await volume.discard(0, 6 * MiB);
  await clock.sleep(LONG_MS);
  t.is(volume.state.maps.liveChunks, 0);
});

story('a difference of data that does not compress is dissolved too', async (t, { volume, holds }) => {
  const first = new Random(8).bytes(MiB);
  const second = Buffer.from(first);
  for (let at = 0; at < MiB; at += BLOCK) new Random(at).bytes(BLOCK / 4).copy(second, at);
  await writeVersions(volume, [first, second]);
  t.true(dataBytes(volume) < 1.5 * MiB);
  await volume.discard(0, MiB);
  await volume.compactor.compact();
  t.true(dataBytes(volume) < 1.02 * MiB, `${dataBytes(volume)}`);
  await holds(volume, MiB, second);
});

for (const [bases, count] of Object.entries({ bases: 1, 'shared bases': 2 })) {
  story(`[full] a nearly full volume keeps room while it dissolves ${bases}`, async (t, setting) => {
    const { volume, holds } = setting;
    const first = new Random(13).bytes(8 * MiB);
    const later = Buffer.concat(new Array(count).fill(first));
    for (let at = 0; at < later.length; at += BLOCK) new Random(at).bytes(1800).copy(later, at);
    await volume.write(0, Buffer.concat([first, later]));
    await volume.compactor.compact();
    const ballast = new Ballast();
    await ballast.topUp(volume);
    await ballast.lighten(volume, 8);
    await volume.compactor.compact();
    const before = dataBytes(volume);
    await volume.discard(0, first.length);
    const { space } = volume.state;
    let leastRoom = Infinity;
    volume.housekeeper.onCommit = () => (leastRoom = Math.min(leastRoom, space.capacity - space.occupied));
    await volume.compactor.compact();
    t.true(leastRoom > 0.75 * MiB, `${leastRoom} were left`);
    t.true(dataBytes(volume) < before);
    await holds(volume, first.length, later);
  });
}

story('blocks that were written in any order pack nearly as well', async (t, { volume, world, holds }) => {
  const content = Buffer.concat([V1, V2]);
  await writeVersions(volume, [V1, V2]);
  const inOrder = dataBytes(volume);
  await volume.discard(0, content.length);
  const offsets = Array.from({ length: content.length / BLOCK }, (_, block) => [world.random.next(), block * BLOCK]);
  for (const [, at] of offsets.sort(([one], [other]) => one - other))
    await volume.write(at, content.subarray(at, at + BLOCK));
  await volume.compactor.compact();
  t.true(dataBytes(volume) < 1.05 * inOrder, `${dataBytes(volume)} against ${inOrder}`);
  await holds(volume, 0, content);
});

story('[full] an index that holds only a sample still finds most of a long run', async (t, { volume }) => {
  const first = new Random(9).bytes(12 * MiB);
  volume.compactor.memory.most = 0; // The smallest has 1,024 entries.
  await volume.write(0, Buffer.concat([first, edited(first, 1)]));
  await volume.compactor.compact();
  t.true(dataBytes(volume) < 1.2 * first.length, `${dataBytes(volume)}`);
});

story('packing rests for most of the time while any client of the daemon is busy', async (t, { volume, clock }) => {
  const { courtesy } = volume.compactor;
  const timeOfSteps = async (onStep) => {
    const began = clock.now();
    await courtesy.during(async () => {
      for (let step = 0; step < 10; step++) {
        await clock.sleep(2);
        onStep();
        await courtesy.rest();
      }
    });
    return clock.now() - began;
  };
  t.true((await timeOfSteps(() => {})) < 25);
  t.true((await timeOfSteps(() => Turns.of(clock).upkeep().begin(Rank.UPKEEP))) < 25);
  t.true((await timeOfSteps(() => Turns.of(clock).client().begin(Rank.LIGHT))) >= 15 * 20);
});

story(
  '[full] a full volume is packed, and then takes more',
  async (t, { volume, holds }) => {
    const first = new Random(10).bytes(4 * MiB);
    let end = 0;
    const writeNext = () => volume.write(end, edited(first, end)).then(() => (end += first.length));
    await t.throwsAsync(
      async () => {
        for (;;) await writeNext();
      },
      { code: 'ENOSPC' },
    );
    await volume.compactor.compact();
    await writeNext();
    t.true(dataBytes(volume) < 12 * MiB);
    await holds(volume, first.length, edited(first, first.length));
  },
  { compression: 'lz4' },
);

story('a read of one block fetches only the bases that it needs', async (t, { volume, holds }) => {
  const first = new Random(11).bytes(MiB);
  const second = edited(first, 12, 3000);
  await writeVersions(volume, [first, second]);
  const { counters } = volume.state.log;
  const before = counters.bytesRead;
  for (let at = MiB - BLOCK; at >= 0; at -= BLOCK) await holds(volume, MiB + at, second.subarray(at, at + BLOCK));
  t.true(counters.bytesRead - before < 3 * MiB, `${counters.bytesRead - before}`);
});

story('a sweep with little memory frees just the bases that nobody needs', async (t, { volume, holds }) => {
  await writeVersions(volume, [V1, V2]);
  await volume.discard(0, 1.5 * MiB);
  await new Sweep(volume.compactor.parts, async () => {}, 7).run();
  const { retiredChunks } = volume.state.maps.packed;
  t.true(retiredChunks >= 120 && retiredChunks <= 144, `${retiredChunks} are left`);
  await holds(volume, 1.5 * MiB, V2.subarray(MiB / 2));
});

story('a block that equals a retired base is stored anew', async (t, { volume, holds }) => {
  await writeVersions(volume, [V1, V2]);
  await volume.discard(0, MiB);
  const { retiredChunks } = volume.state.maps.packed;
  await volume.write(0, V1);
  t.true(retiredChunks > 0 && volume.state.maps.packed.retiredChunks === retiredChunks);
  await holds(volume, 0, Buffer.concat([V1, V2]));
});

story('[full] a full volume takes writes as soon as its bases are discarded', async (t, { volume, holds }) => {
  const first = new Random(5).bytes(8 * MiB);
  await volume.write(0, Buffer.concat([first, edited(first, 6)]));
  await volume.compactor.compact();
  await new Ballast().topUp(volume);
  await volume.discard(0, 16 * MiB);
  const next = new Random(7).bytes(7 * MiB);
  await volume.write(0, next);
  await holds(volume, 0, next);
});

story('damage to a base is reported for each range that needs it', async (t, { volume, world, disk, open }) => {
  const { disks, state } = volume;
  await volume.write(0, V1);
  await disks.apply(disks.plans.create('vm', MiB, 0));
  await disks.ioOf(disks.plans.find('vm')).write(0, V2);
  await disks.apply(disks.plans.snapshot(['vm@one'], 0));
  await volume.compactor.compact();
  const { place } = state.maps.locate(state.maps.chunkOf(100));
  await volume.discard(0, MiB);
  disk.bytes[place + 50] ^= 1;
  const scrub = new Scrub(state, volume.device, world.clock);
  await scrub.done;
  await volume.close();

  const reader = await open({ readOnly: true });
  const io = reader.disks.ioOf(reader.disks.plans.find('vm'));
  const failed = [];
  for (let offset = 0; offset < MiB; offset += BLOCK) {
    const bytes = await readBytes(io, offset, BLOCK).catch(({ code }) => {
      t.is(code, 'EIO');
      failed.push(offset);
    });
    t.true(bytes?.equals(V2.subarray(offset, offset + BLOCK)) ?? true);
  }
  await reader.close();
  const lost = ['vm', 'vm@one'].flatMap((name) => failed.map((offset) => [name, offset]));
  const blocksOf = (report) =>
    report.lost.flatMap(({ disk: name, offset, length }) =>
      Array.from({ length: length / BLOCK }, (_, block) => [name, offset + block * BLOCK]),
    );
  t.true(failed.includes(100 * BLOCK));
  t.deepEqual(blocksOf(scrub.status()), lost);
  t.deepEqual(blocksOf(await check(world, disk, { repair: true, leavesPerPass: 1 })), lost);
});

story('writing the lost ranges again heals damage to a base', async (t, { volume, clock, disk }) => {
  const first = new Random(14).bytes(MiB);
  const content = Buffer.concat([first, edited(first, 15)]);
  await volume.write(0, content);
  await volume.compactor.compact();
  const { state } = volume;
  disk.bytes[state.maps.locate(state.maps.chunkOf(100)).place] ^= 1;
  const scrubbed = async () => {
    const scrub = new Scrub(state, volume.device, clock);
    await scrub.done;
    return scrub.status();
  };
  for (const { offset, length } of (await scrubbed()).lost)
    await volume.write(offset, content.subarray(offset, offset + length));
  t.is(state.maps.packed.retiredChunks, 1);
  t.like(await scrubbed(), { problemCount: 0 });
});

story('sweeping goes on once a damaged difference is gone', async (t, { volume, clock, disk }) => {
  await writeVersions(volume, [V1, V2]);
  const { maps } = volume.state;
  disk.bytes[maps.locate(maps.chunkOf(MiB / BLOCK)).place] ^= 1;
  await volume.discard(0, MiB);
  await volume.discard(MiB + BLOCK, MiB);
  await t.throwsAsync(volume.compactor.compact(), { message: /damaged/ });
  await clock.sleep(1000);
  t.regex(volume.damage.summary, /damaged/);
  await volume.discard(MiB, BLOCK);
  await clock.sleep(LONG_MS);
  t.is(maps.liveChunks, 0);
});

story('a base that is damaged on the device gains no differences', async (t, { volume, disk, holds }) => {
  await writeVersions(volume, [V1]);
  await holds(volume, 0, V1);
  const { place } = volume.state.maps.locate(volume.state.maps.chunkOf(100));
  disk.bytes[place + 50] ^= 1;
  await volume.write(MiB, V2);
  await volume.compactor.compact();
  await holds(volume, MiB, V2);
  disk.bytes[place + 50] ^= 1;
});

story('a frame that does not unpack to its blocks is never stored', async (t, { volume, clock, open, holds }) => {
  await volume.close();
  clock.expectsBugs = true;
  const tuned = loadCodecs('tuned');
  const packZstd = (blocks, into, level) => tuned.packZstd(Buffer.from(blocks).fill(0, 9, 10), into, level);
  const faulty = await open({ codecs: { ...tuned, packZstd } });
  await t.throwsAsync(writeVersions(faulty, [V1]), { message: /does not unpack/ });
  await holds(faulty, 0, V1);
});

story('a volume of format 1 gains', async (t, { volume, disk, open, holds }) => {
  await volume.close();
  brotliDecompressSync(readFileSync(fixture('format-1.img.br'))).copy(disk.bytes);
  const old = await open({ takesAnySizes: true });
  const content = await readBytes(old, 0, 16 * MiB);
  const before = dataBytes(old);
  await old.compactor.compact();
  t.true(dataBytes(old) < before);
  await holds(old, 0, content);
});

for (const choice of ['tuned', 'portable']) {
  story(`the image of a packed volume opens with the ${choice} codecs`, async (t, { volume, disk, open, holds }) => {
    const [first, second] = [V1, V2].map((version) => version.subarray(0, 16 * BLOCK));
    if (process.env.RENEW_FIXTURE) {
      await writeVersions(volume, [first, second]);
      await volume.discard(0, 4 * BLOCK);
    }
    await volume.close();
    if (process.env.RENEW_FIXTURE) writeFileSync(fixture('packed.img.br'), brotliCompressSync(disk.bytes));
    brotliDecompressSync(readFileSync(fixture('packed.img.br'))).copy(disk.bytes);
    const stored = await open({ codecs: loadCodecs(choice) });
    t.like(stored.state.maps.packed, { packedChunks: 12, differenceChunks: 16, retiredChunks: 4 });
    await holds(stored, 4 * BLOCK, first.subarray(4 * BLOCK));
    await holds(stored, MiB, second);
  });
}
