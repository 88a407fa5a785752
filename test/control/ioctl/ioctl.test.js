import test from 'ava';
import fc from 'fast-check';
import { writeFileSync } from 'node:fs';
import { DatagramSocket } from '../../../dist/control/system/host/datagram.js';
import { DeviceMapper } from '../../../dist/control/ioctl/client/client.js';
import { decodeFrame, encodeFrame } from '../../../dist/control/ioctl/codec/frame.js';
import { Command, decodeHeader, encodeHeader, Flag, requestNumber } from '../../../dist/control/ioctl/codec/header.js';
import { encodeTargetSpecs } from '../../../dist/control/ioctl/codec/payloads.js';
import { FramedSocket } from '../../../dist/core/protocols/wire/framed-socket.js';
import { localMapper } from '../../support/mapper.js';
import { Site } from '../../support/site.js';
import { eventually, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';
import { expected } from '../../support/failures.js';

function frameOf(command, fields = {}, data = Buffer.alloc(0)) {
  const blank = {
    version: [4, 0, 0],
    dataSize: 312 + data.length,
    dataStart: 312,
    targetCount: 0,
    openCount: 0,
    flags: 0,
    eventNumber: 0,
  };
  const header = encodeHeader({ ...blank, device: { major: 0, minor: 0 }, name: '', uuid: '', ...fields });
  return { request: requestNumber(command), errno: 0, payload: Buffer.concat([header, data]), text: '' };
}
const zeroLines = (count) =>
  Array.from({ length: count }, (_, i) => ({ start: 8 * i, length: 8, type: 'zero', parameters: '' }));
const isExpected = ({ errno, text }) => errno === 0 || (errno !== 5 && text !== '');

test('an answer that does not fit sets BUFFER_FULL and is never cut', async (t) => {
  const { dm, exchange } = localMapper();
  await dm.create('d', zeroLines(3));
  for (let dataSize = 305; dataSize < 312 + 3 * 48 + 8; dataSize++) {
    const { payload } = await exchange(frameOf('TABLE_STATUS', { name: 'd', dataSize }));
    const fits = dataSize >= 312 + 3 * 48;
    t.deepEqual(
      [decodeHeader(payload).flags & Flag.BUFFER_FULL, payload.length],
      fits ? [0, 312 + 3 * 48] : [Flag.BUFFER_FULL, 305],
    );
  }
});

test('every size, offset, count and terminator is checked', async (t) => {
  const { dm, exchange } = localMapper();
  await dm.create('d', '0 8 zero');
  const load = (fields, change = () => {}) => {
    const frame = frameOf(
      'TABLE_LOAD',
      { name: 'd', targetCount: 2, ...fields },
      encodeTargetSpecs(zeroLines(2), 'load'),
    );
    change(frame.payload);
    return frame;
  };
  const cases = [
    [{ ...frameOf('VERSION'), request: 0xc138fd55 }, 25, /not a device-mapper request/],
    [{ ...frameOf('VERSION'), payload: Buffer.alloc(304) }, 22, /at least 305/],
    [frameOf('VERSION', { version: [4, 99, 0] }), 22, /version 4.99.0/],
    [frameOf('VERSION', { dataSize: 304 }), 22, /data_size/],
    [frameOf('DEV_STATUS', { name: 'd', uuid: 'u' }), 22, /not both/],
    [load({}, (bytes) => bytes.fill(65, 48, 176)), 22, /name does not end/],
    [load({ dataStart: 8 }), 22, /data_start/],
    [load({ dataStart: 2 ** 32 - 8 }), 22, /data_start/],
    [load({ targetCount: 0 }), 22, /empty/],
    [load({ targetCount: 3 }), 22, /beyond the end/],
    [load({ targetCount: 2 ** 32 - 1 }), 22, /limit/],
    [load({}, (bytes) => bytes.writeUInt32LE(0, 332)), 22, /overlaps/],
    [load({}, (bytes) => bytes.writeUInt32LE(44, 332)), 22, /aligned/],
    [load({}, (bytes) => bytes.fill(65, 336, 352)), 22, /type of target 1/],
    [load({}, (bytes) => bytes.fill(65, 400)), 22, /parameter string of target 2/],
    [load({}, (bytes) => bytes.fill(255, 320, 328)), 22, /8 PiB/],
    [frameOf('DEV_RENAME', { name: 'd' }, Buffer.from('unended')), 22, /does not end/],
    [frameOf('TARGET_MSG', { name: 'd' }, Buffer.alloc(4)), 22, /does not end/],
    [frameOf('DEV_SET_GEOMETRY', { name: 'd' }, Buffer.from('70000 1 1 0\0')), 22, /geometry/],
  ];
  for (const [frame, errno, reason] of cases) {
    const answer = await exchange(frame);
    t.is(answer.errno, errno, String(reason));
    t.regex(answer.text, reason);
  }
  const secure = load({ flags: Flag.SECURE_DATA });
  t.is((await exchange(secure)).errno, 0);
  t.true(secure.payload.every((byte) => byte === 0));
});

test('mutated requests get an answer or a reason, never an internal error', async (t) => {
  const { dm, exchange } = localMapper();
  const edits = fc.array(
    fc.tuple(
      fc.oneof(fc.integer({ min: 12, max: 52 }), fc.integer({ min: 300, max: 407 })),
      fc.oneof(fc.nat(255), fc.constantFrom(0, 255)),
    ),
    { maxLength: 6 },
  );
  const property = async (command, changes) => {
    await dm.create('d', '0 8 zero').catch(expected);
    const frame = frameOf(command, { name: 'd', targetCount: 2 }, encodeTargetSpecs(zeroLines(2), 'load'));
    for (const [at, byte] of changes) frame.payload[at] = byte;
    return isExpected(await exchange(frame));
  };
  await t.notThrowsAsync(
    fc.assert(fc.asyncProperty(fc.constantFrom(...Object.keys(Command)), edits, property), { seed: 1, numRuns: 5000 }),
  );
});

test('any table line is loaded or refused with a reason, and leaves nothing open', async (t) => {
  const { dm, mapper } = localMapper();
  await dm.create('low', '0 1000000 zero');
  await dm.create('d');
  const words = [
    '0',
    '1',
    '1',
    '2',
    '8',
    '4096',
    '16384',
    '-1',
    '1e3',
    '99999999999999999999',
    '253:0',
    '253:0',
    '253:1',
    '0:0',
    'V4',
    'round-robin',
    'service-time',
    'queue_mode',
    'on',
    '\\',
    'x://',
    'nbd+unix://',
  ];
  const line = fc.record({
    start: fc.constant(0),
    length: fc.constantFrom(0, 8, 2 ** 50),
    type: fc.constantFrom(...mapper.targetTypes.keys(), 'x'),
    parameters: fc.array(fc.constantFrom(...words), { maxLength: 12 }).map((chosen) => chosen.join(' ')),
  });
  const property = (candidate) =>
    dm
      .load('d', [candidate])
      .then(
        () => dm.clear('d'),
        (error) => error.code !== 'EIO',
      )
      .then((ok) => ok && mapper.named('low').openCount === 0);
  await t.notThrowsAsync(fc.assert(fc.asyncProperty(line, property), { seed: 1, numRuns: 5000 }));
});

test('the same requests work as datagrams', async (t) => {
  const site = await new Site(t).start();
  let deliver;
  const socket = new DatagramSocket((bytes) => deliver(decodeFrame(bytes.subarray(0, 20), bytes.subarray(20)))).bind(
    site.file('me'),
  );
  t.teardown(() => socket.close());
  const send = (bytes) =>
    new Promise((resolve) => {
      deliver = resolve;
      return socket.send(bytes, site.file('control.dgram'));
    });
  const dm = new DeviceMapper({ exchange: (frame) => send(encodeFrame(frame)) });
  await dm.create('d', zeroLines(1000));
  t.deepEqual(await dm.table('d'), zeroLines(1000));
  t.is((await send(Buffer.from('junk'))).errno, 71);
  await site.client.replace('d', zeroLines(2000));
  await t.throwsAsync(dm.table('d'), { code: 'EMSGSIZE' });
});

test('a client that stalls, lies or leaves harms no other', async (t) => {
  const site = await new Site(t).start();
  await site.client.create('d', '0 8 zero');
  const dial = (bytes) =>
    ((wire) => {
      wire.send(bytes);
      t.teardown(() => wire.destroy());
      return wire;
    })(FramedSocket.connect({ path: site.file('control.sock') }));
  dial(encodeFrame(frameOf('VERSION')).subarray(0, 100));
  dial(encodeFrame(frameOf('DEV_WAIT', { name: 'd' }))).end();
  const liar = dial(encodeFrame(frameOf('VERSION')).fill(255, 12, 16));
  t.is((await liar.read(20)).readUInt32LE(8), 71);
  const waiting = site.client.wait('d', 0);
  await eventually(() => site.client.info('d'));
  await site.client.rename('d', 'e').then(() => waiting.catch(expected));
  t.is((await site.client.info('e')).eventNumber, 1);
});

test('[full] the daemon holds 1,000 devices and a table of 10,000 lines', async (t) => {
  const { dm, mapper } = localMapper();
  for (let i = 0; i < 1000; i++) await dm.create(`d${i}`, '0 8 zero');
  await dm.create(
    'big',
    zeroLines(10_000).map((line, i) => ({ ...line, type: 'linear', parameters: `/dev/mapper/d${i % 1000} 0` })),
  );
  t.deepEqual(
    [(await dm.list()).length, (await dm.table('big')).length, (await dm.deps('big')).length],
    [1001, 10_000, 1000],
  );
  const { live } = mapper.named('big');
  let looks = 0;
  live.segments = new Proxy(live.segments, {
    get: (target, key) => {
      looks += key !== 'length';
      return target[key];
    },
  });
  t.is(live.segmentAt(7777 * 4096 + 512).start, 7777 * 4096);
  t.true(looks <= 15);
});

const POLLER = `#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <poll.h>
#include <stdio.h>
#include <sys/ioctl.h>
int main(void) {
  struct pollfd control = {open("/dev/mapper/control", O_RDWR), POLLIN, 0};
  struct dm_ioctl arm = {.version = {4}, .data_size = sizeof arm}, make = {.version = {4}, .data_size = sizeof make, .name = "new"};
  printf("%d", ioctl(control.fd, DM_DEV_ARM_POLL, &arm)), printf(" %d", poll(&control, 1, 50));
  printf(" %d", ioctl(control.fd, DM_DEV_CREATE, &make)), printf(" %d", poll(&control, 1, 9000));
  printf(" %d", ioctl(control.fd, DM_DEV_ARM_POLL, &arm)), printf(" %d", poll(&control, 1, 50));
  printf(" %d", ioctl(open("/dev/null", O_RDWR), DM_VERSION, &arm));
}`;

testWith(['cc'], 'a C program polls the control node; one that cannot take the library is not run', async (t) => {
  const site = await new Site(t).start();
  writeFileSync(site.file('poller.c'), POLLER);
  await succeed(run('cc', ['-o', site.file('poller'), site.file('poller.c')]));
  t.is(await site.output('exec', site.file('poller')), '0 0 0 1 0 0 -1');
  await succeed(run('cc', ['-static', '-o', site.file('static'), site.file('poller.c')]));
  const refused = await site.run(['exec', site.file('static')]);
  t.like(refused, { status: 1, stdout: '' });
  t.regex(refused.stderr, /statically linked/);
});
