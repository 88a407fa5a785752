import { proveOneWriter, simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';

const KEY = 'ab'.repeat(32);

const slotsOf = (host, lowers) =>
  `${lowers.length} ${lowers.map((word) => `${host.disk(16).number} ${word}`).join(' ')}`;

for (const [type, count, data] of [
  ['raid1', 2, 1],
  ['raid10', 4, 2],
  ['raid5_ls', 3, 2],
  ['raid6_zr', 4, 2],
]) {
  simulated(`${type} writes a bad sector again from the other members`, async (t, { host, dm, random, until }) => {
    const lowers = Array.from({ length: count }, (_, i) => `/dev/mapper/d${i}`);
    for (const i of lowers.keys()) await dm.create(`d${i}`, `0 128 dust ${host.disk(128).number} 0 512`);
    const array = await host.create('a', `0 ${128 * data} raid ${type} 1 8 ${slotsOf(host, lowers)}`);
    const bytes = random.bytes(array.size);
    await array.write(0, bytes);
    await until('a', / A+ \S+ idle/);
    for (let block = 0; block < 128; block += 3) await dm.message('d0', `addbadblock ${block}`);
    await dm.message('d0', 'enable');
    t.true((await readBytes(array, 0, array.size)).equals(bytes));
    await dm.message('a', 'repair');
    await until('a', / A+ \S+ idle/);
    t.is(await dm.message('d0', 'countbadblocks'), 'countbadblocks: 0 badblock(s) found');
    await dm.message('a', 'check');
    await until('a', / A+ \S+ idle 0 /);
  });

  simulated(`${type} over integrity heals silent damage`, async (t, { host, dm, random, until }) => {
    const disks = Array.from({ length: count }, () => host.disk(128));
    for (const [i, { number }] of disks.entries()) {
      const options = `internal_hash:crc32c recalculate journal_sectors:200 meta_device:${host.disk(1024).number}`;
      await dm.create(`i${i}`, `0 128 integrity ${number} 0 - J 4 ${options}`);
    }
    const lowers = disks.map((_, i) => `/dev/mapper/i${i}`);
    const array = await host.create('a', `0 ${128 * data} raid ${type} 1 8 ${slotsOf(host, lowers)}`);
    const bytes = random.bytes(array.size);
    await array.write(0, bytes);
    await until('a', / A+ \S+ idle/);
    await dm.suspend('i0').then(() => dm.resume('i0'));
    const sound = Buffer.from(disks[0].bytes);
    for (let at = 0; at < sound.length; at += 5000) disks[0].bytes[at] ^= 1;
    t.true((await readBytes(array, 0, array.size)).equals(bytes));
    await dm.message('a', 'repair');
    await until('a', / A+ \S+ idle/);
    await dm.suspend('i0');
    t.regex(await host.status('i0'), /^[1-9]/);
    t.true(disks[0].bytes.equals(sound));
  });

  simulated(`${type} grows, and keeps its data`, async (t, { host, dm, random, until }) => {
    const disks = Array.from({ length: count }, () => host.disk(256));
    for (const disk of disks) random.bytes(disk.size).copy(disk.bytes);
    const slots = slotsOf(
      host,
      disks.map(({ number }) => number),
    );
    const array = await host.create('a', `0 ${128 * data} raid ${type} 1 8 ${slots}`);
    const bytes = random.bytes(array.size);
    await array.write(0, bytes);
    await until('a', / A+ \S+ idle/);
    await dm.replace('a', `0 ${256 * data} raid ${type} 1 8 ${slots}`);
    await until('a', / A+ \S+ idle/);
    await dm.message('a', 'check');
    await until('a', / A+ \S+ idle/);
    t.regex(await host.status('a'), / idle 0 /);
    t.true((await readBytes(array, 0, bytes.length)).equals(bytes));
  });

  for (const next of ['a reload', 'a power cut'])
    simulated(
      `${type} can spare a member in ${next} as soon as it shows no sync`,
      async (t, { host, dm, clock, random }) => {
        const slots = Array.from({ length: count }, () => [host.disk(16), host.disk(128)]);
        for (const [meta, disk] of slots) {
          // So that the status is asked while the superblocks are on their way.
          meta.onRequest = (kind) => kind === 'write' && clock.sleep(100);
          random.bytes(disk.size).copy(disk.bytes);
        }
        const words = slots.map((disks) => disks.map(({ number }) => number).join(' '));
        const table = () => `0 ${128 * data} raid ${type} 1 8 ${count} ${words.join(' ')}`;
        const array = await host.create('a', table());
        const bytes = await readBytes(array, 0, array.size);
        const [target] = array.live.targets;
        const showsNoSync = () => {
          const { action, inSync } = target.redundancy();
          return / A+ \S+ idle/.test(target.status()) || (action === 'idle' && inSync === count);
        };
        while (!showsNoSync()) await clock.sleep(1);
        words[0] = '- -';
        if (next === 'a reload') {
          await dm.replace('a', table());
        } else {
          clock.dropTimers();
          for (const disk of host.disks) disk.losePower(0);
          host.boot();
          await host.create('a', table());
        }
        t.regex(await host.status('a'), / -A+ \S+ idle/);
        t.true((await readBytes(host.mapper.named('a'), 0, bytes.length)).equals(bytes));
      },
    );
}

simulated(
  'a sync keeps to its rate, can be frozen, and goes on after a crash',
  async (t, { host, dm, clock, until }) => {
    const slots = slotsOf(host, [host.disk(32_768).number, host.disk(32_768).number]);
    await dm.create('a', `0 32768 raid raid1 3 0 max_recovery_rate 1024 ${slots}`);
    const doneMiB = async () => parseInt((await host.status('a')).split(' ')[3]) / 2048;
    await clock.sleep(8000);
    await dm.message('a', 'frozen');
    const frozenAt = await doneMiB();
    t.true(frozenAt >= 7 && frozenAt <= 9, `${frozenAt} MiB in 8 seconds`);
    await clock.sleep(3000);
    t.is(await doneMiB(), frozenAt);
    clock.dropTimers();
    host.boot();
    await host.restore();
    t.true((await doneMiB()) >= frozenAt - 3);
    t.regex(await host.status('a'), / frozen /);
    await host.dm.message('a', 'idle');
    await until('a', / AA 32768\/32768 idle/);
  },
);

simulated('a member that returns gets only the regions that it missed', async (t, { host, random, until }) => {
  const one = host.disk(8192);
  const other = host.disk(8192);
  const slots = slotsOf(host, [one.number, other.number]);
  const array = await host.create('a', `0 8192 raid raid1 4 0 nosync region_size 64 ${slots}`);
  other.condition = 'away';
  await array.write(2 ** 20, random.bytes(4096));
  await array.flush();
  t.regex(await host.status('a'), / AD /);
  one.bytes[0] = 1;
  other.condition = undefined;
  await until('a', / AA \S+ idle/);
  t.is(other.bytes[0], 0);
  t.true(one.bytes.subarray(1).equals(other.bytes.subarray(1)));
});

simulated('a write_mostly member is not read', async (t, { host }) => {
  const slow = host.disk(64);
  const fast = host.disk(64);
  const slots = slotsOf(host, [slow.number, fast.number]);
  const array = await host.create('a', `0 64 raid raid1 4 0 nosync write_mostly 0 ${slots}`);
  fast.bytes.fill(1);
  for (const bytes of await Promise.all([0, 1, 2, 3].map((i) => readBytes(array, 512 * i, 512)))) t.is(bytes[0], 1);
});

simulated('metadata that is in use is shared with the same line, and refused to any other', async (t, { host }) => {
  const tables = [
    `0 64 raid raid1 1 0 ${slotsOf(host, [host.disk(64).number, host.disk(64).number])}`,
    `0 64 mirror disk 2 ${host.disk(16).number} 8 2 ${host.disk(64).number} 0 ${host.disk(64).number} 0`,
    `0 64 integrity ${host.disk(4096).number} 0 - J 1 internal_hash:crc32c`,
  ];
  for (const [i, table] of tables.entries()) {
    await proveOneWriter(t, host, `t${i}`, table);
  }
});

simulated('under another key, no block and no journal is believed', async (t, { host, dm, random }) => {
  const { number } = host.disk(4096);
  const table = (hashKey, macKey) =>
    `0 64 integrity ${number} 0 - J 3 internal_hash:hmac(sha256):${hashKey} journal_mac:hmac(sha256):${macKey} fix_hmac`;
  const bytes = random.bytes(4096);
  await (await host.create('i', table(KEY, KEY))).write(0, bytes);
  await dm.remove('i');
  await t.throwsAsync(dm.create('i', table(KEY, 'cd')), { message: /does not match journal_mac/ });
  await t.throwsAsync(readBytes(await host.create('i', table('cd', KEY)), 0, 4096), { code: 'EILSEQ' });
  await dm.remove('i');
  t.true((await readBytes(await host.create('i', table(KEY, KEY)), 0, 4096)).equals(bytes));
});

simulated('a bad block of dust fails as many writes as it was told to', async (t, { host, dm }) => {
  const device = await host.create('d', `0 56 dust ${host.disk(64).number} 8 4096`);
  await dm.message('d', 'addbadblock 2 1');
  await readBytes(device, 4096, 512);
  await dm.message('d', 'enable');
  await readBytes(device, 0, 4096);
  await t.throwsAsync(readBytes(device, 4096 + 512, 512), { code: 'EIO' });
  await t.throwsAsync(device.write(4096, Buffer.alloc(4096)), { code: 'EIO' });
  await device.write(4096, Buffer.alloc(4096, 1));
  t.is((await readBytes(device, 4096, 512))[0], 1);
});
