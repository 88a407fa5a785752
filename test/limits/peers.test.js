// Servers that never stop talking, or announce more than they may.
import test from 'ava';
import net from 'node:net';
import { Site, openNbd as open, readBytes } from '../support/site.js';
import { MiB } from '../support/system.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const u32 = (value) => hex(value.toString(16).padStart(8, '0'));

/** Resolves with HOST:PORT. `answer` gets each batch of bytes that a client sends. */
async function serve(t, greeting, answer) {
  const server = net.createServer((socket) => {
    socket.on('error', () => {}).unref();
    socket.write(greeting);
    socket.on('data', (bytes) => socket.write(answer(bytes, address)));
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  t.teardown(() => void server.close());
  const address = `127.0.0.1:${server.address().port}`;
  return address;
}

const optionReply = (option, type, data = hex(''), length = data.length) =>
  Buffer.concat([hex('0003e889045565a9'), u32(option), u32(type), u32(length), data]);

async function nbdServer(t, onOption, onRequest) {
  const greeting = Buffer.concat([Buffer.from('NBDMAGICIHAVEOPT'), hex('0003')]);
  const answer = (bytes) => {
    const at = bytes.indexOf('IHAVEOPT');
    return at >= 0 ? onOption(bytes.readUInt32BE(at + 8)) : bytes.length === 28 ? onRequest(bytes) : '';
  };
  return `nbd://${await serve(t, greeting, answer)}/`;
}

test('an NBD server gets 64 replies of 64 KiB to an option', async (t) => {
  const endless = await nbdServer(t, (option) => Buffer.concat(Array(64).fill(optionReply(option, 3))));
  await t.throwsAsync(open(t, endless), { message: /endless option replies/ });
  const huge = await nbdServer(t, (option) => optionReply(option, 3, hex(''), 64 * 1024 + 1));
  await t.throwsAsync(open(t, huge), { message: /bad option reply/ });
});

const chunk = (request, flagsAndType, body, length = body.length) =>
  Buffer.concat([hex(`668e33ef ${flagsAndType}`), request.subarray(8, 16), u32(length), body]);

async function readFrom(t, length, onRequest) {
  const size = optionReply(7, 3, hex('0000 0000000000100000 0001'));
  const agree = (option) => Buffer.concat([option === 7 ? size : hex(''), optionReply(option, 1)]);
  return readBytes(await open(t, await nbdServer(t, agree, onRequest)), 0, length);
}

test('an NBD server gets 16 MiB for a reply that is not data', async (t) => {
  const reading = readFrom(t, 512, (request) => chunk(request, '0001 8001', hex(''), 16 * MiB + 1));
  await t.throwsAsync(reading, { message: /oversized reply/ });
});

test('the chunks of a read may come in any order, but must leave no gap', async (t) => {
  const read = (starts, bytes) =>
    readFrom(t, starts.length * bytes, (request) => {
      const data = (start) => Buffer.concat([u32(0), u32(start * bytes), Buffer.alloc(bytes, start)]);
      const chunks = starts.map((start) => chunk(request, '0000 0001', data(start)));
      return Buffer.concat([...chunks, chunk(request, '0001 0000', hex(''))]);
    });
  t.deepEqual(await read([2, 0, 3, 1], 128), Buffer.concat([0, 1, 2, 3].map((fill) => Buffer.alloc(128, fill))));
  await t.throwsAsync(read([0, 0], 256), { message: /not asked for/ });
  await t.throwsAsync(read([1, 1], 256), { message: /data missing/ });
  const backwards = (count) => Array.from({ length: count }, (_, i) => count - 1 - i);
  await t.notThrowsAsync(read(backwards(65_536), 1));
  await t.throwsAsync(read(backwards(65_536 + 512), 1), { message: /not asked for/ });
});

function pdu(request, first, data = Buffer.alloc(0), { length = data.length, status = 0 } = {}) {
  const header = Buffer.alloc(48);
  header.set(first);
  header.writeUIntBE(length, 5, 3);
  request.copy(header, 16, 16, 20);
  header.writeUInt16BE(status, 36);
  return Buffer.concat([header, data, Buffer.alloc(-data.length & 3)]);
}

for (const [what, answer, message] of [
  ['1 MiB in a PDU', (request) => pdu(request, [0x23], undefined, { length: MiB + 1 }), /oversized PDU/],
  ['32 rounds of login', (request) => pdu(request, [0x23]), /endless login/],
  [
    '4 redirects',
    (request, address) => pdu(request, [0x23], Buffer.from(`TargetAddress=${address},1\0`), { status: 0x101 }),
    /more than 4 times/,
  ],
]) {
  test(`an iSCSI target gets ${what}`, async (t) => {
    await t.throwsAsync(open(t, `iscsi://${await serve(t, '', answer)}/iqn.2026-01.test:t/0`), { message });
  });
}

test.serial('an endless list of targets is cut off', async (t) => {
  for (const part of [Buffer.alloc(MiB), Buffer.alloc(0)]) {
    const answer = (request) =>
      (request[0] & 0x3f) === 3 ? pdu(request, [0x23, request[1]]) : pdu(request, [0x24], part);
    t.regex((await new Site(t).run(['discover', await serve(t, '', answer)])).stderr, /over 4 MiB/);
  }
});
