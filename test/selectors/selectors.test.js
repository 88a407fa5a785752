import test from 'ava';
import { PLAIN_TRAITS } from '../../dist/core/block/block-device.js';
import { localMapper } from '../support/mapper.js';

/** A map over paths that never answer, or answer at once. `send` returns the minor of the path that each request took. */
async function mapOver(group, { answers = true } = {}) {
  const { dm, mapper, attach } = localMapper();
  const taken = [];
  for (const minor of [0, 1, 2])
    attach(`8:${minor}`, {
      size: 2 ** 20,
      traits: PLAIN_TRAITS,
      lossCount: 0,
      flush: async () => {},
      read: () => {
        taken.push(minor);
        return answers ? Promise.resolve() : new Promise(() => {});
      },
    });
  await dm.create('m', `0 2048 multipath 0 0 1 1 ${group}`);
  async function send(...sizes) {
    for (const size of sizes)
      await Promise.race([mapper.named('m').read(0, Buffer.alloc(512 * size)), new Promise(setImmediate)]);
    return taken.splice(0).join('');
  }
  return { dm, mapper, send };
}

test('round-robin takes turns, and honours and echoes repeat counts', async (t) => {
  const { dm, send } = await mapOver('round-robin 0 3 1 8:0 1 8:1 3 8:2 2');
  t.is(await send(...Array(12).fill(1)), '011122011122');
  t.regex((await dm.table('m'))[0].parameters, / 8:0 1 8:1 3 8:2 2 $/);
});

test('queue-length takes the least busy path, and rotates among equals', async (t) => {
  t.is(await (await mapOver('queue-length 0 2 0 8:0 8:1')).send(1, 1, 1, 1), '0101');
  const { dm, send } = await mapOver('queue-length 0 2 0 8:0 8:1', { answers: false });
  await dm.message('m', 'fail_path 8:1');
  await send(1, 1, 1);
  await dm.message('m', 'reinstate_path 8:1');
  t.is(await send(1, 1, 1, 1), '1110');
  t.regex((await dm.status('m'))[0].parameters, / 8:0 A 0 4 8:1 A 1 3 $/);
});

test('service-time weighs bytes in flight by throughput, and uses a path of 0 last', async (t) => {
  t.is(await (await mapOver('service-time 0 2 0 8:0 8:1', { answers: false })).send(8, 1, 1, 1), '0111');
  const { dm, send } = await mapOver('service-time 0 3 2 8:0 1 0 8:1 1 1 8:2 1 4', { answers: false });
  t.is(await send(...Array(10).fill(1)), '2222122221');
  for (const number of ['8:1', '8:2']) await dm.message('m', `fail_path ${number}`);
  t.is(await send(1), '0');
});

test('pref-path keeps to its path, falls back to taking turns, and returns; each map has its own', async (t) => {
  const { dm, send } = await mapOver('pref-path 1 8:1 3 0 8:0 8:1 8:2');
  const other = await mapOver('pref-path 1 8:2 3 0 8:0 8:1 8:2');
  t.deepEqual([await send(1, 1, 1), await other.send(1, 1)], ['111', '22']);
  await dm.message('m', 'fail_path 8:1');
  t.is(await send(1, 1, 1, 1), '0202');
  await dm.message('m', 'reinstate_path 8:1');
  t.is(await send(1, 1), '11');
  t.regex((await dm.table('m'))[0].parameters, /pref-path 1 8:1 3 1 /);
});

test('historical-service-time shows its settings, and shares the load among paths that seem alike', async (t) => {
  const { dm, send } = await mapOver('historical-service-time 2 512 4 2 1 8:0 1 8:1 1', { answers: false });
  t.is(await send(1, 1, 1, 1), '0101');
  t.regex((await dm.table('m'))[0].parameters, / historical-service-time 2 512 4 2 1 8:0 0 8:1 0 $/);
  t.regex((await dm.status('m'))[0].parameters, / A 2 512 4 2 3 8:0 A 0 1024 2 0 8:1 A 0 1024 2 0 $/);
  await t.throwsAsync(mapOver('historical-service-time 1 1024 1 0 8:0'), { message: /base weight is "1024"/ });
});

test('io-affinity follows the CPU, and counts the requests that a failed path has missed', async (t) => {
  const { dm, mapper, send } = await mapOver('round-robin 0 1 0 8:0');
  let cpu = 0;
  mapper.environment.cpu = () => cpu;
  await dm.replace('m', '0 2048 multipath 0 0 1 1 io-affinity 0 3 1 8:0 1 8:1 3 8:2 1,00000000');
  const from = (number) => {
    cpu = number;
    return send(1, 1);
  };
  t.deepEqual([await from(0), await from(1), await from(32)], ['00', '11', '22']);
  await dm.message('m', 'fail_path 8:1');
  t.is(await from(1), '02');
  t.regex((await dm.table('m'))[0].parameters, / io-affinity 0 3 1 8:0 1 8:1 3 8:2 1,00000000 $/);
  t.regex((await dm.status('m'))[0].parameters, / A 0 3 1 8:0 A 0 0 8:1 F 1 2 8:2 A 0 0 $/);
  for (const [paths, message] of [
    ['2 1 8:0 3 8:1 1', /8:1 has no CPU of its own/],
    ['1 1 8:0 0x1', /hexadecimal/],
    ['1 0 8:0', /arguments per path/],
  ])
    await t.throwsAsync(mapOver(`io-affinity 0 ${paths}`), { message });
});
