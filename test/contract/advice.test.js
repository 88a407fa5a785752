// Doing what an error or the status advises never lets the wrong copy win.
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const storageOf = (rig, uri) => rig.machine.storage[uri.split('/').at(-1)];
const bytesOf = (rig, uri) => storageOf(rig, uri).disk.bytes;
const gatewayOf = (rig, uri) => storageOf(rig, uri).gateways[0];
const itemOf = (rig) => rig.machine.life.stack.status().items.find(({ name }) => name === 'top');
const accept = (rig) => rig.machine.life.stack.accept('top');

const PAIRS = {
  raid1: (rig, legs) => `0 2048 raid raid1 2 0 nosync 2 ${legs.map((leg) => `${rig.disk(64)} ${leg}`).join(' ')}`,
  'bare raid1': (_rig, legs) => `0 2048 raid raid1 2 0 nosync 2 - ${legs.join(' - ')}`,
  mirror: (rig, legs) => mirrorOf(rig.disk(128), legs, 'nosync'),
};

function mirrorOf(log, legs, word) {
  return `0 2048 mirror disk ${word ? 3 : 2} ${log} 256 ${word ?? ''} 2 ${legs.join(' 0 ')} 0`;
}

async function put(rig, block, text, { name = 'top', blocks = 1 } = {}) {
  const device = rig.mapper.named(name);
  await device.write(block * BLOCK, Buffer.concat(Array(blocks).fill(blockOf(text))));
  await device.flush();
}

/** Reads at the same time go to different copies. */
async function textsAt(rig, block) {
  await rig.until('it runs', () => itemOf(rig).state === 'running');
  const texts = await Promise.all([1, 2, 3, 4].map(() => textAt(rig.mapper.named('top'), block * BLOCK)));
  return [...new Set(texts)].join();
}

async function restart(rig, meanwhile) {
  await rig.clock.sleep(1500);
  await rig.machine.stop();
  await meanwhile();
  await rig.start();
  await rig.clock.sleep(5000);
}

for (const [kind, tableOf] of Object.entries(PAIRS)) {
  for (const second of ['away', 'older']) {
    rigTest(`accept of a ${kind} rebuilds a blank member from one that is ${second}`, async (t, rig) => {
      const legs = [rig.disk(), rig.disk()];
      await rig.dm.create('top', tableOf(rig, legs));
      for (const block of [0, 1]) await put(rig, block, 'kept');
      await rig.clock.sleep(1500);
      const older = Buffer.from(bytesOf(rig, legs[1]));
      await put(rig, 1, 'later');
      await restart(rig, () => {
        bytesOf(rig, legs[0]).fill(0);
        return second === 'away' ? gatewayOf(rig, legs[1]).kill() : older.copy(bytesOf(rig, legs[1]));
      });
      t.is(itemOf(rig).next.includes('dmstack accept top'), second === 'older');
      await accept(rig);
      await rig.clock.sleep(5000);
      rig.revive();
      t.is(await textsAt(rig, 0), 'kept');
    });
  }
}

rigTest('a disk from a busier array never has the good member named for a rebuild', async (t, rig) => {
  const [first, second, used, partner] = [1, 2, 3, 4].map(() => `${rig.disk(64)} ${rig.disk()}`);
  const raidOf = (words, ...members) => `0 2048 raid raid1 ${words} 2 ${members.join(' ')}`;
  await rig.dm.create('busy', raidOf('2 0 nosync', partner, used));
  for (let round = 0; round < 4; round++) {
    await put(rig, 0, 'theirs', { name: 'busy' });
    await rig.clock.sleep(12_000);
  }
  await rig.dm.remove('busy');
  await rig.dm.create('top', raidOf('2 0 nosync', first, second));
  await t.throwsAsync(rig.dm.load('top', raidOf('1 0', first, used)), { message: /"rebuild 1"/ });
  await rig.dm.remove('top');
  await t.throwsAsync(rig.dm.create('top', raidOf('1 0', first, used)), { message: /the one to overwrite/ });
});

rigTest('a clean log does not vouch for a leg that was replaced', async (t, rig) => {
  const log = rig.disk(128);
  const former = rig.disk();
  const kept = rig.disk();
  const spare = rig.disk();
  await rig.dm.create('top', mirrorOf(log, [former, kept], 'nosync'));
  await rig.dm.load('top', mirrorOf(log, [kept, spare]));
  await rig.dm.resume('top');
  await put(rig, 0, 'new');
  await rig.clock.sleep(6000);
  await rig.dm.remove('top');
  await rig.dm.create('top', mirrorOf(log, [former, kept]));
  t.is(await textsAt(rig, 0), 'new');
});

rigTest('a first leg that fell behind on another host is not copied', async (t, rig) => {
  const log = rig.disk(128);
  const first = rig.disk();
  const second = rig.disk();
  const table = mirrorOf(log, [first, second]);
  await rig.dm.create('top', table);
  await put(rig, 0, 'old');
  await restart(rig, async () => {
    const other = await rig.neighbour();
    await other.dm.create('top', table);
    await gatewayOf(other, first).kill();
    await put(other, 50, 'new');
    await other.machine.stop();
  });
  t.is(itemOf(rig).state, 'outdated');
  await rig.dm.remove('top');
  await t.throwsAsync(rig.dm.create('top', table), { message: /put the newer leg first/ });
  await rig.dm.create('top', mirrorOf(log, [second, first], 'sync'));
  await restart(rig, () => {});
  t.is(await textsAt(rig, 50), 'new');
});

for (const what of ['its metadata', 'all its disks']) {
  rigTest(`[full] a cache serves no other block after ${what} went back past an eviction`, async (t, rig) => {
    const disks = [rig.disk(), rig.disk(4096), rig.disk(16_384)];
    await rig.dm.create('top', `0 16384 cache ${disks.join(' ')} 64 1 writeback smq 0`);
    const fill = (block) => put(rig, 8 * block, `block ${block}`, { blocks: 8 });
    const blocks = [...Array(64).keys()];
    for (const block of [...blocks, ...blocks]) await fill(block);
    const copies = disks.slice(0, what === 'its metadata' ? 1 : 3).map((uri) => Buffer.from(bytesOf(rig, uri)));
    await rig.until('it has evicted blocks', async () => {
      for (const block of [100, 101, 102]) await fill(block);
      return rig.mapper.named('top').live.targets[0].status().split(' ')[9] >= 67;
    });
    await rig.clock.sleep(3000);
    await restart(rig, () => copies.forEach((copy, i) => copy.copy(bytesOf(rig, disks[i]))));
    await accept(rig);
    for (const block of blocks) t.is(await textsAt(rig, 8 * block), `block ${block}`);
  });
}
