// A disk keeps its one write guard, and no other disk's, while its paths come, go and change.
import { lostDevices } from '../../dist/control/daemon/restart/obstacles.js';
import { StackError } from '../../dist/core/runtime/errors.js';
import { defaults } from '../support/site.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const QUEUE = defaults('no_path_retry queue');
const AT = 8 * BLOCK;

const section = (name, wwid, gateway = name) => `[path.${name}]\nuri = nbd://gateway/${gateway}\nwwid = ${wwid}\n`;
const mapOver = (gateway) => `0 2048 multipath 0 0 1 1 round-robin 0 1 1 nbd://gateway/${gateway} 1`;

function addDisk({ machine }, name, gateways) {
  const { disk } = machine.addStorage(name, 2 ** 20, gateways);
  blockOf(name).copy(disk.bytes);
  return disk;
}

async function reconfigure({ machine, clock }, ini) {
  machine.ini = ini;
  const { applied } = await machine.life.stack.reconfigure(false);
  await applied;
  await clock.sleep(3000);
}

/** Returns the disk of the map `lun`. */
async function startMap(rig, paths, conf = QUEUE, sectorSize = undefined) {
  const disk = addDisk(rig, 'lun', paths);
  for (const gateway of rig.gateways) gateway.sectorSize = sectorSize;
  rig.machine.conf = conf;
  await reconfigure(rig, paths.map((name) => section(name, 'lun')).join(''));
  return disk;
}

async function putBehind(gateway, disk) {
  await gateway.kill();
  gateway.disk = disk;
  gateway.revive();
}

function failRequests(disk, code, isHit) {
  disk.onRequest = (...request) => isHit(...request) && Promise.reject(new StackError(code, 'refused'));
}

for (const word of ['sda', 'nbd://gateway/sda'])
  rigTest(`a late write to part of a large sector of ${word} does not undo its neighbour`, async (t, rig) => {
    const disk = await startMap(rig, ['sda'], QUEUE, BLOCK);
    await rig.create(`0 2048 linear ${word} 0`);
    const client = rig.connect();
    const { write } = disk;
    disk.write = async (...request) => {
      disk.write = write;
      rig.gateways[0].dropConnections();
      await rig.clock.sleep(3000);
      return disk.write(...request);
    };
    await client.write(AT, Buffer.alloc(512, 1));
    await client.write(AT + 512, Buffer.alloc(512, 2));
    await client.flush();
    await rig.clock.sleep(10_000);
    t.deepEqual([disk.bytes[AT], disk.bytes[AT + 512]], [1, 2]);
  });

rigTest('small writes down two ways to one large sector both stay', async (t, rig) => {
  const disk = await startMap(rig, ['sda', 'sdb'], QUEUE, BLOCK);
  const one = rig.connect('one', await rig.create('0 2048 linear sda 0'));
  const other = rig.connect('other', await rig.create('0 2048 linear sdb 0'));
  for (let at = AT; at < 2 * AT; at += BLOCK) {
    await Promise.all([one.write(at, Buffer.alloc(512, 1)), other.write(at + 512, Buffer.alloc(512, 2))]);
    t.deepEqual([disk.bytes[at], disk.bytes[at + 512]], [1, 2]);
  }
});

rigTest('nothing is sent again down a second path that is cut off too', async (t, rig) => {
  const disk = await startMap(rig, ['sda', 'sdb']);
  await rig.connect('first', 'lun').write(AT, blockOf('ours'));
  for (const gateway of rig.gateways) gateway.freeze();
  await rig.clock.sleep(30_000);
  blockOf('theirs').copy(disk.bytes, AT);
  rig.revive();
  await rig.clock.sleep(10_000);
  t.is(await textAt(disk, AT), 'theirs');
});

for (const end of ['kill', 'stop'])
  rigTest(`a loss is reported after a ${end} while the map had no path`, async (t, rig) => {
    const disk = await startMap(rig, ['sda'], defaults('dev_loss_tmo 10'));
    blockOf('older').copy(disk.bytes, AT);
    await rig.connect('first', 'lun').write(AT, blockOf('ours'));
    await rig.cutOff();
    disk.losePower(0);
    await rig.until('the path leaves', () => rig.mapper.named('lun').live.dependencies.size === 0);
    await rig.machine[end]();
    rig.revive();
    await rig.start();
    await t.throwsAsync(rig.connect('first', 'lun').flush(), { code: 'EIO' });
  });

rigTest('a disk that takes over the address of another map’s path gets none of its writes', async (t, rig) => {
  await startMap(rig, ['sda', 'sdb']);
  const other = addDisk(rig, 'other', []);
  await putBehind(rig.machine.gateways.sdb, other);
  await reconfigure(rig, section('sda', 'lun') + section('sdc', 'other', 'sdb'));
  await rig.connect('first', 'lun').write(AT, blockOf('ours'));
  await rig.machine.gateways.sda.kill();
  await rig.clock.sleep(1000);
  t.is(await textAt(other, AT), 'zeros');
});

rigTest('a disk that takes over the address of a removed map gets none of its repairs', async (t, rig) => {
  await startMap(rig, ['sda', 'sdb']);
  const { sda, sdb } = rig.machine.gateways;
  const { handle, close } = rig.open('first', 'lun');
  sda.freeze();
  await handle.writeZeroes(AT, BLOCK, true);
  await handle.write(AT, blockOf('ours'));
  await handle.flush();
  close();
  await reconfigure(rig, '');
  await rig.until('the map goes', () => !rig.mapper.named('lun'));
  const other = addDisk(rig, 'other', []);
  await putBehind(sdb, other);
  await reconfigure(rig, section('sdc', 'other', 'sdb'));
  t.is(await textAt(other, AT), 'zeros');
});

rigTest('a map that is reloaded onto another disk takes no unflushed write along', async (t, rig) => {
  addDisk(rig, 'one', ['one']);
  const other = addDisk(rig, 'other', ['other']);
  await rig.dm.create('map', mapOver('one'));
  const client = rig.connect('first', 'map');
  await client.write(AT, blockOf('ours'));
  await rig.machine.gateways.one.kill();
  await rig.dm.replace('map', mapOver('other'));
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  t.is(await textAt(other, AT), 'zeros');
});

rigTest('an older copy that is accepted gets no later write', async (t, rig) => {
  const disk = await startMap(rig, ['sda']);
  const copy = Buffer.from(disk.bytes);
  const client = rig.connect('first', 'lun');
  await client.write(BLOCK, blockOf('flushed'));
  await client.flush();
  await client.write(AT, blockOf('ours'));
  await rig.cutOff();
  copy.copy(disk.bytes);
  rig.revive();
  await rig.clock.sleep(5000);
  await rig.machine.life.stack.accept('sda');
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  t.true(disk.bytes.equals(copy));
});

for (const code of ['ENODATA', 'EIO'])
  rigTest(`a bad sector that gives ${code} keeps no path out of its map`, async (t, rig) => {
    const disk = await startMap(rig, ['sda', 'sdb'], defaults('no_path_retry fail'));
    const { sda, sdb } = rig.machine.gateways;
    failRequests(disk, code, (kind, offset, length) => kind === 'read' && offset + length === disk.size);
    await putBehind(sdb, disk);
    await rig.clock.sleep(3000);
    await sda.kill();
    t.is(await textAt(rig.connect('first', 'lun'), 0), 'lun');
  });

rigTest('a path that returns does not wait for one that hangs', async (t, rig) => {
  await startMap(rig, ['sda', 'sdb'], defaults('no_path_retry fail'));
  const { sda, sdb } = rig.machine.gateways;
  await sdb.kill();
  await rig.clock.sleep(3000);
  sda.freeze();
  sdb.revive();
  t.is(await textAt(rig.connect('first', 'lun'), 0), 'lun');
});

rigTest('a disk that is too full to flush still takes a discard', async (t, rig) => {
  const disk = await startMap(rig, ['sda']);
  await reconfigure(rig, `${rig.machine.ini}[multipath]\nreplay = 1M\n`);
  const client = rig.connect('first', 'lun');
  let isFull = true;
  failRequests(disk, 'ENOSPC', (kind) => (isFull &&= kind !== 'discard') && kind === 'flush');
  const fill = async () => {
    for (let count = 0; count < 8; count++) await client.write(AT, Buffer.alloc(2 ** 18, 1));
  };
  await t.throwsAsync(fill(), { code: 'ENOSPC' });
  await rig.clock.sleep(10_000);
  await client.discard(AT, 2 ** 18);
  await client.flush();
});

rigTest('a lost write that a bad sector refuses does not fail every flush for ever', async (t, rig) => {
  const disk = await startMap(rig, ['sda']);
  const client = rig.connect('first', 'lun');
  await client.write(AT, blockOf('ours'));
  failRequests(disk, 'ENODATA', (kind, offset) => kind === 'write' && offset === AT);
  await rig.restartGateways();
  await t.throwsAsync(client.flush(), { code: 'ENODATA' });
  await rig.clock.sleep(70_000);
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  await client.flush();
});

/** Returns the disk, and a client of each of two tables that reach it by a URI each. */
async function useTwoUris(rig) {
  const disk = addDisk(rig, 'lun', ['sda', 'sdb']);
  const clients = [];
  for (const name of ['sda', 'sdb']) {
    clients.push(rig.connect(name, await rig.create(`0 2048 linear nbd://gateway/${name} 0`)));
    await textAt(clients.at(-1), 0);
  }
  return { disk, clients };
}

const addMapOverBoth = (rig) => reconfigure(rig, section('sda', 'lun') + section('sdb', 'lun'));

rigTest('a map over two URIs that are in use gives their disk one guard', async (t, rig) => {
  const { disk, clients } = await useTwoUris(rig);
  await addMapOverBoth(rig);
  const map = rig.connect('third', 'lun');
  await clients[1].write(AT, blockOf('older'));
  await map.write(AT, blockOf('newer'));
  await map.flush();
  await rig.gateways[1].kill();
  rig.revive();
  await rig.clock.sleep(10_000);
  t.is(await textAt(disk, AT), 'newer');
});

rigTest('a guard that gives way hands over its unflushed writes and its doubts', async (t, rig) => {
  const { disk, clients } = await useTwoUris(rig);
  const { write } = disk;
  disk.write = async (...request) => {
    disk.write = write;
    rig.gateways[1].dropConnections();
    await rig.clock.sleep(10_000);
    return disk.write(...request);
  };
  await clients[1].write(AT, blockOf('late'));
  await clients[1].write(3 * AT, blockOf('unflushed'));
  const added = addMapOverBoth(rig);
  let count = 0;
  for (let turnsLeft = 20; turnsLeft > 0; count++) {
    await clients[1].write(4 * AT, blockOf(`turn ${count}`));
    if (rig.mapper.named('lun')) turnsLeft--;
  }
  await added;
  await rig.connect('third', 'lun').write(AT, blockOf('newer'));
  await rig.clock.sleep(30_000);
  await clients[1].flush();
  const texts = await Promise.all([AT, 3 * AT, 4 * AT].map((at) => textAt(disk, at)));
  t.deepEqual(texts, ['newer', 'unflushed', `turn ${count - 1}`]);
});

rigTest('nothing is sent again for a client that left while its map had no path', async (t, rig) => {
  const disk = await startMap(rig, ['sda'], defaults('dev_loss_tmo 10'));
  const { handle, close } = rig.open('first', 'lun');
  const other = rig.connect('second', 'lun');
  await handle.write(AT, blockOf('ours'));
  await rig.cutOff();
  disk.losePower(0);
  await rig.until('the path goes', () => rig.mapper.named('lun').live.dependencies.size === 0);
  close();
  rig.revive();
  await rig.clock.sleep(10_000);
  await t.throwsAsync(other.flush(), { code: 'EIO' });
  t.is(await textAt(disk, AT), 'zeros');
});

rigTest('what messages have taken out of a map that was loaded by hand stays out at a restart', async (t, rig) => {
  addDisk(rig, 'lun', ['sda', 'sdb']);
  const groups = ['sda', 'sdb'].map((name) => `round-robin 0 1 1 nbd://gateway/${name} 1`);
  await rig.dm.create('map', `0 2048 multipath 0 0 2 1 ${groups.join(' ')}`);
  const lettersAfter = async (...messages) => {
    for (const message of messages) await rig.dm.message('map', message);
    await rig.machine.kill();
    await rig.start();
    return rig.mapper.named('map').live.targets[0].status().match(/[A-F]/g).join('');
  };
  t.is(await lettersAfter('fail_path nbd://gateway/sda', 'disable_group 2'), 'EFDA');
  t.is(await lettersAfter('reinstate_path nbd://gateway/sda', 'enable_group 2'), 'EAEA');
});

rigTest('a map that was loaded by hand keeps a restart off while it serves without a path', async (t, rig) => {
  addDisk(rig, 'lun', ['sda', 'sdb']);
  await rig.dm.create('map', '0 2048 multipath 0 0 1 1 round-robin 0 2 1 nbd://gateway/sda 1 nbd://gateway/sdb 1');
  const obstacles = () => lostDevices(rig.machine.life.stack, { volumes: [], paths: [], arrays: [] }).join();
  t.is(obstacles(), '');
  await rig.gateways[1].kill();
  t.regex(obstacles(), /^map would not come back: its path nbd:\/\/gateway\/sdb is down/);
});

rigTest('so it does while a path hangs', async (t, rig) => {
  addDisk(rig, 'lun', ['sda', 'sdb']);
  await rig.dm.create('map', '0 2048 multipath 0 0 1 1 round-robin 0 2 1 nbd://gateway/sda 1 nbd://gateway/sdb 1');
  const client = rig.connect('first', 'map');
  rig.gateways[1].freeze();
  const reads = Promise.all([0, BLOCK].map((offset) => textAt(client, offset)));
  await rig.clock.sleep(2000);
  t.regex(lostDevices(rig.machine.life.stack, { volumes: [], paths: [], arrays: [] }).join(), /sdb is down/);
  await reads;
});
