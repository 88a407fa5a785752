// What a killed daemon leaves of its writes goes to the right disk, or is reported.
import { SimulatedDisk } from '../simulation/disk.js';
import { succeeds } from '../support/failures.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const serve = async (gateway, disk) => {
  await gateway.kill();
  Object.assign(gateway, { disk }).revive();
};

/** Leaves the next daemon a write in doubt. */
async function killDuring(rig, write) {
  rig.gateways[0].freeze();
  rig.machine.spawn(write().catch((error) => error.code));
  await rig.clock.sleep(20);
  await rig.machine.kill();
  await rig.gateways[0].kill();
  rig.revive();
}

rigTest('a daemon with no room for the writes that it inherits still has their loss reported', async (t, rig) => {
  await rig.create(`0 2048 linear ${rig.disk()} 0`);
  const [disk] = rig.disks;
  const client = rig.connect();
  await client.write(0, blockOf('label'));
  await client.flush();
  await client.write(BLOCK, blockOf('old'));
  await client.write(BLOCK, blockOf('new'));
  await rig.machine.kill();
  await rig.restartGateways();
  blockOf('old').copy(disk.bytes, BLOCK);
  disk.isFull = true;
  await rig.machine.start({ hasRoom: false });
  await rig.until('it is back', () => rig.mapper.named('linear0'));
  rig.machine.spawn(textAt(rig.connect('reader'), 0).catch((error) => error.code));
  await rig.clock.sleep(20);
  await rig.machine.kill();
  disk.isFull = false;
  await rig.start();
  t.is(await textAt(rig.connect('reader'), BLOCK), 'old');
  await t.throwsAsync(rig.connect().flush(), { code: 'EIO' });
});

rigTest('an older copy is told by a sector on which a write in doubt may still land', async (t, rig) => {
  await rig.create(`0 2048 linear ${rig.disk()} 0`);
  const [disk] = rig.disks;
  const put = async (block, text) => {
    await rig.clock.sleep(300);
    const client = rig.connect();
    await client.write(block * BLOCK, blockOf(text));
    await client.flush();
  };
  for (let block = 0; block < 4; block++) await put(block, `label ${block}`);
  await killDuring(rig, () => rig.connect().write(9 * BLOCK, blockOf('late')));
  await rig.start();
  await put(9, 'old');
  const copy = new SimulatedDisk(rig.machine, disk.size);
  disk.bytes.copy(copy.bytes);
  await put(9, 'new');
  await rig.machine.stop();
  await serve(rig.gateways[0], copy);
  await rig.machine.start();
  await rig.machine.life.ready;
  t.regex(rig.machine.life.stack.status().items.find(({ name }) => name === 'linear0').cause, /older copy/);
  blockOf('late').copy(disk.bytes, 9 * BLOCK);
  await serve(rig.gateways[0], disk);
  await rig.until('it is back', () => rig.mapper.named('linear0'));
  t.is(await textAt(rig.connect(), 9 * BLOCK), 'new');
});

rigTest("a volume's write in doubt is not repaired on a disk that has taken the place of its own", async (t, rig) => {
  const uri = rig.disk(2 ** 17);
  const [disk] = rig.disks;
  await rig.machine.stop();
  rig.machine.ini = `[volume.data]\ndevice = ${uri}\nindex_window = 1M\n`;
  await rig.start();
  const open = () => rig.mapper.registry.open(uri, '/simulated');
  const last = disk.size - BLOCK;
  const { entry } = await open();
  await killDuring(rig, () => entry.device.writeZeroes(last, BLOCK, true));
  await rig.start();
  const { device } = (await open()).entry;
  await device.write(last, blockOf('new'));
  await device.flush();
  await rig.machine.kill();
  const blank = new SimulatedDisk(rig.machine, disk.size);
  await serve(rig.gateways[0], blank);
  await rig.start();
  await rig.clock.sleep(3000);
  t.false(blank.bytes.some(Boolean));
});

rigTest('a loss that is found two restarts later is not told to a process that began in between', async (t, rig) => {
  const first = await rig.create(`0 2048 linear ${rig.disk()} 0`);
  const second = await rig.create(`0 2048 linear ${rig.disk()} 0`);
  await rig.connect('early', first, 0).write(0, blockOf('lost'));
  await rig.machine.kill();
  await rig.gateways[0].kill();
  rig.loseCaches();
  await rig.machine.start();
  await rig.machine.life.ready;
  await rig.connect('late', second, 1).write(0, blockOf('kept'));
  await rig.machine.kill();
  rig.revive();
  await rig.start();
  await t.notThrowsAsync(rig.connect('late', first, 1).flush());
  await t.throwsAsync(rig.connect('early', first, 0).flush(), { code: 'EIO' });
});

for (const end of ['kill', 'stop']) {
  rigTest(
    `a TCP client that moves to another host after a ${end} hears of a loss if it can have one`,
    async (t, rig) => {
      const table = `0 2048 snapshot ${rig.disk()} ${rig.disk(4096)} P 8`;
      const peer = { id: '192.0.2.1' };
      await rig.dm.create('top', table);
      await rig.mapper.open('top', peer).handle.write(0, blockOf('unflushed'));
      await rig.machine[end]();
      const other = await rig.neighbour();
      await other.dm.create('top', table);
      const flush = (who) => succeeds(other.mapper.open('top', who).handle.flush());
      t.is(await flush(peer), end === 'stop');
      t.true(await flush({ id: 'local', startedAt: 0 }));
      await other.dm.suspend('top');
      await rig.clock.sleep(300_000);
      await other.dm.resume('top');
      t.true(await flush({ id: '192.0.2.2' }));
    },
  );
}

async function makeSnapshot(rig, name) {
  await rig.dm.create(name, `0 2048 snapshot ${rig.disk()} ${rig.disk(4096)} P 8`);
}

async function makeThin(rig, name) {
  await rig.dm.create(`${name}-pool`, `0 2048 thin-pool ${rig.disk()} ${rig.disk()} 128 0`);
  await rig.dm.message(`${name}-pool`, 'create_thin 0');
  await rig.dm.create(name, `0 2048 thin /dev/mapper/${name}-pool 0`);
}

/** Leaves two devices of one shape, each on two disks. The first has a write in its ring, and its disks are away. */
async function killWithTwoAlike(rig, make) {
  await make(rig, 'first');
  await make(rig, 'second');
  const client = rig.connect('other', 'second');
  await client.write(0, blockOf('of the second'));
  await client.flush();
  await rig.connect('writer', 'first').write(0, blockOf('of the first'));
  await rig.machine.kill();
  for (const gateway of rig.gateways.slice(0, 2)) await gateway.kill();
}

function untilServed(rig, name) {
  return rig.until(`${name} is back`, () => rig.mapper.named(name)?.isComingUp === false);
}

rigTest('a device that is renamed in place of one that waits does not get its writes', async (t, rig) => {
  await killWithTwoAlike(rig, makeSnapshot);
  await rig.start();
  await untilServed(rig, 'second');
  await rig.dm.rename('second', 'first');
  await rig.machine.kill();
  await rig.start();
  await untilServed(rig, 'first');
  const client = rig.connect('other', 'first');
  t.is(await textAt(client, 0), 'of the second');
  await t.notThrowsAsync(client.flush());
});

for (const [make, accepted] of [
  [makeSnapshot, 'first'],
  [makeThin, 'first-pool'],
]) {
  rigTest(`no write is sent again to the other disks that ${accepted} has accepted`, async (t, rig) => {
    await killWithTwoAlike(rig, make);
    for (const index of [0, 1]) {
      await rig.gateways[index + 2].kill();
      await serve(rig.gateways[index], rig.disks[index + 2]);
    }
    await rig.start();
    await rig.machine.life.stack.accept(accepted);
    await untilServed(rig, 'first');
    const client = rig.connect('writer', 'first');
    t.is(await textAt(client, 0), 'of the second');
    await t.throwsAsync(client.flush(), { code: 'EIO' });
  });
}

const POOL_SWAPS = {
  async renamed(rig) {
    await rig.start();
    await untilServed(rig, 'second');
    await rig.dm.rename('second-pool', 'first-pool');
  },
  async created(rig) {
    // Its lease must stay as the kill has left it.
    await rig.cutOff();
    await rig.start();
    for (const name of ['second', 'second-pool']) await rig.dm.remove(name);
    for (const gateway of rig.gateways.slice(2)) gateway.revive();
    await rig.dm.create('first-pool', '0 2048 thin-pool nbd://gateway/disk2 nbd://gateway/disk3 128 0');
  },
};

for (const [how, swapPool] of Object.entries(POOL_SWAPS)) {
  rigTest(`a thin device sends no write again to another pool that is ${how} in place of its own`, async (t, rig) => {
    await killWithTwoAlike(rig, makeThin);
    await swapPool(rig);
    await rig.clock.sleep(20_000);
    t.falsy(rig.mapper.named('first'));
    await rig.machine.life.stack.accept('first');
    await untilServed(rig, 'first');
    const client = rig.connect('writer', 'first');
    t.is(await textAt(client, 0), 'of the second');
    await t.throwsAsync(client.flush(), { code: 'EIO' });
  });
}

rigTest('a thin device that waits while its pool is renamed replays nothing over another host', async (t, rig) => {
  const pool = `0 2048 thin-pool ${rig.disk()} ${rig.disk()} 128 0`;
  const thin = `0 2048 thin /dev/mapper/pool 0 ${rig.disk()}`;
  await rig.dm.create('pool', pool);
  await rig.dm.message('pool', 'create_thin 0');
  await rig.dm.create('thin', thin);
  const client = rig.connect('writer', 'thin');
  // The data disk is known again by these.
  for (let block = 16; block < 96; block += 16) {
    await client.write(block * BLOCK, blockOf(`label ${block}`));
    await client.flush();
    await rig.clock.sleep(300);
  }
  await client.write(0, blockOf('older'));
  await rig.machine.kill();
  await rig.gateways[2].kill();
  await rig.start();
  await untilServed(rig, 'pool');
  await rig.dm.rename('pool', 'renamed');
  await rig.machine.kill();

  const other = await rig.neighbour();
  await other.dm.create('pool', pool);
  await other.dm.create('thin', thin);
  const theirs = other.connect('other', 'thin');
  await theirs.write(0, blockOf('theirs'));
  await theirs.flush();
  await other.machine.stop();

  await rig.start();
  await untilServed(rig, 'renamed');
  await rig.machine.kill();
  rig.revive();
  await rig.start();
  await untilServed(rig, 'thin');
  t.is(await textAt(rig.connect('writer', 'thin'), 0), 'theirs');
});
