// Cases that the simulated daemon has found, each on its own.
import test from 'ava';
import { LostWrites } from '../../../dist/core/runtime/errors.js';
import { Machine } from '../../simulation/daemon/machine.js';
import { Tools } from '../../simulation/daemon/tools.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { MiB } from '../../support/volume.js';

const PATH = '[path.sda]\nuri = nbd://gateway/sda\nwwid = lun\n';

function machineTest(title, ini, body) {
  test.serial(title, (t) => {
    const machine = Object.assign(new Machine(1), { ini });
    const storage = machine.addStorage('lun', 64 * MiB, ['sda']);
    storage.disk.isBlank = true;
    const start = () => machine.start().then(() => machine.life.ready);
    return machine.run(start().then(() => body(t, machine, storage, start)));
  });
}

machineTest(
  'a new volume comes back after a tool has held its lease',
  `${PATH}[volume.data]\ndevice = lun\nsize = 1G\nindex_window = 1M\n`,
  async (t, machine, storage, start) => {
    await machine.kill();
    const tools = new Tools({ machine, volumeOn: 'lun', volumeStorage: storage, loseCache() {} }, { pools: [] });
    await tools.runOffline(tools.all[0]);
    await start();
    await machine.clock.sleep(10_000);
    t.deepEqual(machine.life.stack.mapper.names(), ['data', 'lun']);
  },
);

machineTest('a table on a path with no map writes to no other disk', PATH, async (t, machine, storage, start) => {
  const [gateway] = storage.gateways;
  const put = async (offset) => {
    const device = machine.life.stack.mapper.named('part');
    await device.write(offset, Buffer.alloc(4096, 1));
    await device.flush();
  };
  await machine.life.stack.dm.create('part', '0 64 linear sda 0');
  await put(0);
  await machine.stop();
  await gateway.kill();
  await start();
  // So that the map does not come with the path.
  machine.life.stack.monitor.paths.find('sda').removal = 'parked';
  gateway.revive();
  await machine.clock.sleep(15_000);
  t.deepEqual(machine.life.stack.mapper.names(), ['part']);
  await put(4096);

  const other = new SimulatedDisk(machine, storage.disk.size);
  await gateway.kill();
  Object.assign(gateway, { disk: other }).revive();
  await t.throwsAsync(put(8192), { message: /is not the disk that it was/ });
  t.is(other.bytes[8192], 0);
});

machineTest('a write in flight at a kill makes the one under it no loss', PATH, async (t, machine, storage, start) => {
  const peer = machine.newPeer();
  const open = () => machine.life.stack.mapper.open('origin', peer).handle;
  await machine.life.stack.dm.create('origin', '0 64 snapshot-origin /dev/mapper/lun');
  const handle = open();
  await handle.write(0, Buffer.alloc(4096, 1));
  const arrival = new Promise((resolve) => (storage.disk.onRequest = (kind) => kind === 'write' && resolve()));
  void handle.write(0, Buffer.alloc(4096, 2));
  await arrival;
  await machine.kill();
  await start();
  await t.notThrowsAsync(open().flush());
  t.true([1, 2].includes(storage.disk.bytes[0]));
});

machineTest('a loss at a crash is heard once, also across renames', PATH, async (t, machine, storage, start) => {
  const peer = machine.newPeer();
  const open = (name) => machine.life.stack.mapper.open(name, peer).handle;
  await machine.life.stack.dm.create('one', '0 64 snapshot-origin /dev/mapper/lun');
  await open('one').write(0, Buffer.alloc(4096, 1));
  await machine.kill();
  storage.disk.losePower(0);
  await start();
  await machine.life.stack.dm.rename('one', 'two');
  await t.throwsAsync(open('two').flush(), { instanceOf: LostWrites });
  await machine.life.stack.dm.rename('two', 'three');
  await t.notThrowsAsync(open('three').flush());
});

machineTest('a loss at a crash is heard through a table that came later', PATH, async (t, machine, storage, start) => {
  const peer = machine.newPeer();
  const open = () => machine.life.stack.mapper.open('top', peer).handle;
  await machine.life.stack.dm.create('top', '0 64 linear /dev/mapper/lun 0');
  await open().write(0, Buffer.alloc(4096, 1));
  await machine.kill();
  storage.disk.losePower(0);
  await start();
  await machine.life.stack.dm.replace('top', '0 64 snapshot-origin /dev/mapper/lun');
  await t.throwsAsync(open().flush(), { instanceOf: LostWrites });
});

machineTest('one flush tells of a crash and of a later loss', PATH, async (t, machine, storage, start) => {
  const peer = machine.newPeer();
  const open = () => machine.life.stack.mapper.open('lun', peer);
  await open().handle.write(0, Buffer.alloc(4096, 1));
  await open().handle.flush();
  await machine.kill();
  await machine.loseRings();
  await start();
  const { handle } = open();
  const leaver = open();
  await leaver.handle.write(8192, Buffer.alloc(4096, 2));
  await storage.gateways[0].kill();
  storage.disk.losePower(0);
  leaver.close();
  storage.gateways[0].revive();
  await machine.clock.sleep(10_000);
  await t.throwsAsync(handle.flush(), { instanceOf: LostWrites });
  await t.notThrowsAsync(handle.flush());
});
