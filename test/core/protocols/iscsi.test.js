import test from 'ava';
import { deferred } from '../../../dist/core/runtime/async.js';
import { systemClock } from '../../../dist/core/runtime/environment.js';
import { endpointFor } from '../../../dist/core/transports/endpoints.js';
import { READ, ScriptedArray, SYNCHRONIZE, TEST_UNIT_READY, WRITE } from '../../support/scripted-target.js';
import { openNbd as openDisk, readBytes } from '../../support/site.js';
import { dmstack, eventually, sleep } from '../../support/system.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const pending = (promise) => Promise.race([promise.then(() => false), sleep(100, true)]);

/** `told` collects what the layer above hears. */
async function watch(t, array, timeoutMs = 20_000) {
  const told = [];
  const ending = new AbortController();
  const options = {
    clock: systemClock,
    timeoutMs: () => timeoutMs,
    signal: ending.signal,
    onLost: (_reason, _silent, departure) => told.push(departure ? `back in ${departure.waitMs}` : 'lost'),
    onNotice: (notice) => told.push(notice),
  };
  const endpoint = endpointFor(array.uris[0], '/');
  const connect = () => endpoint.connect(options);
  const disk = await connect();
  t.teardown(() => {
    ending.abort();
    return disk.close();
  });
  return { disk, told, connect };
}

const notReady = (...qualifiers) => qualifiers.map((qualifier) => [2, 4, qualifier]);
const status = (...statuses) => statuses.map((value) => ({ status: value }));

/** What a write ends with if the answer comes once, what if it keeps coming, and what else is heard of it. */
const ROWS = [
  ['done', 'done', '', [...status(0x04, 0x10, 0x14), [1, 0x0c, 1], [1, 0x17, 1, 0x72]]],
  ['resent', 'EAGAIN', '', [...status(0x08, 0x22, 0x28, 0x40), [11, 0x47, 0], [11, 0x44, 0]]],
  ['resent', 'EAGAIN', '', [...notReady(1, 2, 4, 5, 6, 7, 8, 9, 0x0a, 0x11, 0x14, 0x1a, 0x1b, 0x1d), [6, 4, 0x0a]]],
  [
    'resent',
    'EAGAIN',
    '',
    [
      [6, 0x2a, 1],
      [6, 0x3f, 1],
      [6, 0x29, 2],
      [6, 0x29, 3],
      [6, 0x29, 7],
      [6, 0x2f, 0],
    ],
  ],
  [
    'resent',
    'EAGAIN',
    '',
    [
      [1, 0x0c, 1, 0x71],
      [0, 0, 0, 0x73],
    ],
  ],
  [
    'resent',
    'EAGAIN',
    'access',
    [
      [6, 0x2a, 6],
      [6, 0x2a, 7],
    ],
  ],
  ['resent', 'EAGAIN', 'warning', [[6, 0x38, 7]]],
  ['resent', 'ENODATA', '', [[3, 0x0c, 0]]],
  ['EAGAIN', 'EAGAIN', '', notReady(0x0b)],
  [
    'EAGAIN',
    'EAGAIN',
    'identity',
    [
      [6, 0x28, 0],
      [6, 0x2a, 9],
      [6, 0x3f, 3],
      [6, 0x3f, 5],
      [6, 0x3f, 0x0e, 0x72],
    ],
  ],
  [
    'EAGAIN',
    'ENOTCONN',
    'back in 0',
    [
      [6, 0x29, 0],
      [6, 0x29, 1],
      [6, 0x29, 4],
      [6, 0x2f, 1],
      [3, 0x0c, 0, 0x71],
      [4, 0x44, 0, 0x73],
    ],
  ],
  ['ENOTCONN', 'ENOTCONN', 'lost', [[5, 0x25, 0]]],
  [
    'EIO',
    'EIO',
    '',
    [
      ...status(0x30, 0x02, 0x7e),
      { response: 1 },
      [0, 0, 0],
      [2, 0x3a, 0],
      [5, 0x55, 0],
      [9, 0x80, 1],
      ...notReady(0, 3, 0x0c, 0x24),
    ],
  ],
  [
    'ENODATA',
    'ENODATA',
    '',
    [
      [3, 0x11, 0],
      [3, 0x13, 0],
      [3, 0x14, 1],
      [4, 0x44, 0],
      [5, 0x10, 1],
      [11, 0x10, 1],
      [8, 0, 5],
      [10, 0, 0],
      [13, 0, 0],
      [14, 0x1d, 0],
    ],
  ],
  [
    'EINVAL',
    'EINVAL',
    '',
    [
      [5, 0x21, 0],
      [5, 0x22, 0],
      [5, 0x24, 0],
      [5, 0x26, 0],
    ],
  ],
  [
    'EROFS',
    'EROFS',
    '',
    [
      [7, 0x27, 0],
      [5, 0x27, 0],
    ],
  ],
  ['ENOSPC', 'ENOSPC', '', [[7, 0x27, 7]]],
  ['EPERM', 'EPERM', '', status(0x18)],
];

test('each status and sense code gets its verdict', async (t) => {
  const check = async (answer, expected) => {
    const array = await new ScriptedArray().start(t);
    const { disk, told } = await watch(t, array);
    const write = (byte) =>
      disk.write(0, Buffer.alloc(512, byte)).then(
        () => (array.disk[0] === byte ? 'resent' : 'done'),
        ({ code }) => code,
      );
    array.answerNext(WRITE, answer);
    const once = await write(1);
    const heard = told.join();
    array.script = ([opcode]) => opcode === WRITE && answer;
    t.deepEqual([once, await write(2), heard], expected, JSON.stringify(answer));
  };
  for (const [once, always, heard, answers] of ROWS)
    await Promise.all(answers.map((answer) => check(answer, [once, always, heard])));
});

test('a unit that is stopped is started', async (t) => {
  const array = await new ScriptedArray().start(t);
  let isStarted = false;
  array.script = ([opcode, , , , start]) =>
    opcode === 0x1b ? void (isStarted = start === 1) : opcode !== 0x12 && !isStarted && [2, 4, 2];
  t.is((await openDisk(t, array.uris[0])).size, 2 ** 20);
});

test('commands that a reset has dropped without an answer are not waited for', async (t) => {
  const array = await new ScriptedArray().start(t);
  const { disk, told } = await watch(t, array);
  array.answerNext(READ, 'hang', [6, 0x2f, 0]);
  const reads = await Promise.allSettled([readBytes(disk, 0, 512), readBytes(disk, 0, 512)]);
  t.deepEqual([reads.map(({ reason }) => reason.code), told], [['ENOTCONN', 'EAGAIN'], ['back in 0']]);
});

test('each asynchronous message gets its answer', async (t) => {
  for (const [code, more, expected] of [
    [0, { sense: [6, 0x3f, 0x0e] }, ['identity']],
    [0, { sense: [6, 0x29, 1] }, ['back in 0']],
    [0, {}, []],
    [1, {}, ['leave']],
    [2, { waitSeconds: 2 }, ['back in 2000']],
    [3, { waitSeconds: 200 }, ['back in 60000']],
    [4, {}, ['leave']],
    [5, {}, ['back in 0']],
    [255, {}, []],
  ]) {
    const array = await new ScriptedArray().start(t);
    const { disk, told } = await watch(t, array);
    for (const connection of array.connections) connection.event(code, more);
    await readBytes(disk, 0, 512).catch(() => {});
    t.deepEqual(told, expected, `event ${code}`);
  }
});

test('a ping that the target rejects does not end the session', async (t) => {
  const array = await new ScriptedArray().start(t);
  const { disk, told } = await watch(t, array, 1200);
  array.rejectsPings = true;
  array.script = ([opcode]) => opcode === SYNCHRONIZE && sleep(2000);
  await disk.flush();
  t.deepEqual(told, []);
});

test('the keys that a target proposes are answered', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.proposals = [
    'X-com.example.key=1',
    'OFMarker=Yes',
    'TaskReporting=FastAbort,RFC3720',
    'iSCSIProtocolLevel=2',
    'TargetAlias=a',
  ];
  await openDisk(t, array.uris[0]);
  t.deepEqual(array.keys.slice(-4), [
    'X-com.example.key=NotUnderstood',
    'OFMarker=No',
    'TaskReporting=RFC3720',
    'iSCSIProtocolLevel=1',
  ]);
});

test('a disk without 16-byte commands gets those of 10', async (t) => {
  for (const lacks of [(opcode) => opcode >= 0x80 && opcode < 0xa0, (opcode) => opcode === READ || opcode === WRITE]) {
    const array = await new ScriptedArray().start(t);
    array.script = ([opcode]) => lacks(opcode) && [5, 0x20, 0];
    const disk = await openDisk(t, array.uris[0]);
    await disk.write(1024, Buffer.alloc(1024, 7));
    t.deepEqual([...(await readBytes(disk, 1536, 1024)).subarray(511, 513), array.disk[1024]], [7, 0, 7]);
  }
});

const asksOptionalPage = ([opcode, , page]) => opcode === 0x1a || (opcode === 0x12 && [0x80, 0xb0].includes(page));

test('a failure of an optional page keeps no disk out', async (t) => {
  for (const answer of [[4, 0x44, 0], [2, 4, 3], [11, 0, 0], { status: 0x18 }]) {
    const array = await new ScriptedArray().start(t);
    array.script = (command) => asksOptionalPage(command) && answer;
    const { disk } = await watch(t, array, 2000);
    t.deepEqual([disk.identity.wwid, await disk.ping()], ['35000000000000abc', 'ready']);
  }
});

test('optional pages that stay busy on a slow link do not use up the time for the login', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.script = (command) => asksOptionalPage(command) && sleep(40, { status: 0x08 });
  const { disk } = await watch(t, array, 8000);
  t.deepEqual([disk.identity.wwid, await disk.ping()], ['35000000000000abc', 'ready']);
});

test('a LUN is addressed as the array lists it, and one that fails hides no other', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.luns = ['00000000', '00010000', '012c0000', '412d0000', '40050000', '40104001', '012e0000', '412e0000'];
  const seen = new Set();
  array.script = ([opcode], _port, { lun }) =>
    lun === '00010000' && opcode !== 0x12 ? [2, 4, 3] : void (opcode === READ && seen.add(lun));
  const { stdout, stderr, status: exitCode } = await dmstack(['discover', '--json', new URL(array.uris[0]).host]);
  const uris = JSON.parse(stdout).map(({ uri }) => uri);
  t.deepEqual(
    uris.map((uri) => Number(uri.split('/').at(-1))),
    [0, 300, 301, 5, 1073823760, 302, 16686],
  );
  t.deepEqual([exitCode, /\/1: READ CAPACITY 16 failed/.test(stderr)], [1, true]);
  for (const uri of uris) await readBytes(await openDisk(t, uri), 0, 512);
  t.deepEqual([...seen], array.luns.toSpliced(1, 1));
});

test('a disk without SYNCHRONIZE CACHE gets its writes with FUA, if it takes that', async (t) => {
  const array = await new ScriptedArray().start(t);
  const flags = [];
  array.script = ([opcode, flag]) =>
    opcode === SYNCHRONIZE ? [5, 0x20, 0] : opcode === WRITE && flags.push(flag) === 3 && [5, 0x24, 0];
  const disk = await openDisk(t, array.uris[0]);
  await disk.write(0, Buffer.alloc(512));
  await t.throwsAsync(disk.flush(), { code: 'EAGAIN' });
  for (let round = 0; round < 2; round++) await disk.write(0, Buffer.alloc(512)).then(() => disk.flush());
  t.deepEqual(flags, [0, 8, 8, 0]);
});

test('a write that is under way when SYNCHRONIZE CACHE turns out to be missing is sent again with FUA', async (t) => {
  const array = await new ScriptedArray().start(t);
  const refused = deferred();
  const flags = [];
  array.script = ([opcode, flag]) =>
    opcode === SYNCHRONIZE ? [5, 0x20, 0] : opcode === WRITE && flags.push(flag) && refused.promise;
  const disk = await openDisk(t, array.uris[0]);
  const writing = disk.write(0, Buffer.alloc(512));
  await t.throwsAsync(disk.flush(), { code: 'EAGAIN' });
  refused.resolve();
  await writing;
  t.deepEqual(flags, [0, 8]);
});

test('a disk whose modes have changed may have a write cache now', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.script = (cdb) => cdb[0] === 0x1a && hex('07000000 08020000').subarray(0, cdb[4]);
  const { disk } = await watch(t, array);
  t.true(disk.writesThrough);
  array.answerNext(WRITE, [6, 0x2a, 1]);
  await disk.write(0, Buffer.alloc(512));
  t.false(disk.writesThrough);
});

test('a refusal names the command and its cause', async (t) => {
  const array = await new ScriptedArray().start(t);
  const disk = await openDisk(t, array.uris[0]);
  for (const [sense, cause] of [
    [[2, 4, 0x0c], 'the array has made this port unavailable (sense 02/04/0c)'],
    [[3, 0x11, 0], 'the medium is damaged (sense 03/11/00)'],
    [[9, 0x80, 1], 'the disk reports a fault (sense 09/80/01)'],
  ]) {
    array.script = ([opcode]) => opcode === READ && sense;
    await t.throwsAsync(readBytes(disk, 0, 512), { message: `READ failed: ${cause}` });
  }
});

test('a write that times out is in doubt until its abort is confirmed, and a new login leaves its session alone', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.answerNext(WRITE, 'hang');
  const { disk, connect } = await watch(t, array, 1500);
  const { settled } = await t.throwsAsync(disk.write(0, Buffer.alloc(512)), { code: 'ETIMEDOUT' });
  await eventually(() => array.aborts.length === 1);
  await (await connect()).close();
  t.not(array.logins[1], array.logins[0]);
  t.true(await pending(settled));
  array.aborts[0]();
  await settled;
  await eventually(() => array.logouts === 2);
});

test('a write whose connection ends is in doubt until an ordered command of its next session has ended', async (t) => {
  const array = await new ScriptedArray().start(t);
  const older = deferred();
  const { disk } = await watch(t, array, 1000);
  array.script = ([opcode], _port, { isOrdered }) => {
    if (opcode === TEST_UNIT_READY && isOrdered) return older.promise;
    if (opcode === WRITE) for (const { socket } of array.connections) socket.destroy();
  };
  const { settled } = await t.throwsAsync(disk.write(0, Buffer.alloc(512)), { code: 'ETIMEDOUT' });
  await sleep(1500);
  t.true(await pending(settled));
  t.deepEqual(array.logins, [array.logins[0], array.logins[0]]);
  older.resolve();
  await settled;
});

test('a session that is lost fails every command, and does not log in again', async (t) => {
  const array = await new ScriptedArray().start(t);
  const { disk, told } = await watch(t, array);
  for (const { socket } of array.connections) socket.destroy();
  await eventually(() => told.length > 0);
  for (const command of [() => readBytes(disk, 0, 512), () => disk.write(0, Buffer.alloc(512, 1)), () => disk.ping()])
    await t.throwsAsync(command, { code: 'ENOTCONN' });
  t.deepEqual([array.logins.length, array.disk[0]], [1, 0]);
});
