// One read that is garbled or fails never lasts, and a write that fails gives damage no good tag.
import { Outage, StackError } from '../../../dist/core/runtime/errors.js';
import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';
import { formatImage } from '../../support/targets.js';
import { expected } from '../../support/failures.js';

const BLOCK = 32_768;

/** Spoils the disk's next read of at least so many bytes. The result tells whether there was one. */
function spoilRead(disk, how, bytes = 4096) {
  const { read } = disk;
  const outcome = { hasHappened: false };
  disk.read = async (offset, into) => {
    if (into.length < bytes) return read.call(disk, offset, into);
    disk.read = read;
    outcome.hasHappened = true;
    await disk.read(offset, into);
    if (how === 'failed') throw new StackError('EIO', 'the read failed');
    into.fill(0x5a);
  };
  return outcome;
}

async function holds(device, bytes, offset = 0) {
  return (await readBytes(device, offset, bytes.length)).equals(bytes);
}

function raidTable(level, disks, sectors, words = '') {
  const parameters = `${level === 'raid1' ? 0 : 64} ${words}`.trim();
  const members = disks.map(({ number }) => `- ${number}`).join(' ');
  return `0 ${sectors} raid ${level} ${parameters.split(' ').length} ${parameters} ${disks.length} ${members}`;
}

async function filledArray({ host, random, until }, level) {
  const disks = Array.from({ length: level === 'raid1' ? 2 : 5 }, () => host.disk(256));
  const sectors = level === 'raid1' ? 256 : 1024;
  const device = await host.create('r', raidTable(level, disks, sectors));
  await until('r', / A+ 256\/256 idle/);
  const bytes = random.bytes(sectors * 512);
  await device.write(0, bytes);
  await device.flush();
  return { device, disks, sectors, bytes, images: disks.map((disk) => Buffer.from(disk.bytes)) };
}

/** Each spoils a read, and resolves with whether all data is right afterwards. */
const WORK = {
  async 'a promotion'({ host, clock, random }, spoil) {
    const metadata = host.disk(2048);
    const fast = host.disk(512);
    const origin = host.disk(2048);
    random.bytes(BLOCK).copy(origin.bytes);
    const table = `0 2048 cache ${metadata.number} ${fast.number} ${origin.number} 64 0 smq 0`;
    const device = await host.create('c', table);
    spoil(origin);
    await readBytes(device, 0, 512);
    await clock.sleep(200);
    return holds(device, origin.bytes.subarray(0, BLOCK));
  },

  async 'a write-back'({ host, dm, random }, spoil) {
    const origin = host.disk(2048);
    const fast = host.disk(512);
    const bytes = random.bytes(BLOCK);
    const device = await host.create('w', `0 2048 writecache s ${origin.number} ${fast.number} 4096 0`);
    await device.write(0, bytes);
    spoil(fast);
    await dm.message('w', 'flush');
    return holds(origin, bytes);
  },

  async 'a copy for a snapshot'({ host, random }, spoil) {
    const base = host.disk(256);
    const store = host.disk(256);
    const bytes = random.bytes(4096);
    bytes.copy(base.bytes);
    const snapshot = await host.create('s', `0 256 snapshot ${base.number} ${store.number} P 8`);
    const origin = await host.create('o', `0 256 snapshot-origin ${base.number}`);
    spoil(base);
    await origin.write(0, random.bytes(512));
    return holds(snapshot, bytes);
  },

  async 'a merge'({ host, dm, random, until }, spoil) {
    const base = host.disk(256);
    const store = host.disk(256);
    const bytes = random.bytes(4096);
    const snapshot = await host.create('s', `0 256 snapshot ${base.number} ${store.number} P 8`);
    await snapshot.write(0, bytes);
    spoil(store);
    await dm.replace('s', `0 256 snapshot-merge ${base.number} ${store.number} P 8`);
    await until('s', /^16\/256 16$/);
    return holds(base, bytes);
  },

  async 'the copy of a shared thin block'({ host, dm, random }, spoil) {
    const metadata = host.disk(1024);
    const data = host.disk(1024);
    const bytes = random.bytes(65_536);
    await host.create('pool', `0 1024 thin-pool ${metadata.number} ${data.number} 128 0`);
    await dm.message('pool', 'create_thin 0');
    const device = await host.create('t', '0 1024 thin /dev/mapper/pool 0');
    await device.write(0, bytes);
    await dm.message('pool', 'create_snap 1 0');
    spoil(data);
    await device.write(0, bytes.subarray(0, 512));
    return holds(device, bytes);
  },

  async 'the reclaim of a zone'({ host, dm, clock, random }, spoil) {
    const disk = host.disk(4096);
    const bytes = random.bytes(BLOCK);
    const device = await host.create('z', `0 ${await formatImage(disk, 12)} zoned ${disk.number}`);
    await device.write(4096, bytes);
    spoil(disk, BLOCK);
    await dm.message('z', 'reclaim');
    await clock.sleep(2000);
    return holds(device, bytes, 4096);
  },

  async 'a recalculation of tags'({ host, random, until }, spoil) {
    const data = host.disk(256);
    const tags = host.disk(2048);
    random.bytes(data.size).copy(data.bytes);
    spoil(data);
    const options = `3 internal_hash:crc32c recalculate meta_device:${tags.number}`;
    const device = await host.create('i', `0 256 integrity ${data.number} 0 - D ${options}`);
    await until('i', / 256$/);
    return holds(device, data.bytes);
  },

  async 'the loading of tags'({ host, dm, random }, spoil) {
    const data = host.disk(256);
    const tags = host.disk(2048);
    const bytes = random.bytes(BLOCK);
    const table = `0 256 integrity ${data.number} 0 - D 2 internal_hash:crc32c meta_device:${tags.number}`;
    const device = await host.create('i', table);
    await device.write(0, bytes);
    await dm.replace('i', table);
    spoil(tags);
    await device.write(BLOCK, bytes);
    return holds(device, bytes);
  },

  async 'the parity of a small write'(rig, spoil) {
    const { device, disks, bytes, images } = await filledArray(rig, 'raid5_ls');
    spoil(disks[0]);
    await device.write(0, bytes.subarray(0, 4096));
    return disks.every((disk, i) => disk.bytes.equals(images[i]));
  },
};

for (const level of ['raid1', 'raid5_ls']) {
  WORK[`a repair of ${level}`] = async (rig, spoil) => {
    const { disks, images } = await filledArray(rig, level);
    if (level === 'raid1') disks[1].bytes.fill(1, 0, 512);
    spoil(disks[0]);
    await rig.dm.message('r', 'repair');
    await rig.until('r', / idle /);
    return disks.every((disk, i) => disk.bytes.equals(images[i]));
  };

  WORK[`a rebuild of ${level}`] = async (rig, spoil) => {
    const { disks, sectors, images } = await filledArray(rig, level);
    await rig.dm.suspend('r');
    disks[1].bytes.fill(0);
    spoil(disks[0]);
    await rig.dm.replace('r', raidTable(level, disks, sectors, 'rebuild 1'));
    await rig.until('r', / A+ 256\/256 idle/);
    return disks[1].bytes.equals(images[1]);
  };
}

for (const [what, work] of Object.entries(WORK))
  for (const how of ['garbled', 'failed'])
    simulated(`one ${how} read does no harm to ${what}`, async (t, rig) => {
      let outcome;
      t.true(await work(rig, (disk, bytes) => (outcome = spoilRead(disk, how, bytes))));
      t.true(outcome.hasHappened);
    });

simulated('a snapshot outlasts an origin that fails for a while', async (t, { host, random }) => {
  const base = host.disk(256);
  const store = host.disk(256);
  const snapshot = await host.create('s', `0 256 snapshot ${base.number} ${store.number} P 8`);
  const origin = await host.create('o', `0 256 snapshot-origin ${base.number}`);
  base.condition = 'dead';
  await t.throwsAsync(origin.write(0, random.bytes(512)), { message: /cannot be copied for the snapshot/ });
  base.condition = undefined;
  await origin.write(0, random.bytes(512));
  t.true(await holds(snapshot, Buffer.alloc(4096)));
});

simulated('a pool outlasts reads of its metadata that fail for a while', async (t, { host, dm, random, until }) => {
  const metadata = host.disk(1024);
  const data = host.disk(1024);
  await host.create('pool', `0 1024 thin-pool ${metadata.number} ${data.number} 128 0`);
  await dm.message('pool', 'create_thin 0');
  await dm.remove('pool');
  await host.create('pool', `0 1024 thin-pool ${metadata.number} ${data.number} 128 0`);
  const device = await host.create('t', '0 1024 thin /dev/mapper/pool 0');
  await readBytes(device, 0, 512);
  metadata.faults.read = 1;
  await t.throwsAsync(device.write(0, random.bytes(512)), { message: /the pool cannot commit/ });
  metadata.faults.read = 0;
  await until('pool', / rw /);
  await device.write(0, random.bytes(512));
  await device.flush();
});

const MISHAPS = {
  async 'is refused'(data, write) {
    data.isFull = true;
    await write().catch(expected);
    data.isFull = false;
  },
  async 'lands and then fails'(data, write) {
    const put = data.write;
    data.write = (...request) => put.apply(data, request).then(() => Promise.reject(new Outage('no answer')));
    await write().catch(expected);
    data.write = put;
  },
  async 'is lost'(data, write) {
    await write();
    data.losePower(0);
    data.lossCount++;
  },
};

for (const block of [512, 4096])
  for (const [what, mishap] of Object.entries(MISHAPS))
    simulated(
      `damage in a block of ${block} gets no tag from a write that ${what}`,
      async (t, { host, clock, random }) => {
        const data = host.disk(256);
        const tags = host.disk(2048);
        const options = `3 internal_hash:crc32c block_size:${block} meta_device:${tags.number}`;
        const device = await host.create('i', `0 256 integrity ${data.number} 0 - B ${options}`);
        const old = random.bytes(data.size);
        const next = random.bytes(BLOCK);
        await device.write(0, old);
        await device.flush();
        const inside = 4096;
        const outside = 2 * BLOCK;
        for (const at of [inside, outside]) data.bytes[at] ^= 1;
        await t.throwsAsync(readBytes(device, inside, block), { code: 'EILSEQ' });
        await mishap(data, () => device.write(0, next));
        const hasLanded = what === 'lands and then fails';
        for (const wait of [0, 30_000]) {
          await clock.sleep(wait);
          t.true(await holds(device, (hasLanded ? next : old).subarray(0, inside)));
          for (const at of hasLanded ? [outside] : [inside, outside])
            await t.throwsAsync(readBytes(device, at, block), { code: 'EILSEQ' });
        }
      },
    );
