// One wrong read from a sound disk changes nothing that a format finds, and an outage is not damage.
import test from 'ava';
import { createHash } from 'node:crypto';
import { RetryingDevice } from '../../../dist/core/block/retrying-device.js';
import { RegionSet } from '../../../dist/core/block/region-set.js';
import { readAgreed } from '../../../dist/core/block/verified-read.js';
import { BlockManager } from '../../../dist/core/formats/persistent-data/index.js';
import { BITMAP_AT, encodeBitmap, readBitmap } from '../../../dist/core/formats/raid/bitmap.js';
import { findSuperblock, MetadataWriter, salvage, ThinCheck } from '../../../dist/core/formats/thin/index.js';
import { EntryTable, readShape } from '../../../dist/core/formats/writecache/entry-table.js';
import { checkZoned, formatZoned, ImageDisk, openZonedDisk } from '../../../dist/core/formats/zoned/index.js';
import { isDamage, StackError } from '../../../dist/core/runtime/errors.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld } from '../../simulation/world.js';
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
import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';
import { MiB } from '../../support/system.js';

const HEADER = { time: 0, transaction: 1n, flags: 0, version: 2, blockSectors: 128, dataBlocks: 9000, heldRoot: 0 };

function story(title, body) {
  test(title, (t) => {
    const world = createWorld(1);
    return world.clock.run(body(t, misreading(new SimulatedDisk(world, 4 * MiB)), world.clock));
  });
}

async function assertSteady(t, disk, look) {
  const truth = await look();
  for (const spoil of [garble, blankOut])
    await withEachReadSpoiled(disk, spoil, async (which) => t.deepEqual(await look(), truth, which));
}

async function writePool(disk) {
  const writer = new MetadataWriter(new BlockManager(disk));
  await writer.begin(HEADER);
  await writer.beginDevice({ id: 1, mappedBlocks: 1000, transaction: 0n, creationTime: 0, snapshotTime: 0 });
  await writer.map({ block: 0, dataBlock: 0, length: 1000, time: 0 });
  await writer.endDevice();
  await writer.end();
}

async function salvaged(device) {
  const contents = await salvage(new BlockManager(device), HEADER, () => {});
  let blocks = 0;
  for (const thin of await contents.devices())
    for await (const runs of contents.runs(thin)) for (const { length } of runs) blocks += length;
  return blocks;
}

story('thin metadata is neither blank nor damaged after one wrong read', async (t, disk) => {
  await writePool(disk);
  await assertSteady(t, disk, () => findSuperblock(new BlockManager(disk)));
  await assertSteady(t, disk, async () => (await new ThinCheck(new BlockManager(disk)).run()).problems);
  await assertSteady(t, disk, () => salvaged(disk));
  disk.bytes.fill(0, 0, 4096);
  await assertSteady(t, disk, () => salvaged(disk));
});

for (const makeError of [localError, mediumError, gatewayError]) {
  story(`a thin repair gets past a bad superblock, but not an outage (${makeError.name})`, async (t, disk, clock) => {
    await writePool(disk);
    disk.afterRead = (offset, bytes) => {
      if (covers(offset, bytes, 0)) throw makeError();
    };
    const salvaging = salvaged(new RetryingDevice(disk, clock));
    if (makeError === gatewayError) await t.throwsAsync(salvaging, { message: /unknown/ });
    else t.is(await salvaging, 1000);
  });
}

story('half a disk that is gone is not taken for bad sectors', async (t, disk, clock) => {
  disk.afterRead = (offset, bytes) => {
    if (offset + bytes.length > 2 * MiB) throw localError();
  };
  t.false(
    isDamage(
      await t.throwsAsync(readBytes(new RetryingDevice(disk, clock), 2 * MiB, 4096), { instanceOf: StackError }),
    ),
  );
});

story('bytes that never agree are unknown', async (t, disk) => {
  let reads = 0;
  disk.afterRead = (_, bytes) => bytes.fill(++reads);
  t.false(isDamage(await t.throwsAsync(readAgreed(disk, 0, 512), { instanceOf: StackError })));
});

story("a writecache's table survives one wrong read", async (t, disk) => {
  const { slots } = await readShape(disk, 0, 4096);
  const table = new EntryTable(disk, 0, 4096, slots);
  table.advance();
  table.set(3, 800);
  disk.bytes.set(table.bytes);
  await assertSteady(t, disk, async () => {
    const loaded = new EntryTable(disk, 0, 4096, slots);
    await loaded.load();
    return [await readShape(disk, 0, 4096), loaded.bytes.equals(table.bytes)];
  });
});

story("an array's bitmap survives one wrong read", async (t, disk) => {
  const dirty = new RegionSet(1024 * MiB, MiB).add(0, 900 * MiB);
  disk.bytes.set(encodeBitmap({ events: 5, clearedAt: 4, dirty }), BITMAP_AT);
  await assertSteady(t, disk, () => readBitmap(disk, 1024 * MiB));
});

story('zoned metadata survives one wrong read', async (t, disk) => {
  const image = ImageDisk.blank(disk, MiB / 4, 5);
  await formatZoned(image, { label: 'z', reserve: 1, ids: Buffer.alloc(32) });
  await image.describe();
  await assertSteady(t, disk, async () => checkZoned(await openZonedDisk(disk)));
});

simulated('verity does not call a block corrupt after one wrong read', async (t, { host }) => {
  const data = host.disk(16);
  const hashes = host.disk(16);
  const sha256 = (bytes) => createHash('sha256').update(bytes).digest();
  data.bytes.fill(7);
  hashes.bytes.fill(sha256(data.bytes.subarray(0, 4096)), 0, 64);
  const root = sha256(hashes.bytes.subarray(0, 4096)).toString('hex');
  for (const disk of [data, hashes]) {
    let reads = 0;
    misreading(disk).afterRead = (offset, bytes) => reads++ === 0 && garble(offset, bytes);
  }
  const device = await host.create(
    'v',
    `0 16 verity 1 ${data.number} ${hashes.number} 4096 4096 2 0 sha256 ${root} -`,
    {
      readOnly: true,
    },
  );
  t.deepEqual(await readBytes(device, 0, 8192), data.bytes);
  t.is(await host.status('v'), 'V');
});
