// After a kill, an array doubts only the writes that were under way, unless anything else may have happened.
import assert from 'node:assert/strict';
import test from 'ava';
import { Machine } from '../simulation/daemon/machine.js';
import { BLOCK, blockOf, Rig, rigTest, textAt } from './rig.js';

/** In the same row as byte 0, and in the next, on the member that goes away. */
const BESIDE = BLOCK;
const BELOW = 3 * BLOCK;

const members = (rig, count) => Array.from({ length: count }, () => `${rig.disk(64)} ${rig.disk()}`).join(' ');

async function degradedArray(rig) {
  await rig.create(`0 4096 raid raid5_n 1 8 3 ${members(rig, 3)}`);
  await rig.clock.sleep(5000);
  const client = rig.connect();
  for (const offset of [BESIDE, BELOW]) await client.write(offset, blockOf('flushed'));
  await client.flush();
  await rig.gateways[3].kill();
  await textAt(client, BESIDE);
  await rig.clock.sleep(15_000);
  return client;
}

async function restart(rig, meanwhile = () => {}) {
  await rig.machine.kill();
  await meanwhile();
  await rig.start();
  return rig.connect();
}

rigTest('a finished write costs a degraded array nothing at a kill', async (t, rig) => {
  let client = await degradedArray(rig);
  for (const text of ['first', 'second']) {
    await client.write(0, blockOf(text));
    client = await restart(rig);
    t.deepEqual([await textAt(client, 0), await textAt(client, BESIDE)], [text, 'flushed']);
  }
});

rigTest('a row that a kill has torn is not served, and the next one is', async (t, rig) => {
  const client = await degradedArray(rig);
  await client.write(2 * BLOCK, blockOf('finished'));
  const parity = rig.disks[5];
  parity.onRequest = (kind) => kind === 'write' && new Promise(() => {});
  // The kill ends it.
  client.write(0, blockOf('half')).catch(() => {});
  await rig.until('the data is written', () => rig.disks[1].bytes.includes(blockOf('half')));
  const next = await restart(rig, () => (parity.onRequest = () => {}));
  await t.throwsAsync(textAt(next, BESIDE), { code: 'EIO' });
  t.is(await textAt(next, BELOW), 'flushed');
});

rigTest('a degraded array doubts a finished write that a member has lost with the daemon', async (t, rig) => {
  const client = await degradedArray(rig);
  await client.write(0, blockOf('unflushed'));
  const next = await restart(rig, () => rig.disks[5].losePower(0));
  t.true(['flushed', 'EIO'].includes(await textAt(next, BESIDE).catch(({ code }) => code)));
});

rigTest(
  "[full] after a kill, a volume finds the good copy of a record that is bad on its mirror's first leg",
  async (t, rig) => {
    const legs = [1, 2].map(() => `${rig.disk()} ${rig.disk(131_072)}`).join(' ');
    const mirror = await rig.create(`0 131072 raid raid1 2 0 nosync 2 ${legs}`);
    await rig.create(`0 2097152 vdo V4 ${mirror} 16384 4096 32768 16380`);
    const client = rig.connect();
    await client.write(0, blockOf('flushed'));
    await client.flush();
    const { bytes } = rig.disks[1];
    t.is(await textAt(await restart(rig, () => (bytes[bytes.indexOf(blockOf('flushed'))] ^= 1)), 0), 'flushed');
  },
);

/** Each block may hold what was last flushed or written since, or fail. Returns how many were read. */
async function killAmidWrites(rig) {
  const { random } = rig.machine;
  let client = await degradedArray(rig);
  const allowed = Array.from({ length: 32 }, () => new Set(['zeros']));
  for (const offset of [BESIDE, BELOW]) allowed[offset / BLOCK] = new Set(['flushed']);
  let read = 0;
  for (let life = 0; life < 3; life++) {
    for (let count = 0; count < 6; count++) {
      const block = random.below(allowed.length);
      allowed[block].add(`write ${life} ${count}`);
      // It may meet a torn row, or the kill.
      client.write(block * BLOCK, blockOf(`write ${life} ${count}`)).catch(() => {});
      await rig.clock.sleep(random.pick([0, 1, 3, 20]) * random.next());
      if (random.chance(0.05)) await restartGateway(rig);
    }
    client = await restart(rig, () => random.chance(0.3) && restartGateway(rig));
    for (const [block, texts] of allowed.entries()) {
      const text = await textAt(client, block * BLOCK).catch(({ code }) => assert.equal(code, 'EIO'));
      if (text === undefined) continue;
      // A lost cache tears a write that was not flushed.
      assert(texts.has(text) || (text === 'something else' && texts.size > 1), `block ${block} holds ${text}`);
      read++;
    }
  }
  return read;
}

async function restartGateway({ machine, gateways, disks }) {
  const index = machine.random.pick([1, 5]);
  await gateways[index].kill();
  disks[index].losePower();
  gateways[index].revive();
}

test.serial('[full] a degraded array serves no wrong byte, wherever a kill lands', async (t) => {
  for (let seed = 1; seed <= 6; seed++) {
    const rig = new Rig(new Machine(seed));
    t.true((await rig.machine.run(rig.start().then(() => killAmidWrites(rig)))) > 0, `seed ${seed}`);
  }
});
