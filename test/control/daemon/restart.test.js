// "dmstack restart", with real processes and clients that are caught at every step.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import net from 'node:net';
import { startWork } from '../../../dist/control/cli/tools/vdo/long-work.js';
import { Daemon } from '../../../dist/control/library.js';
import { DeviceMapper } from '../../../dist/control/ioctl/client/client.js';
import { decodeFrame, encodeFrame } from '../../../dist/control/ioctl/codec/frame.js';
import { subscribeToUevents } from '../../../dist/control/ioctl/uevents.js';
import { DatagramSocket } from '../../../dist/control/system/host/datagram.js';
import {
  Command,
  counted,
  Option,
  OPTION_MAGIC,
  OptionReply,
  u16,
  u32,
  u64,
} from '../../../dist/core/protocols/nbd/codec/protocol.js';
import { attempt } from '../../../dist/core/runtime/async.js';
import { FileDevice } from '../../../dist/core/transports/index.js';
import { makeCertificates } from '../../support/certificates.js';
import { Ledger, startLoad } from '../../support/handover.js';
import { Installation } from '../../support/installation.js';
import { A, B, Life, volumeOn } from '../../support/life.js';
import { piecesIn } from '../../support/memory-scan.js';
import { freePort } from '../../support/ports.js';
import { defaults, openNbd, pathSections, readBytes } from '../../support/site.js';
import { eventually, MiB, start, startUntilReady, succeed } from '../../support/system.js';
import { fullTest, testWith } from '../../support/test-with.js';

const { READ, WRITE, DISCONNECT, WRITE_ZEROES } = Command;
const { GO, STRUCTURED_REPLY } = Option;
const { ACK } = OptionReply;

const option = (type, ...data) => Buffer.concat([OPTION_MAGIC, u32(type), u32(Buffer.concat(data).length), ...data]);
const go = (name) => option(GO, counted(name), u16(0));
const request = (command, cookie, offset, length) =>
  Buffer.concat([u32(0x25609513), u16(0), u16(command), u64(cookie), u64(offset), u32(length)]);

const WRITE_THEN_FLUSH = `
  import { openNbd } from '${new URL('../../support/site.js', import.meta.url)}';
  const device = await openNbd({ teardown() {} }, process.argv[1]);
  await device.write(0, Buffer.alloc(4096, 1));
  process.on('SIGUSR2', async () => console.log(await device.flush().then(() => 'flushed', ({ code }) => code)));
  setInterval(() => {}, 1000);
  console.log('written');`;

/** An NBD client that sends exactly the bytes that it is told to, and reads only when it is told to. */
class RawClient {
  unread = Buffer.alloc(0);

  constructor(t, address) {
    this.socket = net.connect(address).on('error', () => {});
    this.chunks = this.socket[Symbol.asyncIterator]();
    t.teardown(() => this.socket.destroy());
  }

  send(...parts) {
    return new Promise((resolve) => this.socket.write(Buffer.concat(parts), resolve));
  }

  async take(length) {
    while (this.unread.length < length) {
      const { value, done } = await this.chunks.next();
      if (done) throw new Error('the daemon has hung up');
      this.unread = Buffer.concat([this.unread, value]);
    }
    const bytes = this.unread.subarray(0, length);
    this.unread = this.unread.subarray(length);
    return bytes;
  }

  async untilAck() {
    for (let type; type !== ACK;) {
      const header = await this.take(20);
      const body = await this.take(header.readUInt32BE(16));
      type = header.readUInt32BE(12);
      if (type >= 2 ** 31) throw new Error(`refused: ${body}`);
    }
  }

  async open(name) {
    await this.take(18);
    await this.send(u32(3), go(name));
    await this.untilAck();
    return this;
  }

  /** Of a simple reply. */
  async errorAndCookie() {
    const reply = await this.take(16);
    return [reply.readUInt32BE(4), reply.readUInt32BE(12)];
  }
}

/** It takes one request at a time. */
function byDatagram(t, site) {
  let deliver;
  const socket = new DatagramSocket((bytes) => deliver(decodeFrame(bytes.subarray(0, 20), bytes.subarray(20))));
  socket.bind(site.file('caller'));
  t.teardown(() => socket.close());
  const exchange = (frame) =>
    new Promise((resolve) => {
      deliver = resolve;
      socket.send(encodeFrame(frame), site.file('control.dgram'));
    });
  return new DeviceMapper({ exchange });
}

function siteWithVolume(t, more = '') {
  const site = new Installation(t);
  site.image('disk.img', 256 * MiB);
  return site.configure(volumeOn('disk.img') + more);
}

const openFilesOf = ({ daemon: { pid } }) =>
  readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return []; // It was closed meanwhile.
    }
  });

test.serial(
  'the installed code takes over the process, and a client with requests in flight notices nothing',
  async (t) => {
    const site = await siteWithVolume(t).start();
    const ledger = new Ledger();
    const load = await startLoad(ledger, site);
    site.install(`if (process.env.DMSTACK_CARRIED) console.error('the new code runs as', process.pid)`);
    t.regex(await site.output('restart'), /^restarted from \S+ to \S+, in \d+ ms\n$/);
    const { flushes } = ledger;
    await eventually(() => ledger.flushes > flushes + 20);
    t.deepEqual(await load.stop(), []);
    await ledger.verify(await site.open('data'));
    const { status, stdout, stderr } = await site.daemon.kill('SIGTERM');
    t.deepEqual([status, stdout], [0, 'ready\n']);
    t.true(stderr.includes(`the new code runs as ${site.daemon.pid}`));
    t.deepEqual(
      readdirSync(site.dir).filter((name) => /\.(sock|dgram)$/.test(name)),
      [],
    );
  },
);

for (const transport of ['a Unix socket', 'TCP'])
  fullTest.serial(`clients on ${transport} go on from any byte of a handshake, a request or a reply`, async (t) => {
    const port = await freePort();
    const site = await siteWithVolume(t, `[nbd]\nlisten = 127.0.0.1:${port}\n`).start();
    const connect = () => new RawClient(t, transport === 'TCP' ? { host: '127.0.0.1', port } : site.file('nbd.sock'));
    await site.put('data', 0, A);
    const opening = Buffer.concat([u32(3), option(STRUCTURED_REPLY), go('data')]);
    const negotiating = [0, 2, 4, 12, 20, 30, 36, opening.length - 1].map((cut) => ({ cut, client: connect() }));
    for (const { client, cut } of negotiating) await client.take(18).then(() => client.send(opening.subarray(0, cut)));
    const writing = [];
    for (const [i, cut] of [0, 10, 28, 29, MiB / 2].entries()) {
      const bytes = Buffer.concat([request(WRITE, i, (1 + i) * MiB, MiB), B]);
      const client = await connect().open('data');
      await client.send(bytes.subarray(0, cut));
      writing.push({ client, rest: bytes.subarray(cut) });
    }
    const deaf = await connect().open('data');
    const cookies = Array.from({ length: 40 }, (_, i) => i);
    await deaf.send(...cookies.map((cookie) => request(READ, cookie, 0, MiB)));
    await eventually(() => deaf.socket.readableLength > 0);

    let late;
    await succeed(site.restartAround(() => once((late = connect()).socket, 'connect')));
    await site.output('restart');

    for (const { client, cut } of negotiating) {
      await client.send(opening.subarray(cut), request(READ, 7, 0, 512));
      await client.untilAck().then(() => client.untilAck());
      const chunk = await client.take(28 + 512);
      t.deepEqual([chunk.readUInt32BE(), chunk.subarray(28)], [0x668e33ef, A.subarray(0, 512)], `cut at ${cut}`);
    }
    for (const [i, { client, rest }] of writing.entries()) {
      await client.send(rest);
      t.deepEqual(await client.errorAndCookie(), [0, i]);
      t.true(await site.holds('data', (1 + i) * MiB, B));
    }
    const answered = [];
    while (answered.length < cookies.length) {
      const [error, cookie] = await deaf.errorAndCookie();
      t.true(error === 0 && A.equals(await deaf.take(MiB)));
      answered.push(cookie);
    }
    await deaf.send(request(READ, 99, 0, 0));
    t.deepEqual([answered.sort((one, other) => one - other), await deaf.errorAndCookie()], [cookies, [0, 99]]);
    await late.open('data');
  });

fullTest.serial('requests that go in pieces, or wait for a limit, go on where they were', async (t) => {
  const site = await siteWithVolume(t, '[daemon]\nmemory = 32M\n[export.slow]\niops = 1\n').start();
  await site.create({ slow: '0 8 zero' });
  const content = randomBytes(24 * MiB);
  await site.put('data', 0, content);
  const connect = (name) => new RawClient(t, site.file('nbd.sock')).open(name);
  const [writer, reader, limited, ...deaf] = await Promise.all(['data', 'data', 'slow', 'data', 'data'].map(connect));
  // They leave the others a small share.
  for (const client of deaf) await client.send(request(READ, 0, 0, content.length)).then(() => client.errorAndCookie());
  await writer.send(request(WRITE, 1, 32 * MiB, content.length), content.subarray(0, 12 * MiB + 5));
  await reader.send(request(READ, 2, 0, content.length));
  t.deepEqual(await reader.errorAndCookie(), [0, 2]);
  await eventually(() => site.holds('data', 32 * MiB, content.subarray(0, MiB)));
  const cookies = Array.from({ length: 60 }, (_, i) => i);
  await limited.send(...cookies.map((cookie) => request(WRITE_ZEROES, cookie, 0, 512)));
  site.configure(volumeOn('disk.img'));
  await site.output('restart');
  await writer.send(content.subarray(12 * MiB + 5));
  t.deepEqual(await writer.errorAndCookie(), [0, 1]);
  for (let at = 0; at < content.length; at += MiB)
    t.true(content.subarray(at, at + MiB).equals(await reader.take(MiB)));
  t.true(await site.holds('data', 32 * MiB, content));
  const replies = new Set();
  while (replies.size < cookies.length) replies.add(String(await limited.errorAndCookie()));
  t.deepEqual(replies, new Set(cookies.map((cookie) => `0,${cookie}`)));
});

fullTest.serial("a disk keeps its one writer, and a snapshot's reader has its device made again", async (t) => {
  const port = await freePort();
  const site = await siteWithVolume(t, `[nbd]\nlisten = 127.0.0.1:${port}\n`).start();
  await site.client.disks.create('data/vm', 4 * MiB);
  const writer = await site.open('data/vm');
  await writer.write(0, A);
  await site.client.disks.snapshot('data/vm@first');
  const rival = await openNbd(t, `nbd://127.0.0.1:${port}/data/vm`);
  const reader = await site.open('data/vm@first');
  let refused;
  await succeed(site.restartAround(() => void (refused = t.throwsAsync(rival.write(0, B), { code: 'EPERM' }))));
  await refused;
  await writer.write(0, B);
  t.true(A.equals(await readBytes(reader, 0, MiB)));
});

fullTest.serial('held requests, waits, subscribers and half-made devices cross, and numbers stay', async (t) => {
  const site = siteWithVolume(t);
  const { client } = await site.configure('').start();
  await site.create({ gone: '0 8 zero', old: `0 4096 linear ${site.image('a.img', 2 * MiB)} 0` });
  await site.configure(volumeOn('disk.img')).client.multipathd('reconfigure');
  await client.remove('gone');
  const [writer, leaver] = [1, 2].map(() => new RawClient(t, site.file('nbd.sock')));
  for (const raw of [writer, leaver]) await raw.open('old');
  await client.rename('old', 'held');
  await client.suspend('held');
  await writer.send(request(WRITE, 1, 0, MiB), A);
  await leaver.send(request(WRITE, 2, MiB, MiB), B, request(DISCONNECT, 0, 0, 0));
  await site.output('dmsetup', 'create', 'half', '--notable');
  await client.load('half', '0 8 linear /dev/mapper/data 0');
  const events = [];
  t.teardown(await subscribeToUevents(site.file('events.dgram'), ({ DM_NAME }) => events.push(DM_NAME)));
  const before = await client.list();
  const { eventNumber } = await client.info('held');
  const waits = [client, byDatagram(t, site)].map((dm) => dm.wait('held', eventNumber));

  await site.output('restart');
  t.deepEqual(await client.list(), before);
  t.true((await client.info('held')).suspended);
  await client.resume('half');
  await client.resume('held');
  t.deepEqual(
    [await writer.errorAndCookie(), await leaver.errorAndCookie()],
    [
      [0, 1],
      [0, 2],
    ],
  );
  t.true(await site.holds('held', 0, Buffer.concat([A, B])));
  await client.rename('held', 'new');
  for (const waited of waits) t.is((await waited).name, 'new');
  await eventually(() => events.includes('new'));
  t.deepEqual(events, ['half', 'held', 'new']);
});

testWith(['nbdkit'], 'requests that a map queues wait on, and unflushed writes are not lost', async (t) => {
  const site = new Installation(t);
  const image = site.image('disk.img', 256 * MiB);
  const gateway = await site.serve('sda', image);
  await site
    .configure(pathSections(['sda']) + volumeOn('lun0'), defaults('no_path_retry queue', 'polling_interval 1'))
    .start();
  await site.client.disks.create('data/vm', 4 * MiB);
  const compaction = await startWork(site.client, 'data', 'compact');
  const device = await site.open('data');
  await device.write(0, A);
  await gateway.kill();
  const flushed = device.flush();
  const { status, stderr } = await site.run(['restart']);
  t.is(status, 1);
  t.regex(stderr, /^not back yet: data, data:vm, lun0;/);
  const compacted = eventually(async () => !(await compaction()).running, 60_000);
  t.is((await site.run(['restart'])).stderr, stderr);
  await site.serve('sda', image);
  await Promise.all([flushed, compacted]);
  t.falsy((await compaction()).error);
  t.deepEqual(await readBytes(device, 0, MiB), A);
});

testWith(['nbdkit'], 'an array that lacks a member does not wait for it again', async (t) => {
  const site = await new Installation(t).start();
  const legs = ['a', 'b'];
  const gateways = await Promise.all(legs.map((leg) => site.serve(leg, site.image(`${leg}.img`, 8 * MiB))));
  const members = legs.map((leg) => `${site.image(leg, 4 * MiB)} nbd+unix:///?socket=${site.file(`${leg}.sock`)}`);
  await site.create({ array: `0 16384 raid raid1 2 0 nosync 2 ${members.join(' ')}` });
  const device = await site.open('array');
  await gateways[1].kill();
  await device.write(0, A);
  await device.flush();
  t.regex(await site.output('restart'), /^restarted/);
  t.true(A.equals(await readBytes(device, 0, MiB)));
});

testWith(['nbdkit'], 'a restart goes through while a path hangs', async (t) => {
  const site = new Installation(t);
  const image = site.image('disk.img', 256 * MiB);
  await site.serve('sda', image);
  const hanging = await site.serve('sdb', image);
  await site.configure(pathSections(['sda', 'sdb']) + volumeOn('lun0'), defaults('no_path_retry queue')).start();
  const device = await site.open('data');
  await device.write(0, A);
  hanging.child.kill('SIGSTOP');
  await site.output('restart');
  await device.flush();
  t.true(A.equals(await readBytes(device, 0, MiB)));
});

testWith(['nbdkit'], "what multipathd's commands have set stays, and so do the counters", async (t) => {
  const site = new Installation(t);
  const names = ['sda', 'sdb', 'sdc', 'sdd', 'sde'];
  const image = site.image('disk.img', 16 * MiB);
  for (const name of names) await site.serve(name, image);
  await site.configure(pathSections(names), defaults('no_path_retry queue', 'failback manual')).start();
  const { client } = site;
  await site.put('lun0', 0, A);
  for (const command of ['del path sde', 'fail path sda', 'setmarginal path sdb', 'disablequeueing map lun0'])
    await client.multipathd(command);
  const look = async () => [
    await client.multipathd('show paths format "%d %t %T %M %0"'),
    await client.multipathd('show maps format "%n %Q %0"'),
    await client.multipathd('getprhold map lun0'),
  ];
  await client.multipathd('setprhold map lun0');
  const before = await look();
  await site.output('restart');
  // A path that is slow to answer joins a moment later.
  await eventually(async () => (await client.table('lun0'))[0].parameters.match(/\d:\d+/g).length === 4);
  await eventually(async () => String(await look()) === String(before)).catch(() => {}); // The next line shows why not.
  t.deepEqual(await look(), before);
  await client.multipathd('reinstate path sda');
  t.like(await site.item('sda'), { state: 'active' });
});

fullTest.serial('the disks of a suspended volume come back, and their clients go on at the resume', async (t) => {
  const site = await siteWithVolume(t).start();
  for (const name of ['busy', 'idle']) await site.client.disks.create(`data/${name}`, 4 * MiB);
  await site.create({ above: '0 2048 linear /dev/mapper/data:idle 0' });
  const device = await site.open('data/busy');
  await device.write(0, A);
  await site.client.suspend('data');
  const held = device.write(MiB, B);
  const before = await site.names();
  for (let round = 0; round < 2; round++) await site.output('restart');
  t.deepEqual(await site.names(), before);
  await site.client.resume('data');
  await held.then(() => device.flush());
  t.true(await site.holds('data/busy', 0, Buffer.concat([A, B])));
  await site.untilWell();
});

fullTest.serial('a deferred removal happens as the client that has crossed leaves', async (t) => {
  const site = await new Installation(t).start();
  await site.create({ doomed: '0 8 zero' });
  const device = await site.open('doomed');
  await site.client.remove('doomed', { deferred: true });
  await site.output('restart');
  await readBytes(device, 0, 512);
  await device.close();
  // One that might reconnect is waited for twice as long.
  await t.notThrowsAsync(eventually(async () => (await site.names()).length === 0, 10_000));
});

fullTest.serial('keys cross in memory, and are nowhere else', async (t) => {
  const site = await new Installation(t).start();
  const keys = [64, 32, 64].map((bytes) => randomBytes(bytes));
  const [cipher, tags, next] = keys.map((key) => key.toString('hex'));
  const crypt = (key) => `0 2048 crypt aes-xts-plain64 ${key} 0 /dev/mapper/tagged 0`;
  await site.create({
    tagged: `0 2048 integrity ${site.image('a.img', 8 * MiB)} 0 - J 1 internal_hash:hmac(sha256):${tags}`,
    secret: crypt(cipher),
  });
  await site.client.load('secret', crypt(next));
  const device = await site.open('secret');
  await device.write(0, A);
  const { pid } = site.daemon;
  for (let round = 0; round < 2; round++) await site.output('restart');
  t.deepEqual(await readBytes(device, 0, MiB), A);
  await device.flush().then(() => device.close());
  t.true((await site.client.table('secret', { inactive: true }))[0].parameters.includes(next));

  const files = readdirSync(site.dir, { recursive: true })
    .map((name) => site.file(name))
    .filter((file) => statSync(file).isFile());
  const texts = [...files, `/proc/${pid}/environ`, `/proc/${pid}/cmdline`].map((file) => readFileSync(file, 'latin1'));
  t.false([...texts, site.daemon.stderr].some((text) => [cipher, tags, next].some((key) => text.includes(key))));
  t.regex(readFileSync(site.file('tables/1.json'), 'utf8'), /"lines":\[\].*keys are never saved/);
  t.deepEqual(
    openFilesOf(site).filter((file) => /memfd|a\.img/.test(file)),
    [site.file('a.img')],
  );
  for (const name of ['secret', 'tagged']) await site.client.remove(name);
  t.is(piecesIn(pid, keys), 0);
});

fullTest.serial('between the old code and the new, the folder, the images and the leases are held', async (t) => {
  const site = await siteWithVolume(t).start();
  await succeed(
    site.restartAround(async () => {
      t.regex((await site.run(['daemon'])).stderr, /already in use by a running daemon/);
      for (const readOnly of [false, true])
        await t.throwsAsync(FileDevice.open(site.file('disk.img'), { readOnly }), { code: 'EBUSY' });
      const raw = await FileDevice.open(site.file('disk.img'), { readOnly: true, lock: false });
      t.true((await readBytes(raw, 0, 4096).finally(() => raw.close())).includes('dmstack!'));
    }),
  );
  await site.client.remove('data');
  await site.output('vdo', 'check', site.file('disk.img'));
});

fullTest.serial('nothing changes if the new code does not start, or refuses the files', async (t) => {
  const site = await siteWithVolume(t).start();
  const device = await site.open('data');
  const refusal = async () => {
    const { status, stderr } = await site.run(['restart', '--force']);
    t.is(status, 1);
    return stderr;
  };
  site.install(`throw new Error('half installed')`);
  t.regex(await refusal(), /not restarted: the installed code does not start: [^]*half installed/);
  site.install(`console.log('{"formats":[99]}'); process.exit()`);
  t.regex(await refusal(), /cannot take over from/);
  site.install();
  site.configure('[volume.data]\ndevise = disk.img\n');
  t.regex(await refusal(), /stack\.ini:1.*has no device/);
  site.configure(volumeOn('disk.img'), defaults('polling_interval never'));
  t.regex(await refusal(), /multipath\.conf:2/);
  mkdirSync(site.file('folder'));
  site.configure(volumeOn('disk.img'), defaults(`bindings_file ${site.file('folder')}`));
  t.regex(await refusal(), /does not start: .*folder: Is a directory/);
  site.configure(volumeOn('dsik.img'), '');
  t.regex((await site.run(['restart'])).stderr, /data would not come back: stack.ini now gives it another device/);
  site.configure('', '');
  t.regex((await site.run(['restart'])).stderr, /data would not come back: stack.ini no longer lists it/);
  site.configure(volumeOn('disk.img'));
  t.regex(await site.output('restart', '--check'), /can take over/);
  await device.write(0, A);
  t.notRegex(site.daemon.stderr, /restarting/);
});

testWith(['nbdkit'], 'images, keys and paths that the new code would not find keep a restart off', async (t) => {
  const site = new Installation(t);
  await site.serve('sda', site.image('lun.img', MiB));
  writeFileSync(site.file('key'), randomBytes(64), { mode: 0o600 });
  const key = '[key.secret]\nfile = key\n';
  await site.configure(key + pathSections(['sda'])).start();
  const [moved, deleted] = ['moved.img', 'deleted.img'].map((name) => site.image(name, MiB));
  await site.create({
    moved: `0 2048 linear ${moved} 0`,
    deleted: `0 2048 linear ${deleted} 0`,
    secret: '0 2048 crypt aes-xts-plain64 :64:logon:secret 0 /dev/mapper/lun0 0',
  });
  await site.output('restart', '--check');
  const withoutKey = await site.configure(pathSections(['sda'])).run(['restart']);
  t.regex(withoutKey.stderr, /secret would not come back: .*add \[key\.secret\]/);
  await site.put('deleted', 0, A);
  renameSync(moved, site.file('elsewhere.img'));
  rmSync(deleted);
  writeFileSync(site.file('key'), randomBytes(64));
  const { status, stderr } = await site.configure(key).run(['restart']);
  t.is(status, 1);
  for (const name of ['moved.img', 'deleted.img', 'secret', 'lun0'])
    t.true(stderr.includes(`${name} would not come back`), stderr);
  t.true(await site.holds('deleted', 0, A));
});

testWith(['nbdkit'], 'a client hears of writes that were lost with the rings during a restart', async (t) => {
  const site = new Installation(t);
  const image = site.image('disk.img', 16 * MiB);
  const gateway = await site.gateway('sda', '--filter=cache', 'file', image, 'cache=writeback');
  await site.configure(pathSections(['sda']), defaults('no_path_retry queue', 'polling_interval 1')).start();
  // It must be a process that is younger than the daemon.
  const writer = start(process.execPath, ['--input-type=module', '-e', WRITE_THEN_FLUSH, site.uri('lun0')]);
  t.teardown(() => writer.kill());
  await eventually(() => writer.stdout.includes('written'));
  await gateway.kill();
  const ownerOf = (rings) => attempt(() => readFileSync(`/dev/shm/${rings}/owner`, 'utf8'));
  await site.restartAround(() => {
    for (const rings of readdirSync('/dev/shm'))
      if (ownerOf(rings) === site.dir) rmSync(`/dev/shm/${rings}`, { recursive: true });
    return site.serve('sda', image);
  });
  writer.child.kill('SIGUSR2');
  await eventually(() => /flushed|EIO/.test(writer.stdout));
  // The daemon may have flushed by itself before the cache was lost.
  t.true(writer.stdout.includes('EIO') || readFileSync(image)[0] === 1);
});

testWith(['openssl'], 'what cannot cross is named, and is given up only by force', async (t) => {
  const port = await freePort();
  const site = siteWithVolume(t, `[nbd]\nlisten = 127.0.0.1:${port}\ntls_certificates = pki\n`);
  const pki = await makeCertificates(site.file('pki'));
  await site.start();
  await site.create({
    log: `0 2048 log-writes ${site.image('a.img', MiB)} ${site.image('b.img', 4 * MiB)}`,
    above: '0 8 linear /dev/mapper/log 0',
  });
  const uri = `nbds://127.0.0.1:${port}/data?tls-certificates=${pki}`;
  const secure = await openNbd(t, uri);
  const plain = await site.open('data');
  const doomed = await site.open('above');
  const named = /log would not come back: .*\n.*above would not come back: it lies on log\n.*client 127.0.0.1 uses TLS/;
  const { status, stderr } = await site.run(['restart']);
  t.is(status, 1);
  t.regex(stderr, named);
  await secure.write(0, A);

  const forced = await site.run(['restart', '--force']);
  t.is(forced.status, 0);
  t.regex(forced.stderr, named);
  for (const device of [secure, doomed]) await t.throwsAsync(readBytes(device, 0, 512));
  for (const device of [plain, await openNbd(t, uri)]) t.deepEqual(await readBytes(device, 0, MiB), A);
});

fullTest('a command that stays at work keeps a restart off, and others are answered meanwhile', async (t) => {
  const site = await new Installation(t).start();
  await site.create({
    below: `0 2048 linear ${site.image('a.img', MiB)} 0`,
    above: '0 2048 linear /dev/mapper/below 0',
  });
  await site.client.suspend('below');
  // Its flush waits for the device below.
  const suspended = site.client.suspend('above');
  t.regex((await site.run(['restart'])).stderr, /a command is still at work/);
  await site.client.resume('below');
  t.true((await suspended).suspended);
});

fullTest.serial('a kill between the old code and the new loses no write', async (t) => {
  const site = await siteWithVolume(t).start();
  await (await site.open('data')).write(0, A);
  const { status, stderr } = await site.restartAround(() => site.daemon.kill());
  t.is(status, 1);
  t.regex(stderr, /ended during the restart/);
  await site.start();
  await site.put('data', MiB, B);
  t.true(await site.holds('data', 0, Buffer.concat([A, B])));
});

fullTest.serial('signals that come while the new code loads are handled once it serves', async (t) => {
  const site = await siteWithVolume(t).start();
  const { daemon } = site;
  const device = await site.open('data');
  await device.write(0, A);
  const send = (signals) => () => signals.forEach((signal) => daemon.child.kill(signal));
  await succeed(site.restartAround(send(['SIGHUP', 'SIGUSR1', 'SIGUSR2'])));
  await eventually(() => daemon.stderr.includes('reconfigured'));
  t.true(A.equals(await readBytes(device, 0, MiB)));
  t.notRegex(daemon.stderr, /Debugger/);
  await site.restartAround(send(['SIGTERM', 'SIGINT']));
  t.is((await daemon.done).status, 0);
  t.regex(daemon.stderr, /stopped, with every write flushed/);
});

fullTest.serial('so is one that comes as the old code ends, and no child inherits what holds them', async (t) => {
  const site = new Installation(t);
  // The last thing that the old code does is to write what it hands on.
  const prelude = `const { writeSync } = fs;
    fs.writeSync = (fd, ...rest) => {
      if (fs.readlinkSync('/proc/self/fd/' + fd).includes('memfd') && !isNew) process.kill(process.pid, 'SIGTERM');
      return writeSync(fd, ...rest);
    };
    const isNew = Boolean(process.env.DMSTACK_CARRIED);
    if (isNew) process.on('exit', () => console.error('preloaded:', process.env.LD_PRELOAD))`;
  await site.start({}, prelude);
  await site.run(['restart']);
  const { status, stderr } = await site.daemon.done;
  t.is(status, 0);
  t.regex(stderr, /restarted from [^]*stopped, with every write flushed[^]*preloaded: undefined/);
});

fullTest.serial('systemd hears of a reload, and its watchdog is fed throughout', async (t) => {
  const site = new Installation(t);
  const heard = [];
  const systemd = new DatagramSocket((bytes) => heard.push(bytes.toString())).bind(site.file('notify'));
  t.teardown(() => systemd.close());
  await site.start({ env: { ...process.env, NOTIFY_SOCKET: site.file('notify'), WATCHDOG_USEC: '600000000' } });
  await site.output('restart');
  const states = () => heard.map((text) => text.split('=', 1)[0]).filter((name) => name !== 'STATUS');
  await eventually(() => states().length >= 5);
  t.deepEqual(states(), ['READY', 'WATCHDOG', 'RELOADING', 'WATCHDOG', 'READY']);
  t.regex(heard.join('\n'), /^RELOADING=1\nMONOTONIC_USEC=\d+$/m);
});

fullTest.serial('the demo restarts with its gateways', async (t) => {
  const site = new Life(t);
  site.daemon = await startUntilReady(t, ['--dir', site.dir, 'up']);
  const device = await site.open('data');
  await device.write(0, A);
  await site.output('restart');
  await device.flush();
  t.deepEqual(await readBytes(device, 0, MiB), A);
  t.is((await site.daemon.kill('SIGTERM')).status, 0);
  t.false(existsSync(site.file('gateway-a.sock')));
});

fullTest.serial('a daemon inside another program does not replace that', async (t) => {
  const site = new Life(t);
  const daemon = await Daemon.start({ dir: site.dir, log: { warn() {}, info() {}, debug() {} } });
  t.teardown(() => daemon.stop());
  t.regex((await site.run(['restart'])).stderr, /runs inside another program/);
});
