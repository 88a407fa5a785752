import test from 'ava';
import { localMapper } from '../support/mapper.js';

/** A map over paths that never answer, or answer at once. `send` returns the minor of the path that each request took. */
async function mapOver(group, { answers = true } = {}) {
  const { dm, mapper, attach } = localMapper();
  const taken = [];
  for (const minor of [0, 1, 2])
    attach(`8:${minor}`, {
      size: 2 ** 20,
      read: () => (taken.push(minor), answers ? Promise.resolve() : new Promise(() => {})),
    });
  await dm.create('m', `0 2048 multipath 0 0 1 1 ${group}`);
  async function send(...sizes) {
    for (const size of sizes)
      await Promise.race([mapper.named('m').read(0, Buffer.alloc(512 * size)), new Promise(setImmediate)]);
    return taken.splice(0).join('');
  }
  return { dm, send };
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
