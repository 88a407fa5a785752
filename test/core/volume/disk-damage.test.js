import { readFileSync } from 'node:fs';
import { brotliDecompressSync } from 'node:zlib';
import test from 'ava';
import { readBytes } from '../../../dist/core/block/block-device.js';
import { findSuperblock, listDisks, Scrub } from '../../../dist/core/volume/index.js';
import { Hold } from '../../../dist/core/volume/maps/page-cache.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { BLOCK, payload } from '../../simulation/model.js';
import { createWorld } from '../../simulation/world.js';
import { check, MiB, openVolume } from '../../support/volume.js';

const blockOf = (tag) => payload(0, 8, [tag]);
const ioOf = ({ disks }, name) => disks.ioOf(disks.plans.find(name));
const read = (volume, name, block) => readBytes(ioOf(volume, name), block * BLOCK, BLOCK);

function simulated(title, body) {
  test(title, (t) => {
    const world = createWorld(1);
    return world.clock.run(body(t, world, new SimulatedDisk(world, 64 * MiB)));
  });
}

/** `vm` and its snapshot share both leaves. The clone has its own second one, and `other` shares nothing. */
async function family(world, device) {
  const volume = await openVolume(world, device, { compression: 'off' });
  const { disks } = volume;
  for (const name of ['vm', 'other']) await disks.apply(disks.plans.create(name, 4 * MiB, 0));
  await ioOf(volume, 'vm').write(3 * BLOCK, blockOf(1));
  await ioOf(volume, 'vm').write(300 * BLOCK, blockOf(3));
  await ioOf(volume, 'other').write(3 * BLOCK, blockOf(5));
  await disks.apply(disks.plans.snapshot(['vm@one'], 0));
  await disks.apply(disks.plans.clone('vm@one', 'clone', 0));
  await ioOf(volume, 'clone').write(300 * BLOCK, blockOf(7));
  return volume;
}

simulated('a volume stays in format 1 until its first disk', async (t, world, device) => {
  const volume = await openVolume(world, device);
  const version = async () => (await findSuperblock(device)).newest.version;
  await volume.write(0, blockOf(1));
  await t.throwsAsync(volume.disks.apply(volume.disks.plans.create('bad name', MiB, 0)), { code: 'EINVAL' });
  await volume.checkpoint();
  t.is(await version(), 1);
  await volume.disks.apply(volume.disks.plans.create('vm', MiB, 0));
  t.is(await version(), 2);
  const checkpoints = volume.state.checkpointer.count;
  await volume.disks.apply(volume.disks.plans.snapshot(['vm@one'], 0));
  t.is(volume.state.checkpointer.count, checkpoints);
  t.deepEqual(await readBytes(volume, 0, BLOCK), blockOf(1));
});

simulated('damaged data is reported for each disk that has it, until that is mended', async (t, world, device) => {
  let volume = await family(world, device);
  const { maps } = volume.state;
  const { place } = maps.locate(maps.chunkOf(300, volume.disks.plans.find('vm')));
  const { tag } = volume.disks.plans.find('vm@one').row;
  await volume.close();
  device.bytes[place + 100] ^= 1;
  const lost = ['vm', 'vm@one'].map((disk) => ({ disk, offset: 300 * BLOCK, length: BLOCK }));
  const damaged = () => volume.disks.damaged().map(({ name }) => name);
  t.deepEqual((await check(world, device)).lost, lost);

  volume = await openVolume(world, device);
  const scrub = new Scrub(volume.state, volume.device, world.clock);
  await scrub.done;
  t.deepEqual(scrub.status().lost, lost);
  volume.noteScrub(scrub.status(), true);
  await world.clock.sleep(500);
  await volume.close();
  volume = await openVolume(world, device);
  t.deepEqual(damaged(), ['vm', 'vm@one']);
  await t.throwsAsync(read(volume, 'vm', 300), { code: 'EIO' });
  await ioOf(volume, 'vm').write(300 * BLOCK, blockOf(9));
  await world.clock.sleep(500);
  t.deepEqual(damaged(), ['vm@one']);
  await volume.close();

  t.deepEqual((await check(world, device, { repair: true })).lost, lost.slice(1));
  t.deepEqual((await check(world, device)).problems, []);
  volume = await openVolume(world, device);
  t.deepEqual([damaged(), await read(volume, 'vm@one', 300)], [[], blockOf(0)]);
  t.not(volume.disks.plans.find('vm@one').row.tag, tag);
});

const WHOLE = [0, 4 * MiB];
const PAGES = {
  'a shared leaf': [
    ({ nodes }, vm) => [nodes.leaves, vm.leafOf(3).index * 256],
    { clone: [0, MiB], vm: [0, MiB], 'vm@one': [0, MiB] },
  ],
  'a root': [({ nodes }, vm) => [nodes.branches, vm.root * 256], { vm: WHOLE, 'vm@one': WHOLE }],
  'the node table': [({ nodes }) => [nodes.table, 1], {}],
  'the catalog': [({ catalog }) => [catalog.tree, 1], { '(any disks numbered 0 to 15)': [0, 2 ** 52] }],
};

for (const [what, [find, ranges]] of Object.entries(PAGES)) {
  simulated(`the loss of ${what} gives no wrong bytes, and is repaired`, async (t, world, device) => {
    let volume = await family(world, device);
    await volume.checkpoint();
    const { maps } = volume.state;
    const [tree, row] = find(maps, volume.disks.plans.find('vm'));
    const places = await Hold.during(maps.cache, (hold) => tree.pointerTo(tree.reach(row, hold)).slice(0, 2));
    // Recovery copies the lost page, for a write that is only in the journal.
    await ioOf(volume, 'vm').write(4 * BLOCK, blockOf(11));
    await volume.flush();
    await volume.pause();
    for (const place of places.filter(Boolean)) device.bytes[place] ^= 0xff;

    volume = await openVolume(world, device);
    const found = await (async () => read(volume, 'vm', 3))().catch(({ code }) => code);
    t.deepEqual(found, ranges.vm ? 'EIO' : what === 'the catalog' ? 'ENOENT' : blockOf(1));
    t.false(volume.isWritable);
    await volume.close();
    const lost = Object.entries(ranges).map(([disk, [offset, length]]) => ({ disk, offset, length }));
    t.deepEqual((await check(world, device, { repair: true })).lost, lost);
    t.deepEqual((await check(world, device)).problems, []);
    volume = await openVolume(world, device);
    if (what === 'the catalog') return t.is(volume.state.maps.liveChunks, 0);
    t.deepEqual([await read(volume, 'other', 3), await read(volume, 'vm', 4)], [blockOf(5), blockOf(11)]);
  });
}

/** Cuts the volume off, and damages every copy of those places. */
async function crashAndDamage(volume, device, places) {
  await volume.flush();
  await volume.pause();
  for (const place of places.filter(Boolean)) device.bytes[place] ^= 0xff;
}

simulated('a journaled write under a lost root of the branches makes no zeros beside it', async (t, world, device) => {
  const volume = await family(world, device);
  await volume.checkpoint();
  await ioOf(volume, 'other').write(4 * BLOCK, blockOf(11));
  await crashAndDamage(volume, device, volume.state.maps.nodes.branches.rootPointer.slice(0, 2));
  // Its path is rebuilt by the journal, and must stay unknown at each level.
  await t.throwsAsync(read(await openVolume(world, device), 'other', 3), { code: 'EIO' });
});

simulated('what the journal makes from a disk whose row is lost is lost, and not empty', async (t, world, device) => {
  let volume = await family(world, device);
  const { disks } = volume;
  for (let i = 0; i < 16; i++) await disks.apply(disks.plans.create(`filler${i}`, MiB, 0));
  await disks.apply(disks.plans.snapshot(['vm@kept'], 0));
  await volume.checkpoint();
  const { cache, catalog } = volume.state.maps;
  const places = await Hold.during(cache, (hold) => catalog.tree.pointerTo(catalog.tree.reach(1, hold)).slice(0, 2));
  await ioOf(volume, 'vm').write(4 * BLOCK, blockOf(11));
  await disks.apply(disks.plans.snapshot(['vm@late'], 0));
  const { id } = disks.plans.find('vm@late');
  await disks.apply(disks.plans.snapshot(['other@late'], 0));
  await disks.apply(disks.plans.destroy('other'));
  await disks.apply(disks.plans.resize('vm', 2048));
  await crashAndDamage(volume, device, places);

  const { lost } = await check(world, device, { repair: true });
  t.true(lost.some(({ disk }) => disk === `(any disks numbered ${id} to ${id})`));
  t.deepEqual((await check(world, device)).problems, []);
  volume = await openVolume(world, device);
  t.deepEqual([...volume.disks.catalog.named('lost-1').snapshots.keys()], ['kept']);
  t.deepEqual(await read(volume, 'lost-1@kept', 3), blockOf(1));
  t.is(volume.disks.catalog.named('other'), undefined);
});

simulated('a disk whose lost data is cut off is no longer damaged', async (t, world, device) => {
  let volume = await family(world, device);
  const { maps } = volume.state;
  const { place } = maps.locate(maps.chunkOf(300, volume.disks.plans.find('clone')));
  await volume.close();
  device.bytes[place + 100] ^= 1;
  volume = await openVolume(world, device);
  await t.throwsAsync(read(volume, 'clone', 300), { code: 'EIO' });
  await world.clock.sleep(500);
  t.is(volume.disks.damaged().length, 1);
  await volume.disks.resize('clone', MiB);
  await world.clock.sleep(500);
  t.is(volume.disks.damaged().length, 0);
});

simulated('a check finds a wrong count of a node, and a repair mends it', async (t, world, device) => {
  const volume = await family(world, device);
  volume.state.maps.nodes.share(volume.disks.plans.find('vm').root);
  await volume.close();
  t.regex((await check(world, device, { repair: true })).problems.join(), /^node \d+ has 2 references, not 3$/);
  t.deepEqual((await check(world, device)).problems, []);
});

simulated('the image of format 2 opens, with what only its journal has', async (t, world, device) => {
  brotliDecompressSync(readFileSync(new URL('../../fixtures/format-2.img.br', import.meta.url))).copy(device.bytes);
  t.deepEqual((await check(world, device)).problems, []);
  const volume = await openVolume(world, device);
  const listed = await listDisks(volume.state.maps, world.clock, volume.disks.all());
  const contents = {};
  for (const { name } of listed) contents[name] = [await read(volume, name, 3), await read(volume, name, 2 ** 30)];
  t.deepEqual(contents, {
    'golden@v1': [blockOf(2), blockOf(4)],
    vm: [blockOf(6), blockOf(8)],
    'vm@monday': [blockOf(6), blockOf(4)],
  });
  t.like(listed[1], { origin: 'golden@v1', created: '2027-01-15T08:00:00.000Z', sizeBytes: 2 ** 43 });
  t.deepEqual(await readBytes(volume, 0, BLOCK), blockOf(10));
});
