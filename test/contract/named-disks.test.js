// What the contract of every device means for a volume's disks, whose lease is that of another device.
import test from 'ava';
import { readBytes } from '../../dist/core/block/block-device.js';
import { deferred } from '../../dist/core/runtime/async.js';
import { StackError } from '../../dist/core/runtime/errors.js';
import { Volume } from '../../dist/core/volume/index.js';
import { Machine } from '../simulation/daemon/machine.js';

const DATA = Buffer.alloc(4096, 7);

/** `body` gets a daemon whose volume has the disk `data/vm`. */
function withDisk(title, body) {
  test.serial(title, async (t) => {
    const machine = new Machine(2);
    const storage = machine.addStorage('far', 64 * 2 ** 20, ['far']);
    storage.disk.isBlank = true;
    machine.ini = '[volume.data]\ndevice = nbd://gateway/far\n';
    const start = () => machine.start().then(() => machine.life.ready);
    const ask = (request, hasLeft) =>
      machine.life.stack.namedDisks.answer(JSON.stringify({ volume: 'data', ...request }), hasLeft);
    const open = (name, peer) => machine.life.stack.mapper.open(name, peer).handle;
    const play = async () => {
      await start();
      await ask({ ask: 'create', name: 'vm', bytes: 2 ** 20 });
      await body(t, { machine, storage, start, ask, open });
    };
    await machine.run(play());
  });
}

withDisk('a write that a kill has left outlives a failed opening, and is in the next snapshot', async (t, parts) => {
  const { machine, storage, start, ask, open } = parts;
  await open('data/vm', machine.newPeer()).write(0, DATA);
  await machine.kill();
  storage.disk.losePower(0);
  const { beginWriting } = Volume.prototype;
  Volume.prototype.beginWriting = () => {
    Volume.prototype.beginWriting = beginWriting;
    throw new StackError('EAGAIN', 'not yet');
  };
  await start();
  while ((await ask({ ask: 'snapshot', names: ['vm@after'] })).code) await machine.clock.sleep(50);
  await machine.life.stack.mapper.provider.provide('data/vm@after');
  t.deepEqual(await readBytes(open('data/vm@after'), 0, DATA.length), DATA);
});

withDisk("a disk's client hears that another host has died with the volume", async (t, { machine, open }) => {
  machine.life.stack.mapper.contract.rings.losses.addForeign('/dev/mapper/data');
  const handle = open('data/vm', { id: '192.0.2.1' });
  await t.throwsAsync(handle.flush(), { message: /have been lost/ });
  await t.notThrowsAsync(handle.flush());
});

for (const request of [
  { ask: 'destroy', name: 'vm' },
  { ask: 'destroy', name: 'vm@empty' },
  { ask: 'rollback', name: 'vm@empty' },
  { ask: 'resize', name: 'vm', bytes: 4096 },
]) {
  withDisk(
    `a ${request.ask} of ${request.name} that is given up while the disk hangs is not done`,
    async (t, parts) => {
      const { machine, storage, ask, open } = parts;
      await ask({ ask: 'snapshot', names: ['vm@empty'] });
      const client = machine.life.stack.mapper.open('data/vm', machine.newPeer());
      await client.handle.write(4096, DATA);
      await client.handle.flush();
      client.close();
      const before = await ask({ ask: 'list' });
      const outage = deferred();
      storage.disk.onRequest = () => outage.promise;
      let hasLeft = false;
      const answer = ask(request, () => hasLeft);
      await machine.clock.sleep(1000);
      hasLeft = true;
      outage.resolve();
      t.like(await answer, { code: 'EINTR' });
      t.deepEqual(await ask({ ask: 'list' }), before);
      t.deepEqual(await readBytes(open('data/vm'), 4096, DATA.length), DATA);
    },
  );
}
