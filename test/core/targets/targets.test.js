import { createCipheriv, createHash } from 'node:crypto';
import test from 'ava';
import { createWorld } from '../../simulation/world.js';
import { readBytes } from '../../support/site.js';
import { Bench } from '../../support/targets.js';

function benchTest(title, body) {
  test(title, (t) => {
    const bench = new Bench(createWorld(1));
    return bench.world.clock.run(body(t, bench));
  });
}

benchTest('a stripe that fails shows as D and raises an event', async (t, bench) => {
  const a = bench.disk(64);
  const b = bench.disk(64);
  const device = await bench.create('d', `0 120 striped 2 5 ${a.number} 0 ${b.number} 0`);
  b.faults = { read: 1 };
  await t.throwsAsync(readBytes(device, 0, 8192), { code: 'EIO' });
  t.is(await bench.status('d'), '2 8:0 8:1 1 AD');
  t.true(device.eventNumber > 0);
});

benchTest('unstriped fails where it maps past its device', async (t, bench) => {
  const device = await bench.create('d', `0 64 unstriped 2 8 1 ${bench.disk(64).number} 0`);
  await t.throwsAsync(device.write(32 * 512, Buffer.alloc(512)), { message: /past the end/ });
});

benchTest('switch takes every form of mapping, and saves them', async (t, bench) => {
  const disks = [0, 1, 2].map((i) => Object.assign(bench.disk(16), { bytes: Buffer.alloc(8192, i) }));
  const pathsOf = async (device) => [...(await readBytes(device, 0, 8192))].filter((_, i) => i % 512 === 0).join('');
  const device = await bench.create('d', `0 16 switch 3 1 0 ${disks.map(({ number }) => `${number} 0`).join(' ')}`);
  t.is(await pathsOf(device), '0120120120120120');
  await bench.dm.message('d', 'set_region_mappings 1:2 :1 R2,a :0 F:2');
  t.is(await pathsOf(device), '0212121212121022');
  for (const bad of ['0:0 R2,1', '1:0 R0,1', 'e:0 R1,2', 'f:0 :0', '1:', '0x1:0'])
    await t.throwsAsync(bench.dm.message('d', `set_region_mappings ${bad}`), { code: 'EINVAL' });
  t.is(await pathsOf(await bench.create('e', `0 16 switch ${device.live.targets[0].saved()}`)), await pathsOf(device));
});

function expectedIv(mode, key, sector) {
  const iv = Buffer.alloc(16);
  if (mode === 'plain64be') iv.writeBigUInt64BE(BigInt.asUintN(64, sector), 8);
  else if (mode !== 'null') iv.writeBigUInt64LE(BigInt.asUintN(mode === 'plain' ? 32 : 64, sector));
  return mode === 'essiv:sha256'
    ? createCipheriv('aes-256-ecb', createHash('sha256').update(key).digest(), null).update(iv)
    : iv;
}

benchTest('crypt gives what OpenSSL gives, for every mode and across 2^32 and 2^64', async (t, bench) => {
  const { random } = bench.world;
  const disk = bench.disk(32);
  const plain = random.bytes(16_384);
  for (const [chain, keyBytes] of [
    ['xts', 32],
    ['xts', 64],
    ['cbc', 16],
    ['cbc', 24],
    ['cbc', 32],
  ])
    for (const mode of ['plain', 'plain64', 'plain64be', 'essiv:sha256', 'null'])
      for (const [unit, large, first] of [
        [512, false, 2n ** 32n - 3n],
        [512, false, 2n ** 64n - 3n],
        [4096, false, 16n],
        [2048, true, 2n ** 34n - 4n],
      ]) {
        const key = random.bytes(keyBytes);
        const options = large ? `2 sector_size:${unit} iv_large_sectors` : `1 sector_size:${unit}`;
        const cipher = random.pick([`aes-${chain}-${mode}`, `capi:${chain}(aes)-${mode}`]);
        const device = await bench.create(
          'c',
          `0 32 crypt ${cipher} ${key.toString('hex')} ${first} ${disk.number} 0 ${options}`,
        );
        const expected = Array.from({ length: plain.length / unit }, (_, i) => {
          const iv = expectedIv(mode, key, (first + BigInt((i * unit) / 512)) / BigInt(large ? unit / 512 : 1));
          return createCipheriv(`aes-${keyBytes * (chain === 'xts' ? 4 : 8)}-${chain}`, key, iv).update(
            plain.subarray(i * unit, (i + 1) * unit),
          );
        });
        for (const portable of [false, true]) {
          if (portable) device.live.targets[0].sectors.cipher.nativeCipher = -1;
          await device.write(0, plain);
          t.true(disk.bytes.equals(Buffer.concat(expected)), `${cipher} ${options}`);
          t.true((await readBytes(device, 0, plain.length)).equals(plain));
        }
        await bench.dm.remove('c');
      }
});

benchTest('crypt takes an XTS key of equal halves, as in the first vector of IEEE 1619', async (t, bench) => {
  const disk = bench.disk(8);
  await (
    await bench.create('c', `0 8 crypt aes-xts-plain64 ${'0'.repeat(64)} 0 ${disk.number} 0`)
  ).writeZeroes(0, 512, true);
  t.is(disk.bytes.toString('hex', 0, 32), '917cf69ebd68b2ec9b9fe9a3eadda692cd43d2f59598ed858c02c2652fbf922e');
});

benchTest('what is not implemented is refused by name, and no error quotes a key', async (t, bench) => {
  const key = '5e'.repeat(32);
  const a = bench.disk(64).number;
  const b = bench.disk(64).number;
  const refused = {
    [`crypt serpent-xts-plain64 ${key} 0 ${a} 0`]: /serpent.* not implemented/,
    [`crypt aes-cbc-tcw ${key} 0 ${a} 0`]: /tcw is not implemented/,
    [`crypt aes:64-cbc-lmk ${key} 0 ${a} 0`]: /several keys/,
    [`crypt aes-xts-plain64 :32:logon:k 0 ${a} 0`]: /keyring/,
    [`crypt aes-xts-plain64 ${key} 0 ${a} 0 1 integrity:28:aead`]: /integrity is not implemented/,
    [`crypt aes-xts-plain64 ${key} ${key} ${a} 0`]: /IV offset is "\(key\)"/,
    [`crypt ${key} aes-xts-plain64 0 ${a} 0`]: /cipher "\(key\)"/,
    [`crypt aes-xts-plain64 ${key} 4 ${a} 0 1 sector_size:4096`]: /multiples of 8/,
    [`verity 1 ${a} ${b} 4096 4096 1 0 sha256 ${key} - 2 root_hash_sig_key_desc k`]:
      /root_hash_sig_key_desc is not implemented/,
    [`verity 1 ${a} ${b} 4096 4096 1 0 sha256 ${key} - 2 ignore_corruption panic_on_corruption`]: /conflict/,
    [`snapshot ${a} ${b} P 8 1 discard_zeroes_cow`]: /discard_zeroes_cow is not implemented/,
    [`snapshot ${a} ${b} P 12`]: /power of two/,
    [`snapshot-merge ${a} ${b} N 8`]: /use one of: P, PO/,
  };
  for (const [line, message] of Object.entries(refused)) {
    const error = await t.throwsAsync(bench.create('x', `0 8 ${line}`, { readOnly: true }), {
      code: 'EINVAL',
      message,
    });
    t.false(error.message.includes(key));
  }
});

benchTest('a volume formats a blank encrypted disk, and never one under the wrong key', async (t, bench) => {
  const disk = bench.disk(131_072);
  disk.extents = async (offset, length) => [
    { length, hole: !disk.bytes.subarray(offset, offset + length).some(Boolean) },
  ];
  const table = (key) =>
    `0 131072 crypt aes-xts-plain64 ${key.repeat(16)}${'00'.repeat(16)} 0 ${disk.number} 0 1 same_cpu_crypt`;
  const volume = '0 2048 vdo V4 /dev/mapper/c 16384 4096 32768 16380';
  await bench.create('c', table('11'));
  await bench.create('v', volume);
  await bench.dm.remove('v');
  await bench.dm.replace('c', table('22'));
  await t.throwsAsync(bench.create('v', volume), { message: /not blank/ });
});

benchTest('statistics count times, histograms and requests in flight', async (t, bench) => {
  const device = await bench.create('d', `0 64 delay ${bench.disk(64).number} 0 50`);
  bench.disks[0].clock = { sleep() {} };
  const say = (text) => bench.dm.message('d', `@stats_${text}`);
  t.is(await say('create - /2 1 histogram:10,50,60'), '0');
  t.is(await say('create 8+8 8 1 precise_timestamps tool'), '1');
  t.is(await say('list'), '0: 0+64 32 - - histogram:10,50,60\n1: 8+8 8 tool - precise_timestamps\n');
  const writing = device.write(0, Buffer.alloc(40 * 512));
  await bench.world.clock.sleep(20);
  t.is(await say('print 0 1 -'), '32+32 0 0 0 0 0 0 0 0 1 20 20 0 20 0:0:0:0\n');
  await writing;
  t.is(await say('print 1'), '8+8 0 0 0 0 1 0 8 50000000 0 50000000 50000000 0 50000000\n');
  const lines = '0+32 0 0 0 0 1 0 32 50 0 50 50 0 50 0:0:1:0\n32+32 0 0 0 0 1 0 8 50 0 50 50 0 50 0:0:1:0\n';
  await bench.mapper.message(device, 0, '@stats_print_clear 0', 10); // The answer does not fit, so nothing is cleared.
  t.is(await say('print_clear 0'), lines);
  t.regex(await say('print 0'), /^0\+32( 0){13} 0:0:0:0\n/);
  await t.throwsAsync(say('create 0+99999999999 1'), { code: 'ENOMEM' });
  await t.throwsAsync(say('create - 8 1 histogram:5,5'), { code: 'EINVAL' });
});

benchTest(
  'verity takes the options to restart or panic, and is not well once it has met corruption',
  async (t, bench) => {
    const data = bench.disk(8);
    const hashes = bench.disk(8);
    const root = createHash('sha256').update(Buffer.alloc(4096)).digest('hex');
    const line = `1 ${data.number} ${hashes.number} 4096 4096 1 0 sha256 ${root} - 2 restart_on_corruption panic_on_error`;
    const device = await bench.create('v', `0 8 verity ${line}`, { readOnly: true });
    const [target] = device.live.targets;
    await readBytes(device, 0, 4096);
    t.deepEqual([target.table(), target.healthAlert()], [line, undefined]);
    data.bytes[7] = 1;
    await t.throwsAsync(readBytes(device, 0, 4096), { code: 'EIO' });
    t.like(target.healthAlert(), { state: 'corrupt', isWarning: undefined });
  },
);

benchTest('a fault that is on for a rehearsal is a warning', async (t, bench) => {
  const warns = (device) => device.live.targets[0].healthAlert()?.isWarning ?? false;
  const lines = { 'delay 5': true, 'delay 0': false, 'flakey 9 1': true, 'flakey 9 0': false, 'dust 512': false };
  let device;
  for (const [i, [line, expected]] of Object.entries(lines).entries()) {
    device = await bench.create(`d${i}`, `0 8 ${line.replace(' ', ` ${bench.disk(8).number} 0 `)}`);
    t.is(warns(device), expected, line);
  }
  for (const message of ['addbadblock 1', 'enable']) await bench.dm.message(device.name, message);
  t.true(warns(device));
  await device.write(512, Buffer.alloc(512));
  t.false(warns(device));
});
