// A guard knows of every time without its disk, and of every cache that may have been lost.
import { StackError } from '../../dist/core/runtime/errors.js';
import { expected } from '../support/failures.js';
import { defaults } from '../support/site.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const PATHS = ['sda', 'sdb'].map((name) => `[path.${name}]\nuri = nbd://gateway/${name}\nwwid = lun\n`).join('');

/** The first block lets the disk be known again. */
function mapTest(title, policy, body, sectorSize = undefined) {
  rigTest(title, async (t, rig) => {
    const { machine } = rig;
    await machine.stop();
    const { disk } = machine.addStorage('lun', 2 ** 20, ['sda', 'sdb']);
    for (const gateway of rig.gateways) gateway.sectorSize = sectorSize;
    blockOf('label').copy(disk.bytes);
    const conf = defaults(
      'no_path_retry queue',
      'polling_interval 1',
      `path_grouping_policy ${policy}`,
      'path_selector "round-robin 0"',
      'rr_min_io_rq 1',
    );
    Object.assign(machine, { ini: PATHS, conf });
    await rig.start();
    await body(t, rig, disk, rig.connect('first', 'lun'));
  });
}

/** As a kernel does, the disk drops what it could not write, and tells one flush of that. */
function failOneFlush(rig, disk, { afterMs = 0, code = 'EIO' } = {}) {
  const { flush } = disk;
  disk.flush = async () => {
    const failure = rig.clock.sleep(afterMs).then(() => disk.losePower(0));
    disk.flush = () => failure.then(() => flush.call(disk));
    await failure;
    throw new StackError(code, 'the cache could not be written');
  };
}

async function isDurable(t, disk, client, ...blocks) {
  await client.flush();
  disk.losePower(0);
  for (const block of blocks) t.is(await textAt(disk, block * BLOCK), 'ours');
}

mapTest('a reload while a path is down hides no later outage', 'failover', async (t, rig, disk, client) => {
  const [first, second] = rig.gateways;
  await first.kill();
  await rig.clock.sleep(3000);
  await rig.dm.load('lun', await rig.dm.table('lun'));
  await rig.dm.resume('lun');
  await rig.clock.sleep(3000);
  await client.write(BLOCK, blockOf('ours'));
  await second.kill();
  await rig.clock.sleep(10_000);
  blockOf('theirs').copy(disk.bytes, BLOCK);
  first.revive();
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  t.is(await textAt(disk, BLOCK), 'theirs');
});

for (const request of ['read', 'flush'])
  mapTest(`a ${request} that outlasts an outage does not hide it`, 'multibus', async (t, rig, disk, client) => {
    const [first, second] = rig.gateways;
    for (const block of [1, 2]) await client.write(block * BLOCK, blockOf('ours'));
    for (const gateway of rig.gateways) gateway.freeze();
    const reading = request === 'read' && Promise.all([textAt(client, 0), textAt(client, 0)]);
    await rig.clock.sleep(4000);
    for (const block of [1, 2]) blockOf('theirs').copy(disk.bytes, block * BLOCK);
    second.revive();
    await rig.clock.sleep(100);
    await first.kill();
    await reading;
    await t.throwsAsync(client.flush(), { code: 'EIO' });
    t.deepEqual([await textAt(disk, BLOCK), await textAt(disk, 2 * BLOCK)], ['theirs', 'theirs']);
  });

mapTest('a flush with nothing to do may tell of a later write’s loss', 'failover', async (t, rig, disk, client) => {
  await client.flush();
  failOneFlush(rig, disk, { afterMs: 200 });
  const flushing = client.flush();
  await rig.clock.sleep(10);
  await client.write(BLOCK, blockOf('ours'));
  await flushing;
  await isDurable(t, disk, client, 1);
});

mapTest('a flush may tell of the loss of a write that is answered later', 'failover', async (t, rig, disk, client) => {
  await client.write(BLOCK, blockOf('ours'));
  const { write } = disk;
  disk.write = (...request) => {
    disk.write = write;
    return disk.write(...request).then(() => rig.clock.sleep(200));
  };
  const writing = client.write(2 * BLOCK, blockOf('ours'));
  await rig.clock.sleep(50);
  failOneFlush(rig, disk);
  await Promise.all([writing, client.flush()]);
  await isDurable(t, disk, client, 1, 2);
});

for (const code of ['EIO', 'ENODATA'])
  mapTest(`one path’s ${code} at a flush may tell of another’s writes`, 'multibus', async (t, rig, disk, client) => {
    for (const block of [1, 2]) await client.write(block * BLOCK, blockOf('ours'));
    failOneFlush(rig, disk, { code });
    await rig.clock.sleep(3000);
    await isDurable(t, disk, client, 1, 2);
  });

/** Linux keeps the pages that it could not write as if they were clean, so reads still show them. */
function failOneFlushKeepingPages(disk, waiting = undefined) {
  const { flush } = disk;
  disk.flush = async () => {
    await waiting;
    disk.flush = flush;
    disk.failWriteBack();
    throw new StackError('EIO', 'the cache could not be written');
  };
}

for (const slowMs of [0, 2500])
  mapTest(`a failed flush is not made good by a read (${slowMs} ms)`, 'failover', async (t, rig, disk, client) => {
    await client.write(BLOCK, blockOf('ours'));
    disk.distanceMs = slowMs;
    failOneFlushKeepingPages(disk, rig.clock.sleep(slowMs + 100));
    await client.write(2 * BLOCK, blockOf('ours'));
    disk.distanceMs = 0;
    await isDurable(t, disk, client, 1, 2);
  });

mapTest('a failed flush of a departed client’s write is reported', 'failover', async (t, rig, disk, client) => {
  const { handle, close } = rig.open('leaver', 'lun');
  await handle.write(BLOCK, blockOf('ours'));
  close();
  failOneFlushKeepingPages(disk);
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  await client.flush();
});

mapTest('a write that is sent again during a block status is no hole', 'failover', async (t, rig, disk, client) => {
  await client.write(BLOCK, blockOf('ours'));
  disk.extents = async (offset, length) => {
    disk.losePower(0);
    const hole = !disk.bytes.subarray(offset, offset + length).some(Boolean);
    await rig.gateways[0].kill();
    await rig.clock.sleep(200);
    return [{ length, hole }];
  };
  t.deepEqual(await client.extents(BLOCK, BLOCK), [{ length: BLOCK, hole: false }]);
});

mapTest(
  'a write to part of a large sector goes with its client',
  'failover',
  async (t, rig, disk) => {
    const { handle, close } = rig.open('leaver', 'lun');
    await rig.cutOff();
    const writing = t.throwsAsync(handle.write(BLOCK, blockOf('stale').subarray(0, 512))).then(expected);
    await rig.clock.sleep(100);
    close();
    await rig.clock.sleep(10_000);
    blockOf('theirs').copy(disk.bytes, BLOCK);
    rig.revive();
    await writing;
    await rig.clock.sleep(5000);
    t.is(await textAt(disk, BLOCK), 'theirs');
  },
  BLOCK,
);

mapTest(
  'large sectors that lack only parts of a write get it whole, down any path',
  'multibus',
  async (t, rig, disk, client) => {
    const data = Buffer.alloc(16 * BLOCK);
    for (let at = 0; at < data.length; at += 1024) data.fill('ours', at, at + 512);
    await client.write(BLOCK, data);
    await rig.cutOff();
    rig.loseCaches();
    await rig.clock.sleep(5000);
    disk.distanceMs = 5;
    rig.revive();
    await client.flush();
    t.true(data.equals(disk.bytes.subarray(BLOCK, BLOCK + data.length)));
  },
  BLOCK,
);

mapTest(
  'a late write that differs in part of a large sector is repaired with the whole sector',
  'failover',
  async (t, rig, disk, client) => {
    const [first, second] = rig.gateways;
    const newer = blockOf('late').fill('newer', 0, 512);
    first.freeze();
    await client.write(BLOCK, blockOf('late'));
    await client.write(BLOCK, newer);
    await client.flush();
    // A part would be merged below the guard, which could not undo the rest if that too landed late.
    const lengths = [];
    for (const gateway of [first, second]) gateway.onPartialWrite = (length) => lengths.push(length);
    first.revive();
    await rig.clock.sleep(5000);
    t.true(newer.equals(disk.bytes.subarray(BLOCK, 2 * BLOCK)));
    t.deepEqual(lengths, []);
  },
  BLOCK,
);

mapTest(
  'a large sector that a client has left is not sent again in part',
  'failover',
  async (t, rig, disk, client) => {
    const { handle, close } = rig.open('leaver', 'lun');
    await client.write(BLOCK + 512, blockOf('mine').subarray(512));
    await handle.write(BLOCK, blockOf('left').subarray(0, 512));
    await rig.cutOff();
    rig.loseCaches();
    close();
    const lengths = [];
    for (const gateway of rig.gateways) gateway.onPartialWrite = (length) => lengths.push(length);
    rig.revive();
    await rig.clock.sleep(5000);
    t.deepEqual(lengths, []);
    await t.throwsAsync(client.flush(), { code: 'EIO' });
  },
  BLOCK,
);

mapTest(
  'a client that leaves with a write in doubt costs the others one failed flush, and no data',
  'failover',
  async (t, rig, disk, client) => {
    const { handle, close } = rig.open('leaver', 'lun');
    await client.write(0, blockOf('mine'));
    await handle.write(BLOCK, blockOf('first'));
    const writing = handle.write(BLOCK, blockOf('second')).catch(expected);
    await rig.clock.sleep(0);
    close();
    for (const gateway of rig.gateways) gateway.dropConnections();
    await writing;
    await rig.clock.sleep(5000);
    t.is(await textAt(disk, BLOCK), 'second');
    await t.throwsAsync(client.flush(), { code: 'EIO' });
    await client.flush();
    t.is(await textAt(disk, 0), 'mine');
  },
);
