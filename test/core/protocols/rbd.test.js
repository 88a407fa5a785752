// librbd may use a buffer after its request was given up.
import test from 'ava';
import { RbdConnection } from '../../../dist/core/protocols/rbd/connection.js';
import { requireSafeSettings } from '../../../dist/core/protocols/rbd/settings.js';
import { allowKeeping, returnBuffer, takeBuffer } from '../../../dist/core/runtime/buffer-pool.js';
import { systemClock } from '../../../dist/core/runtime/environment.js';

const BYTES = 2 ** 17;

function stalledConnection(t) {
  const requests = [];
  const rbdRequest = (...args) => new Promise((finish) => requests.push({ bytes: args.at(-1), finish }));
  const image = { size: BYTES, calls: { rbdRequest } };
  const connection = new RbdConnection(image, {}, {}, { clock: systemClock, onLost() {} });
  t.teardown(() => connection.abandon('the test is over'));
  return { connection, requests };
}

for (const mayKeep of [false, true]) {
  test.serial(
    `a write that is given up keeps its data, from a buffer that is ${mayKeep ? 'kept' : 'lent'}`,
    async (t) => {
      const { connection, requests } = stalledConnection(t);
      const data = takeBuffer(BYTES).fill(1);
      if (mayKeep) allowKeeping(data);
      const write = connection.write(0, data);
      t.is(requests[0].bytes === data, mayKeep);
      connection.abandon('no answer');
      await t.throwsAsync(write, { message: /no answer/ });
      returnBuffer(data);
      for (let i = 0; i < 4; i++) takeBuffer(BYTES).fill(2);
      t.true(requests[0].bytes.equals(Buffer.alloc(BYTES, 1)));
    },
  );
}

test.serial('a kept buffer is reused once its write has ended and its owner has returned it', async (t) => {
  const { connection, requests } = stalledConnection(t);
  const data = takeBuffer(BYTES);
  allowKeeping(data);
  const write = connection.write(0, data);
  requests[0].finish(0);
  await write;
  t.not(takeBuffer(BYTES), data);
  returnBuffer(data);
  t.is(takeBuffer(BYTES), data);
});

test.serial('a read that is given up never fills the buffer of its caller', async (t) => {
  const { connection, requests } = stalledConnection(t);
  const into = Buffer.alloc(BYTES);
  const read = connection.read(0, into);
  connection.abandon('no answer');
  await t.throwsAsync(read, { code: 'ENOTCONN' });
  requests[0].bytes.fill(1);
  requests[0].finish(BYTES);
  await new Promise(setImmediate);
  t.false(into.includes(1));
});

test('settings of a pool or an image are refused only where they do harm', (t) => {
  const check = (settings) => () => requireSafeSettings(settings.replaceAll(' ', '\n'), 'pool/disk');
  for (const settings of ['rbd_cache=true', 'rbd_cache=0 rbd_cache_policy=writeback', 'rbd_clone_copy_on_read=true'])
    t.notThrows(check(settings));
  for (const [settings, fix] of [
    ['rbd_cache=1 rbd_cache_policy=writethrough', 'rbd_cache false'],
    ['rbd_cache=true rbd_cache_max_dirty=1M', 'rbd_cache false'],
    ['rbd_persistent_cache_mode=ssd', 'rbd_persistent_cache_mode disabled'],
    ['rbd_blocklist_on_break_lock=False', 'rbd_blocklist_on_break_lock true'],
    ['rbd_non_blocking_aio=false', 'rbd_non_blocking_aio true'],
  ])
    t.throws(check(settings), { message: new RegExp(`"rbd config image set pool/disk ${fix}"`) });
});

test.serial('while writes need the lock, only the connection that has taken it writes', async (t) => {
  const calls = new Proxy({}, { get: () => async () => 0 });
  const rules = { writesNeedLock: false };
  const [holder, other] = [0, 1].map(() => {
    const connection = new RbdConnection({ size: BYTES, hasLock: true, address: '127.0.0.1:0/1', calls }, {}, rules, {
      clock: systemClock,
      onLost() {},
    });
    t.teardown(() => connection.abandon('the test is over'));
    return connection;
  });
  await other.write(0, Buffer.alloc(512));
  await holder.lock.take();
  rules.writesNeedLock = true;
  await holder.write(0, Buffer.alloc(512));
  await t.throwsAsync(other.write(0, Buffer.alloc(512)), { code: 'EPERM' });
});
