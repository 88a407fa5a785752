import test from 'ava';
import { STATUSES } from '../../../dist/core/protocols/nvme/verdicts.js';
import { DoubtfulWrite, isDiskRefusal, TryAgain, StackError, Standby } from '../../../dist/core/runtime/errors.js';
import { endpointFor, withoutSecrets } from '../../../dist/core/transports/index.js';
import { SimulatedNvmeGateway } from '../../simulation/nvme-gateway.js';
import { createWorld } from '../../simulation/world.js';
import {
  DEALLOCATE,
  FLUSH,
  memoryDisk,
  NQN,
  READ,
  ScriptedNvmePort,
  WRITE,
  WRITE_ZEROES,
  wwidOf,
} from '../../support/scripted-nvme.js';
import { openNbd as open, readBytes, Site } from '../../support/site.js';
import { MiB } from '../../support/system.js';
import { FULL, seedsByTier } from '../../support/tiers.js';

const TIMEOUT_MS = 5000;
const block = (byte) => Buffer.alloc(4096, byte);

/** A port in virtual time. `body` gets a function that connects to it, and what the connections were told. */
function simulated(title, body, { seed = 1, parameters } = {}) {
  const run = (t) => {
    const world = createWorld(seed);
    const port = new SimulatedNvmeGateway(world, memoryDisk(4 * MiB), 'port', parameters);
    const told = [];
    const options = { clock: world.clock, timeoutMs: () => TIMEOUT_MS, onLost: () => told.push('lost') };
    const connect = () => port.connect({ ...options, onNotice: (notice) => told.push(notice) });
    return world.clock.run(body(t, { ...world, port, connect, told }));
  };
  return title ? test(title, run) : run;
}

/** Resolves with how long it was in doubt. */
async function doubtOf(clock, { settled }) {
  const began = clock.now();
  await settled;
  return clock.now() - began;
}

for (const [habits, query] of [
  [{}, ''],
  [{ blockSize: 4096, alignment: 128, padding: 4, skipsResponses: true }, '?header_digest=crc32c&data_digest=crc32c'],
  [{ inCapsuleBytes: 0, transferShift: 1, maxData: 4096, burstBytes: 4096, entries: 2 }, '?data_digest=crc32c'],
]) {
  test(`data moves rightly within a controller's limits: ${JSON.stringify(habits)}`, async (t) => {
    const { random } = createWorld(1);
    const port = await Object.assign(new ScriptedNvmePort(memoryDisk(4 * MiB)), habits).listen(t);
    const disk = await open(t, port.uri + query);
    const model = Buffer.alloc(4 * MiB);
    const lanes = [0, 1, 2, 3].map(async (lane) => {
      for (let round = 0; round < 20; round++) {
        const length = 512 * (1 + random.below(random.pick([4, 40, 600])));
        const offset = lane * MiB + 512 * random.below((MiB - length) / 512);
        const data = round % 5 === 4 ? Buffer.alloc(length) : random.bytes(length);
        await (round % 5 === 4 ? disk.writeZeroes(offset, length, true) : disk.write(offset, data));
        data.copy(model, offset);
      }
    });
    await Promise.all(lanes);
    await disk.discard(MiB, MiB).then(() => disk.flush());
    t.true(model.fill(0, MiB, 2 * MiB).equals(port.disk.bytes));
    t.true(model.equals(await readBytes(disk, 0, 4 * MiB)));
  });
}

simulated('a namespace is named as Linux names it', async (t, { port, connect }) => {
  const identity = { vendor: 'NVME', product: 'Scripted array', revision: '1.0', serial: 'S1', nodeName: NQN };
  t.deepEqual((await connect()).identity, { ...identity, wwid: wwidOf(port.disk) });
  port.descriptors = Buffer.alloc(0);
  for (const [fields, wwid] of [
    [{ 104: Buffer.alloc(16, 0xab), 120: Buffer.alloc(8, 0xcd) }, `eui.${'ab'.repeat(16)}`],
    [{ 120: Buffer.alloc(8, 0xcd) }, `eui.${'cd'.repeat(8)}`],
    [{}, 'nvme.1b36-5331-5363726970746564206172726179-00000001'],
  ]) {
    port.namespaceFields = fields;
    t.is((await connect()).identity.wwid, wwid);
  }
  t.is(new Set(port.hosts).size, 1);
  t.regex(port.hosts[0], /^nqn\.2026-01\.invalid\.dmstack:\S+ (?!0{32})/);
});

simulated('what we lack is refused by name', async (t, { port, connect }) => {
  const onConnect = (answer) => ({ script: ({ opcode, nsid }) => opcode === 0x7f && nsid === 1 && answer });
  for (const [change, message] of [
    [onConnect({ result: 0x2_0001 }), /authentication \(DH-HMAC-CHAP\) is not implemented/],
    [onConnect(0x184), /does not admit nqn\.\S+ .*hostnqn=/],
    [onConnect(0x182), /no such subsystem/],
    [{ namespaceFields: { 132: [2, 8] } }, /carry metadata/],
    [{ blockSize: 8192 }, /8192 bytes; 512 to 4096/],
    [{ descriptors: Buffer.from([4, 1, 0, 0, 2]) }, /zoned and key-value/],
    [{ namespaceFields: { 0: [6, 0] } }, /namespace is missing/],
  ]) {
    const before = Object.fromEntries(Object.keys(change).map((key) => [key, port[key]]));
    Object.assign(port, change);
    await t.throwsAsync(connect(), { message });
    Object.assign(port, before);
  }
});

test('a URI is checked, and no secret in it is shown', (t) => {
  for (const [uri, message] of [
    [`nvme+tcp://host/${NQN}/1?dhchap_secret=DHHC-1:00:hush:`, /^(?!.*hush).*authentication .* is not implemented/],
    [`nvme+tcp://me:hush@host/${NQN}/1`, /^(?!.*hush).*authentication/],
    [`nvme+tcp://host/${NQN}/1?tls=1`, /TLS is not implemented/],
    [`nvme+tls://host/${NQN}/1`, /TLS is not implemented/],
    [`nvme+rdma://host/${NQN}/1`, /"nvme\+rdma" URIs are not supported/],
    [`nvme+tcp://host/${NQN}/0`, /NSID counts from 1/],
    [`nvme+tcp://host/${NQN}`, /NQN\/NSID/],
    ['nvme+tcp://host', /names no disk/],
    [`nvme+tcp://host/${NQN}/1?hostid=7`, /not a UUID/],
    [`nvme+tcp://host/${NQN}/1?queues=7`, /"queues" is not supported; use hostnqn/],
  ])
    t.throws(() => endpointFor(uri, '/'), { message }, uri);
  t.is(withoutSecrets('nvme+tcp://host/n/1?tls_key=hush&hostid=1'), 'nvme+tcp://host/n/1?hostid=1');
});

simulated('each status has the effect of its verdict', async (t, { port, connect, told }) => {
  const effects = {
    busy: (error) => error instanceof TryAgain && error.failoverMs === TIMEOUT_MS,
    'not ready': (error) => error instanceof TryAgain && error.failoverMs === 60_000,
    inaccessible: (error) => error instanceof Standby && told.includes('access'),
    changing: (error) => error instanceof TryAgain && error.failoverMs === TIMEOUT_MS && told.includes('access'),
    lost: (error) => error.code === 'EIO' && told.includes('access'),
    path: (error) => error.code === 'EIO' && told.length === 0,
    gone: (error) => error.code === 'ENOTCONN' && told.includes('lost'),
    'cache lost': (error) => error.code === 'ENOTCONN' && told.includes('lost'),
  };
  const unknown = [0x7c0, ['path']];
  const busyForGood = [0x4021, ['path']];
  for (const [status, [verdict]] of [...Object.entries(STATUSES).slice(1), unknown, busyForGood]) {
    const disk = await connect();
    port.script = ({ opcode, isAdmin }) => !isAdmin && opcode === READ && Number(status);
    told.length = 0;
    const error = await t.throwsAsync(readBytes(disk, 0, 512));
    t.true(verdict.disk ? error.code === verdict.disk && isDiskRefusal(error) : effects[verdict](error), `${status}`);
    await disk.close();
  }
});

simulated(
  'optional commands give way, and writes bypass the cache of a controller without Flush',
  async (t, { port, connect }) => {
    const disk = await connect();
    const seen = [];
    port.script = ({ opcode, isAdmin, words }) => {
      if (!isAdmin) seen.push(opcode === WRITE && words[2] & (1 << 30) ? 'FUA' : opcode);
      return !isAdmin && [FLUSH, WRITE_ZEROES, DEALLOCATE].includes(opcode) && 1;
    };
    await disk.write(0, block(1));
    await disk.writeZeroes(0, 4096, true);
    await disk.discard(0, 4096);
    await t.throwsAsync(disk.flush(), { instanceOf: TryAgain });
    await disk.write(4096, block(2)).then(() => disk.flush());
    t.deepEqual(seen, [WRITE, WRITE_ZEROES, WRITE, DEALLOCATE, FLUSH, 'FUA']);
    t.is(port.disk.bytes[0], 0);
    port.namespaceFields = { 33: [1, 2] };
    await (await connect()).discard(0, 4096);
    t.is(seen.length, 6, 'a discarded block must not read as ones');
  },
);

simulated(
  'an idle controller is kept alive, tells its news, and is given up when it falls silent',
  async (t, world) => {
    const { port, connect, told, clock } = world;
    const disk = await connect();
    const beats = [clock.now()];
    port.script = ({ opcode }) => void (opcode === 0x18 && beats.push(clock.now()));
    for (const kind of ['ana', 'namespace', 'health']) port.raise(kind);
    await clock.sleep(60_000);
    t.deepEqual(told, ['access', 'identity', 'warning']);
    t.true(beats.length > 20 && beats.every((at, i) => i === 0 || at - beats[i - 1] < TIMEOUT_MS / 2));
    port.disk.size *= 2;
    await disk.refresh();
    t.is(disk.size, 8 * MiB);
    port.script = () => 'hang';
    await clock.sleep(1.5 * TIMEOUT_MS);
    t.is(told.at(-1), 'lost');
  },
);

simulated(
  'a write is in doubt for as long as a living controller has not answered it',
  async (t, { port, connect, clock }) => {
    const disk = await connect();
    const data = block(1);
    port.script = async ({ opcode, isAdmin }) => void (!isAdmin && opcode === WRITE && (await clock.sleep(600_000)));
    const error = await t.throwsAsync(disk.write(0, data), { instanceOf: DoubtfulWrite });
    data.fill(2);
    t.true((await doubtOf(clock, error)) > 590_000);
    t.deepEqual([port.disk.bytes[0], await clock.sleep(10), port.queues.size], [1, undefined, 0]);
  },
);

simulated(
  'without an answer, the doubt lasts for the times that the controller states',
  async (t, { port, connect, clock }) => {
    for (const [fields, expectedMs] of [
      [{}, 3 * TIMEOUT_MS],
      [{ 386: [2, 700] }, 2 * TIMEOUT_MS + 700],
      [{ 386: [2, 700], 96: [1, 0x40], 320: [2, 30] }, 3 * 6000 + 700],
    ]) {
      port.controllerFields = fields;
      const disk = await connect();
      port.script = ({ opcode, isAdmin }) => {
        if (isAdmin || opcode !== WRITE) return false;
        port.closeAll();
        return 'hang';
      };
      const error = await t.throwsAsync(disk.write(0, block(1)), { instanceOf: DoubtfulWrite });
      t.is(Math.round(await doubtOf(clock, error)), expectedMs);
    }
  },
);

simulated("a frozen target's time does not count", async (t, { port, connect, clock }) => {
  const disk = await connect();
  port.freeze();
  clock.after(900_000, () => port.revive());
  const error = await t.throwsAsync(disk.write(0, block(1)), { instanceOf: DoubtfulWrite });
  t.true((await doubtOf(clock, error)) > 900_000);
  t.is(port.disk.bytes[0], 1);
});

simulated(
  'a write is not in doubt before its data has left, and is once a part has',
  async (t, { port, connect, clock }) => {
    port.asksForData = () => false;
    await t.throwsAsync((await connect()).write(0, Buffer.alloc(131_072)), { code: 'ENOTCONN' });
    port.asksForData = (received) => received === 0;
    const error = await t.throwsAsync((await connect()).write(0, Buffer.alloc(131_072)), { instanceOf: DoubtfulWrite });
    t.is(Math.round(await doubtOf(clock, error)), 3 * TIMEOUT_MS);
  },
);

for (const [tier, some] of seedsByTier({ quick: 60, full: 600 }))
  test(`${tier}damaged answers give an error or the right data, and never a hang or a crash`, async (t) => {
    const outcomes = new Set();
    for (const seed of some) {
      const hasDigests = seed % 2 === 0;
      const parameters = hasDigests ? { header_digest: 'crc32c', data_digest: 'crc32c' } : {};
      const body = async (_, { port, connect, random }) => {
        let left = random.below(30);
        port.garble = (bytes) => {
          if (left-- !== 0) return bytes;
          if (random.chance(0.15))
            return random.pick([bytes.subarray(0, random.below(bytes.length)), Buffer.concat([bytes, bytes])]);
          const reach = random.pick([8, 24, 24, 160, bytes.length]);
          for (let flips = 1 + random.below(3); flips > 0; flips--)
            bytes[random.below(Math.min(reach, bytes.length))] = random.below(256);
          return bytes;
        };
        port.onBreach = () => port.closeAll(); // We keep to the limits that we were told, not to those that it meant.
        const data = random.bytes(16_384);
        const disk = await connect();
        await disk.write(0, data).then(() => disk.ping());
        const isRight = data.equals(await readBytes(disk, 0, data.length));
        t.true(isRight || !hasDigests, `SEED=${seed}`);
      };
      const failure = await simulated(undefined, body, { seed, parameters })(t).catch((error) => error);
      t.true(failure === undefined || failure instanceof StackError, `SEED=${seed}: ${failure?.stack}`);
      outcomes.add(failure?.message.replace(/\d+/g, ''));
    }
    if (tier === FULL) t.true(outcomes.size > 8 && outcomes.has(undefined));
  });

test('discover lists the namespaces that a log leads to, and names what it cannot use', async (t) => {
  const port = await new ScriptedNvmePort(memoryDisk(MiB)).listen(t);
  const here = { host: '0.0.0.0', port: new URL(port.address).port, name: NQN };
  port.records = [
    here,
    { ...here, transport: 1 },
    { ...here, name: 'nqn.a', requirement: 1 },
    { ...here, name: 'nqn.b', kind: 1 },
  ];
  const { status, stdout, stderr } = await new Site(t).run(['discover', `${port.address}?hostnqn=nqn.me`]);
  t.is(
    stdout,
    `; NVME Scripted array, 1.0M, WWID ${wwidOf(port.disk)}\n[path.sda]\nuri = ${port.uri}?hostnqn=nqn.me\n\n`,
  );
  t.regex(stderr, /nqn\.a: NVMe TLS is not implemented.*\n.*nqn\.b: it is another discovery controller/);
  t.deepEqual([status, new Set(port.hosts.map((host) => host.split(' ')[0]))], [1, new Set(['nqn.me'])]);
  port.records = Array(4097).fill(here);
  t.regex((await new Site(t).run(['discover', port.address])).stderr, /over 4096 entries/);
});

test('discover asks for no keep-alive, and takes a static controller', async (t) => {
  const port = await new ScriptedNvmePort(memoryDisk(MiB)).listen(t);
  port.records = [{ host: '0.0.0.0', port: new URL(port.address).port, name: NQN }];
  port.script = ({ opcode, nsid, words, data }) => {
    if (opcode !== 0x7f || nsid !== 1) return undefined;
    if (data.includes('discovery')) return words[2] !== 0 && 0x182;
    return data.readUInt16LE(16) === 0xffff && { status: 0x182, result: 0x1_0010 };
  };
  t.true((await new Site(t).output('discover', port.address)).includes(port.uri));
});

simulated('Write Zeroes deallocates only where that is offered, and is kept where it is refused', async (t, world) => {
  const { port, connect } = world;
  for (const [features, isRefused, expected] of [
    [0, true, [false, false]],
    [9, false, [true, true]],
    [9, true, [true, false, false]],
  ]) {
    const seen = [];
    port.namespaceFields = { 33: [1, features] };
    port.script = ({ opcode, isAdmin, words }) => {
      if (isAdmin || opcode === 0x7f) return undefined;
      seen.push(opcode === WRITE_ZEROES ? (words[2] & (1 << 25)) !== 0 : opcode);
      return isRefused && seen.at(-1) === true && 2;
    };
    const disk = await connect();
    for (const offset of [0, 4096]) await disk.writeZeroes(offset, 4096, true);
    t.deepEqual(seen, expected);
  }
});

simulated('an ANA log that lists the namespaces is read to its end, and again if it changes', async (t, world) => {
  const { port, connect } = world;
  for (const namespaces of [10, 5000]) {
    const last = 48 + 4 * namespaces;
    const log = Buffer.alloc(last + 32);
    log.writeUInt16LE(2, 8);
    log.writeUInt32LE(namespaces, 20);
    log.writeUInt32LE(7, last);
    log[last + 16] = 2;
    port.transferShift = 1;
    port.controllerFields = { 540: [4, namespaces] };
    port.script = ({ opcode, isAdmin, words: [page, , offset], length }) => {
      if (!isAdmin || opcode !== 2 || (page & 0xff) !== 0x0c) return undefined;
      t.true(length <= 8192 && offset + length <= log.length);
      const data = Buffer.from(log.subarray(offset, offset + length));
      if (offset + length === log.length && offset > 0) log[0] = log[last + 16] = 1;
      return { data };
    };
    t.is((await (await connect()).portAccess.query()).state, namespaces > 10 ? 'optimized' : 'non-optimized');
  }
});

simulated('a controller that is lost fails every command, and does not connect again', async (t, world) => {
  const { port, connect, told, clock } = world;
  const disk = await connect();
  port.closeAll();
  await clock.sleep(60_000);
  for (const command of [() => readBytes(disk, 0, 512), () => disk.write(0, block(1)), () => disk.ping()])
    await t.throwsAsync(command, { code: 'ENOTCONN' });
  t.deepEqual([told, port.queues.size, port.disk.bytes[0]], [['lost'], 0, 0]);
});
