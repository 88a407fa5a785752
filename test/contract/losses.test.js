// Each user has a handle of its own, and its flush does not lie.
import { blockOf, REPLAY_OFF, rigTest, textAt } from './rig.js';

const LOST = { code: 'EIO', message: /lost/ };

async function loseWrite(rig, client) {
  await client.write(0, blockOf('lost'));
  await rig.restartGateways();
  await textAt(client, 0);
}

function lossTest(title, body) {
  const withDevice = async (t, rig) => body(t, rig, await rig.create(`0 2048 linear ${rig.disk()} 0`));
  rigTest(title, withDevice, REPLAY_OFF);
}

lossTest('every client hears of a loss once, and one that comes afterwards does not', async (t, rig) => {
  const clients = [rig.connect('writer'), rig.connect('other')];
  await loseWrite(rig, clients[0]);
  for (const client of clients.toReversed()) {
    await t.throwsAsync(client.flush(), LOST);
    await client.flush();
  }
  await t.notThrowsAsync(rig.connect('later').flush());
});

lossTest('a loss that nobody has heard of waits for the next opener, through a reload', async (t, rig) => {
  const { handle, close } = rig.open();
  await loseWrite(rig, handle);
  close();
  await rig.dm.replace('linear0', rig.devices[0].table);
  await t.throwsAsync(rig.connect('next').flush(), LOST);
});

lossTest('a loss that a client has yet to hear of outlives a kill', async (t, rig) => {
  await loseWrite(rig, rig.connect());
  await rig.machine.kill();
  await rig.start();
  await rig.connect('newcomer', undefined, 1).flush();
  await t.throwsAsync(rig.connect().flush(), LOST);
  await rig.connect().flush();
});

lossTest('a write with FUA does not use up the report of a loss', async (t, rig) => {
  const client = rig.connect();
  await loseWrite(rig, client);
  await client.durably(() => client.write(4096, blockOf('durable')));
  await t.throwsAsync(client.flush(), LOST);
});

lossTest('a map on a mapped device passes its loss on', async (t, rig, lower) => {
  await rig.create(`0 2048 multipath 0 0 1 1 round-robin 0 1 1 ${lower} 1`);
  const client = rig.connect();
  await loseWrite(rig, client);
  await t.throwsAsync(client.flush(), LOST);
});

lossTest(
  'a move is not finished onto a disk that has lost its part, and the data stays whole',
  async (t, rig, from) => {
    const to = rig.disk();
    await rig.create(`0 2048 mirror core 2 64 nosync 2 ${from} 0 ${to} 0`);
    const client = rig.connect();
    await client.write(0, blockOf('moved'));
    await rig.gateways[1].kill();
    rig.disks[1].losePower(0);
    rig.gateways[1].revive();
    await t.throwsAsync(rig.dm.replace('mirror1', `0 2048 linear ${to} 0`, { noflush: true }), { code: 'EBUSY' });
    await client.flush();
    t.is(await textAt(client, 0), 'moved');
  },
);

lossTest('with replay off it never flushes by itself, and reports what it could not look for', async (t, rig) => {
  await rig.create(`0 32768 linear ${rig.disk(32_768)} 0`);
  const fill = (client) => Promise.all([0, 1, 2].map((i) => client.write(i * 2 ** 21, Buffer.alloc(2 ** 21, 1))));
  const client = rig.connect();
  await fill(client);
  await rig.clock.sleep(20_000);
  t.is(rig.disks[1].unflushedWrites, 3);
  await rig.restartGateways();
  await t.throwsAsync(client.flush(), LOST);

  await fill(client);
  await rig.machine.kill();
  await rig.start();
  await t.throwsAsync(rig.connect().flush(), LOST);

  await fill(rig.connect());
  await rig.connect().flush();
  await rig.machine.kill();
  await rig.start();
  await rig.connect().flush();
});

lossTest('the flush of a client that has gone does not use up the report', async (t, rig) => {
  const { handle, close } = rig.open();
  await loseWrite(rig, handle);
  const unheard = handle.flush();
  close();
  await t.throwsAsync(unheard, LOST);
  await t.throwsAsync(rig.connect().flush(), LOST);
});
