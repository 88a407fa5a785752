// Reads that fail or come garbled, from a disk that is sound: nothing may be taken for damaged.
import test from 'ava';
import { Scrub } from '../../../dist/core/volume/repair/scrub.js';
import {
  blankOut,
  covers,
  garble,
  gatewayError,
  localError,
  mediumError,
  misreading,
  withEachReadSpoiled,
} from '../../support/misreading.js';
import { readBytes } from '../../support/site.js';
import { check, MiB, openVolume } from '../../support/volume.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { BLOCK } from '../../simulation/model.js';
import { createWorld } from '../../simulation/world.js';

const BLOCKS = 256;
const VICTIM = 128;

/** Half of the content lies before a checkpoint, and half in the journal. */
function story(title, body) {
  test.serial(title, (t) => {
    const world = createWorld(1);
    const disk = misreading(new SimulatedDisk(world, 64 * MiB));
    const content = Buffer.alloc(BLOCKS * BLOCK).map(() => world.random.below(256));
    async function run() {
      const volume = await openVolume(world, disk, { compression: 'off' });
      await volume.write(0, content.subarray(0, MiB / 2));
      await volume.state.checkpointer.run();
      await volume.write(MiB / 2, content.subarray(MiB / 2));
      await volume.flush();
      const place = disk.bytes.indexOf(content.subarray(VICTIM * BLOCK + 2048, VICTIM * BLOCK + 2112));
      const isWhole = async (opened) => content.equals(await readBytes(opened, 0, content.length));
      const scrub = async () => {
        const started = new Scrub(volume.state, disk, world.clock);
        await started.done;
        return started.status();
      };
      await body(t, { world, disk, volume, content, place, isWhole, scrub });
    }
    return world.clock.run(run());
  });
}

function failing(isDown, makeError) {
  return (offset, bytes) => {
    if (isDown(offset, bytes)) throw makeError();
  };
}

for (const spoil of [garble, blankOut]) {
  story(`recovery and reads survive any one read (${spoil.name})`, async (t, { world, disk, volume, isWhole }) => {
    await volume.pause();
    await withEachReadSpoiled(disk, spoil, async (which) => {
      const recovered = await openVolume(world, disk, { readOnly: true });
      t.true(await isWhole(recovered), which);
      t.is(recovered.state.health.brokenBecause, undefined, which);
      await recovered.close();
    });
  });
}

story('no one garbled read makes a scrub or a check find damage', async (t, { world, disk, volume, scrub }) => {
  await withEachReadSpoiled(disk, garble, async (which) => t.like(await scrub(), { problems: [], error: null }, which));
  await volume.close();
  await withEachReadSpoiled(disk, garble, async (which) => t.deepEqual((await check(world, disk)).problems, [], which));
});

story('the collector does not copy a garbled frame', async (t, { world, disk, volume, content, place }) => {
  let garbled = 0;
  disk.afterRead = (offset, bytes) => covers(offset, bytes, place) && garbled++ === 0 && (bytes[place - offset] ^= 1);
  for (let block = 0; block < BLOCKS; block += 16) await volume.discard((block + 1) * BLOCK, 15 * BLOCK);
  await world.clock.sleep(5000);
  t.true(garbled > 0 && volume.state.maps.locate(volume.state.maps.chunkOf(VICTIM)).place > place);
  t.true(content.subarray(VICTIM * BLOCK, (VICTIM + 1) * BLOCK).equals(await readBytes(volume, VICTIM * BLOCK, BLOCK)));
});

for (const makeError of [localError, gatewayError]) {
  for (const outageMs of [2000, Infinity]) {
    story(`an outage of ${outageMs} ms costs a repair nothing (${makeError.name})`, async (t, parts) => {
      const { world, disk, volume, place, isWhole } = parts;
      await volume.close();
      let began;
      const isDown = (offset, bytes) => {
        if (covers(offset, bytes, place)) began ??= world.clock.now();
        return world.clock.now() - began < outageMs;
      };
      disk.afterRead = failing(isDown, makeError);
      const repairing = check(world, disk, { repair: true });
      if (outageMs === Infinity) await t.throwsAsync(repairing, { message: /its state is unknown/ });
      else t.deepEqual((await repairing).problems, []);
      disk.afterRead = undefined;
      t.true(await isWhole(await openVolume(world, disk)));
    });
  }
}

for (const makeError of [localError, mediumError, gatewayError]) {
  story(`a sector that fails for good costs only what lies on it (${makeError.name})`, async (t, parts) => {
    const { world, disk, volume, place, scrub } = parts;
    const isUnknown = makeError === gatewayError;
    disk.afterRead = failing((offset, bytes) => covers(offset, bytes, place), makeError);
    const scrubbed = await scrub();
    t.is(scrubbed.problemCount === 0 && /unknown/.test(scrubbed.error), isUnknown);
    await volume.close();
    if (isUnknown) await t.throwsAsync(check(world, disk, { repair: true }), { message: /unknown/ });
    const { lost } = await check(world, disk, { repair: true, trustsGateway: isUnknown });
    t.is(lost.length, 1);
    t.true(lost[0].length <= 2 * BLOCK && covers(lost[0].offset, lost[0], VICTIM * BLOCK));
    t.deepEqual((await check(world, disk)).problems, []);
  });
}

for (const makeError of [localError, gatewayError]) {
  story(`a bad sector keeps no other segment from being collected (${makeError.name})`, async (t, parts) => {
    const { world, disk, volume, place } = parts;
    const { log, maps } = volume.state;
    await volume.write(MiB, world.random.bytes(MiB));
    disk.afterRead = failing((offset, bytes) => covers(offset, bytes, place), makeError);
    const segmentOf = (block) => log.segments.indexOf(maps.locate(maps.chunkOf(block)).place);
    const before = segmentOf(BLOCKS + 96);
    await volume.discard(0, (VICTIM + 1) * BLOCK);
    for (let block = VICTIM + 2; block < 2 * BLOCKS; block++)
      if (block < BLOCKS || block % 8 !== 0) await volume.discard(block * BLOCK, BLOCK);
    for (let round = 0; round < 2; round++) {
      await volume.write(4 * MiB, world.random.bytes(BLOCK));
      await world.clock.sleep(3000);
    }
    t.not(segmentOf(BLOCKS + 96), before);
  });
}

for (const end of ['close', 'pause']) {
  story(`a bad sector ahead of the journal does not keep a volume shut (${end})`, async (t, parts) => {
    const { world, disk, volume, isWhole } = parts;
    const { journal, segments } = volume.state.log;
    await volume[end]();
    const place = (journal.ahead[1] + 1) * segments.segmentBytes - BLOCK;
    disk.afterRead = failing((offset, bytes) => covers(offset, bytes, place), localError);
    if (end === 'pause') t.like(await check(world, disk, { repair: true }), { problemCount: 1, lost: [] });
    t.true(await isWhole(await openVolume(world, disk)));
  });
}
