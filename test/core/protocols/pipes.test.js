// Large reads that go from a server's socket to a client's without a copy.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { closeSync, readdirSync, readlinkSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { PLAIN_TRAITS } from '../../../dist/core/block/block-device.js';
import { Handle } from '../../../dist/core/block/handle.js';
import { Layer } from '../../../dist/core/block/layer.js';
import { createNbdServer } from '../../../dist/core/protocols/nbd/index.js';
import { attempt } from '../../../dist/core/runtime/async.js';
import { EINVAL } from '../../../dist/core/runtime/disk-calls.js';
import { systemEnvironment } from '../../../dist/core/runtime/environment.js';
import { native } from '../../../dist/core/runtime/native.js';
import { Pipe } from '../../../dist/core/runtime/pipe.js';
import { Life } from '../../support/life.js';
import { be, deafClient, hex, request, transmit } from '../../support/raw-nbd.js';
import { READ, ScriptedNbd } from '../../support/scripted-nbd.js';
import { openNbd, pathSections, readBytes } from '../../support/site.js';
import { eventually, MiB, tempFolder } from '../../support/system.js';

const DISK = randomBytes(16 * MiB);
const DATA = 1;
const ERROR = 2 ** 15 + 1;
const { splice } = native.now;

const partOf = ({ offset, length }) => DISK.subarray(offset, offset + length);
const whole = (asked) => Buffer.concat([hex('67446698 00000000'), asked.cookie, partOf(asked)]);

function chunk({ cookie }, type, isLast, ...fields) {
  const body = Buffer.concat(fields);
  return Buffer.concat([hex('668e33ef'), be(Number(isLast), 2), be(type, 2), cookie, be(body.length, 4), body]);
}

function pipesOf(pid) {
  const links = readdirSync(`/proc/${pid}/fd`).map((fd) => attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)));
  return links.filter((link) => link?.startsWith('pipe:')).length;
}

class Retrying extends Layer {
  get traits() {
    return PLAIN_TRAITS;
  }

  forward(_kind, offset, _length, operation) {
    return operation(this.lower, offset).catch(() => operation(this.lower, offset));
  }
}

/** Our server, over our client of a server that follows `script`. */
async function relay(t, script) {
  const far = Object.assign(await new ScriptedNbd().start(t), { script, size: DISK.length });
  const device = new Retrying(await openNbd(t, far.uri));
  const path = join(tempFolder(t), 'nbd.sock');
  const exports = { names: () => ['d'], open: () => ({ device, handle: new Handle(device), close() {} }) };
  const server = createNbdServer(exports, systemEnvironment({ warn() {}, info() {}, debug() {} }));
  await server.listen({ path });
  t.teardown(() => server.close());
  return transmit({ path });
}

/** Counts the calls of `splice`, of which those fail for which `fails` says so. */
function watchSplice(t, fails) {
  const seen = { calls: 0 };
  native.now.splice = (...args) => (fails(++seen.calls) ? -EINVAL : splice(...args));
  t.teardown(() => (native.now.splice = splice));
  return seen;
}

/** It asks for more than a socket holds, so replies have to wait in their pipes. */
async function readsRight(wire) {
  const offsets = Array.from({ length: DISK.length / MiB }, (_, i) => i * MiB);
  const replies = [];
  wire.send(Buffer.concat(offsets.map((offset) => request(READ, offset, MiB))));
  while (replies.length < offsets.length) replies.push((await wire.read(16 + MiB)).subarray(16));
  wire.destroy();
  return Buffer.concat(replies).equals(DISK);
}

test.serial('large reads are spliced, and give the same bytes wherever that fails', async (t) => {
  for (const every of [Infinity, 1, 2, 3, 5]) {
    const seen = watchSplice(t, (call) => call % every === 0);
    t.true(await readsRight(await relay(t, whole)), `${every}`);
    t.true(seen.calls > 0);
  }
});

test.serial('the bytes of a failed attempt never reach the client', async (t) => {
  const tried = new Set();
  const wire = await relay(t, (asked) => {
    const { offset, length } = asked;
    const half = length / 2;
    const data = (at, bytes, isLast) => chunk(asked, DATA, isLast, be(at, 8), bytes);
    if (tried.has(offset)) {
      const bytes = partOf(asked);
      return Buffer.concat([
        data(offset, bytes.subarray(0, half), false),
        data(offset + half, bytes.subarray(half), true),
      ]);
    }
    tried.add(offset);
    return Buffer.concat([
      data(offset, Buffer.alloc(length, 'bad'), false),
      chunk(asked, ERROR, true, be(5, 4), be(0, 2)),
    ]);
  });
  t.true(await readsRight(wire));
});

test.serial('a pipe that many small pieces have filled spills them in their order', (t) => {
  const ends = new Int32Array(2);
  native.now.socketPair(ends);
  t.teardown(() => ends.forEach((fd) => closeSync(fd)));
  const pipe = Pipe.for(Buffer.alloc(MiB));
  pipe.open();
  let length = 0;
  for (let count = 1; count > 0; length += count) {
    writeSync(ends[0], DISK, length, 512);
    count = pipe.fillFrom(ends[1]);
  }
  pipe.add(DISK.subarray(length, length + 512));
  t.false(pipe.isOpen);
  t.true(length > 0 && pipe.buffer.subarray(0, length).equals(DISK.subarray(0, length)));
});

test.serial(
  "a map's reads use pipes, which go with their client, and crypt above it still sees its bytes",
  async (t) => {
    const site = new Life(t);
    writeFileSync(site.file('disk'), DISK);
    await site.serve('sda', site.file('disk'));
    await site.configure(pathSections(['sda'])).start();
    await site.client.create('plain', '0 32768 linear /dev/mapper/lun0 0');
    await site.client.create(
      'secret',
      `0 32768 crypt aes-xts-plain64 ${DISK.toString('hex', 0, 32)} 0 /dev/mapper/lun0 0`,
    );
    const { pid } = site.daemon;
    const before = pipesOf(pid);
    const path = new URL(site.uri('plain')).searchParams.get('socket');
    const deaf = await deafClient(t, { path }, 'plain', MiB);
    await eventually(() => pipesOf(pid) > before);
    deaf.destroy();
    await eventually(() => pipesOf(pid) === before);
    t.true((await readBytes(await site.open('plain'), MiB, MiB)).equals(DISK.subarray(MiB, 2 * MiB)));
    const secret = await site.open('secret');
    const large = await readBytes(secret, 0, MiB);
    t.true(large.subarray(0, 4096).equals(await readBytes(secret, 0, 4096)));
  },
);
