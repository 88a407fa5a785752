// Every way to a disk is guarded alike, and a remembered write is sent again only while the range is still ours.
import { StackError } from '../../dist/core/runtime/errors.js';
import { defaults } from '../support/site.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const PATHS = ['sda', 'sdb'].map((name) => `[path.${name}]\nuri = nbd://gateway/${name}\nwwid = lun\n`).join('');
const WAYS = { 'a map': '/dev/mapper/lun', 'a path': 'sda', 'a URI': 'nbd://gateway/sda' };

const putOnDisk = (disk, text) => blockOf(text).copy(disk.bytes, BLOCK);

/** The block at `BLOCK` is the one in play, and the first lets the disk be known again. */
function forEachWay(title, body, retry = 'queue') {
  for (const [way, word] of Object.entries(WAYS))
    rigTest(`through ${way}, ${title}`, async (t, rig) => {
      const { machine } = rig;
      await machine.stop();
      const { disk } = machine.addStorage('lun', 2 ** 20, ['sda', 'sdb']);
      blockOf('label').copy(disk.bytes);
      Object.assign(machine, { ini: PATHS, conf: defaults(`no_path_retry ${retry}`, 'polling_interval 1') });
      await rig.start();
      await rig.create(`0 2048 linear ${word} 0`);
      await body(t, rig, disk, rig.connect());
    });
}

/** Resolves once the gateways have the write, which they carry out after so long. */
async function delayWrite(rig, client, text, milliseconds) {
  for (const gateway of rig.gateways) gateway.latencyMs = milliseconds;
  const writing = client.write(BLOCK, blockOf(text));
  await rig.clock.sleep(1);
  for (const gateway of rig.gateways) gateway.latencyMs = 0;
  return { writing };
}

async function overtakeWrite(rig, client) {
  const { writing } = await delayWrite(rig, client, 'late', 10_000);
  for (const gateway of rig.gateways) gateway.dropConnections();
  await writing;
  await client.write(BLOCK, blockOf('newer'));
  await client.flush();
}

forEachWay('writes that a cache has lost are sent again', async (t, rig, disk, client) => {
  await client.write(BLOCK, blockOf('ours'));
  await rig.restartGateways();
  await client.flush();
  disk.losePower(0);
  t.is(await textAt(disk, BLOCK), 'ours');
});

forEachWay('nothing is sent again over what another host wrote in an outage', async (t, rig, disk, client) => {
  await client.write(BLOCK, blockOf('ours'));
  await rig.cutOff();
  disk.losePower(0);
  await rig.clock.sleep(5000);
  putOnDisk(disk, 'theirs');
  rig.revive();
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  t.deepEqual([await textAt(disk, BLOCK), await textAt(client, BLOCK)], ['theirs', 'theirs']);
});

forEachWay(
  'a write that failed, and landed, does not pass for another host’s',
  async (t, rig, disk, client) => {
    await client.write(BLOCK, blockOf('ours'));
    disk.onRequest = (kind) => void (kind === 'write' && rig.cutOff());
    await t.throwsAsync(client.write(BLOCK, blockOf('failed')));
    disk.onRequest = () => {};
    await rig.clock.sleep(5000);
    t.is(await textAt(disk, BLOCK), 'failed');
    rig.revive();
    await rig.clock.sleep(10_000);
    await client.flush();
    t.is(await textAt(disk, BLOCK), 'ours');
  },
  'fail',
);

forEachWay('nothing is sent again for a client that has gone', async (t, rig, disk) => {
  const { handle, close } = rig.open('leaver');
  await handle.write(BLOCK, blockOf('ours'));
  await rig.cutOff();
  close();
  disk.losePower(0);
  rig.revive();
  await t.throwsAsync(rig.connect('next').flush(), { code: 'EIO' });
  t.is(await textAt(disk, BLOCK), 'zeros');
});

forEachWay('a late write does not stay on top of newer data', async (t, rig, disk, client) => {
  await overtakeWrite(rig, client);
  await rig.clock.sleep(11_000);
  t.is(await textAt(disk, BLOCK), 'newer');
});

forEachWay('a late write that never lands is not repaired over the next host', async (t, rig, disk, client) => {
  await overtakeWrite(rig, client);
  putOnDisk(disk, 'theirs');
  for (const gateway of rig.gateways) {
    await gateway.kill();
    gateway.revive();
    await rig.clock.sleep(4000);
  }
  await rig.clock.sleep(30_000);
  t.deepEqual([await textAt(disk, BLOCK), await textAt(client, BLOCK)], ['theirs', 'theirs']);
});

for (const end of ['kill', 'stop'])
  forEachWay(`a write in doubt is still in doubt after a ${end}`, async (t, rig, disk, client) => {
    await overtakeWrite(rig, client);
    await rig.machine[end]();
    await rig.start();
    await rig.clock.sleep(10_000);
    t.is(await textAt(rig.connect(), BLOCK), 'newer');
    await rig.clock.sleep(30_000);
    t.is(await textAt(disk, BLOCK), 'newer');
  });

forEachWay(
  'a write that was in flight at a kill does not stay on top of the next daemon’s',
  async (t, rig, disk, client) => {
    await delayWrite(rig, client, 'late', 10_000);
    await rig.machine.kill();
    await rig.start();
    const next = rig.connect();
    await next.write(BLOCK, blockOf('newer'));
    await next.flush();
    await rig.clock.sleep(10_000);
    t.is(await textAt(next, BLOCK), 'newer');
    await rig.clock.sleep(30_000);
    t.is(await textAt(disk, BLOCK), 'newer');
  },
);

forEachWay('a client that leaves takes no other client’s writes with it', async (t, rig, disk, client) => {
  const { handle, close } = rig.open('leaver');
  for (const offset of [0, 2 * BLOCK]) await handle.write(offset, blockOf('label'));
  await client.flush();
  await client.write(BLOCK, blockOf('ours'));
  await rig.cutOff();
  close();
  disk.losePower(0);
  rig.revive();
  await client.flush();
  t.is(await textAt(disk, BLOCK), 'ours');
});

rigTest('a write that has waited does not land after a lease on another disk was taken', async (t, rig) => {
  const metadata = rig.disk();
  const data = rig.disk();
  const build = async (host) => {
    const map = await host.create(`0 2048 multipath 1 queue_if_no_path 0 1 1 round-robin 0 1 1 ${data} 1`);
    const pool = await host.create(`0 2048 thin-pool ${metadata} ${map} 128 0`);
    if (host === rig) await host.dm.message('thin-pool1', 'create_thin 1');
    await host.create(`0 2048 thin ${pool} 1`);
    return host.connect();
  };
  const client = await build(rig);
  for (let block = 0; block < 16; block++) await client.write(block * BLOCK, blockOf('first'));
  await client.flush();
  await rig.cutOff();
  const waiting = t.throwsAsync(client.write(5 * BLOCK, blockOf('stale')), { instanceOf: StackError });
  const successor = await build(await rig.neighbour());
  await successor.write(5 * BLOCK, blockOf('theirs'));
  await successor.flush();
  rig.revive();
  await waiting;
  t.is(await textAt(successor, 5 * BLOCK), 'theirs');
});
