// The volume, where it meets the rest of the daemon.
import { StackError } from '../../dist/core/runtime/errors.js';
import { expected } from '../support/failures.js';
import { readBytes } from '../support/site.js';
import { BLOCK, blockOf, rigTest, textAt } from './rig.js';

const MiB = 2 ** 20;
const SECTORS = 131_072;

const volumeOn = (device, blocks = 16_384) => `0 2097152 vdo V4 ${device} ${blocks} 4096 32768 16380`;
const statistics = async (rig, name) => JSON.parse(await rig.dm.message(name, 'stats-json'));

rigTest("[full] collection on a mirror moves the copy that is right, past a record's bad header", async (t, rig) => {
  const legs = `- ${rig.disk(SECTORS)} - ${rig.disk(SECTORS)}`;
  await rig.create(volumeOn(await rig.create(`0 ${SECTORS} raid raid1 2 0 nosync 2 ${legs}`)));
  const client = rig.connect();
  const data = rig.machine.random.bytes(MiB);
  await client.write(0, data);
  await rig.clock.sleep(6000);
  const [first, second] = rig.disks;
  const place = first.bytes.indexOf(data.subarray(0, 64));
  first.bytes[place - 1] ^= 1;
  first.bytes[place + 100] ^= 1;
  for (let offset = 0; offset < MiB; offset += 16 * BLOCK) await client.discard(offset + BLOCK, 15 * BLOCK);
  await rig.clock.sleep(6000);
  t.true(second.bytes.lastIndexOf(data.subarray(0, 64)) > place);
  t.true(data.subarray(0, BLOCK).equals(await readBytes(client, 0, BLOCK)));
});

for (const [how, isAway] of [
  ['cannot be read', false],
  ['is away', true],
])
  rigTest(`[full] collection on a mirror leaves a bad copy while the good one ${how}`, async (t, rig) => {
    const legs = [1, 2].map(() => `${rig.disk()} ${rig.disk(SECTORS)}`).join(' ');
    await rig.create(volumeOn(await rig.create(`0 ${SECTORS} raid raid1 4 0 nosync region_size 8 2 ${legs}`)));
    const client = rig.connect();
    const data = rig.machine.random.bytes(MiB);
    await client.write(0, data);
    // A member that returns gets every region that was marked when it left.
    await rig.clock.sleep(30_000);
    const [, first, , second] = rig.disks;
    const place = first.bytes.indexOf(data.subarray(0, 64));
    first.bytes[place + 100] ^= 1;
    second.onRequest = (kind, offset, length) =>
      (isAway || (kind === 'read' && offset <= place && place < offset + length)) &&
      Promise.reject(new StackError('EIO', 'no way to the disk'));
    if (isAway) await client.write(2 * MiB, blockOf('more')).then(() => client.flush());
    for (let offset = 0; offset < MiB; offset += 16 * BLOCK) await client.discard(offset + BLOCK, 15 * BLOCK);
    await rig.clock.sleep(20_000);
    second.onRequest = () => {};
    await rig.until('the block is back', async () => {
      // It fails until the member has caught up.
      const found = await readBytes(client, 0, BLOCK).catch(() => undefined);
      return found?.equals(data.subarray(0, BLOCK));
    });
    t.pass();
  });

rigTest('damage to the last flushed write is not taken for a torn write', async (t, rig) => {
  await rig.create(volumeOn(rig.disk(SECTORS)));
  const client = rig.connect();
  for (const text of ['old', 'new']) {
    await client.write(0, blockOf(text));
    await client.flush();
  }
  await rig.clock.sleep(900);
  await rig.machine.kill();
  await rig.machine.losePower();
  rig.loseCaches();
  const [{ bytes }] = rig.disks;
  bytes[bytes.indexOf(blockOf('new'))] ^= 1;
  await rig.start();
  await t.throwsAsync(textAt(rig.connect(), 0), { code: 'EIO' });
});

rigTest('a volume whose growth has failed does not grow later', async (t, rig) => {
  const uri = rig.disk(2 * SECTORS);
  await rig.create(volumeOn(uri));
  await rig.dm.load('vdo0', volumeOn(uri, 32_768));
  await rig.dm.suspend('vdo0');
  rig.disks[0].isFull = true;
  expected(await t.throwsAsync(rig.dm.resume('vdo0')));
  rig.disks[0].isFull = false;
  await rig.dm.clear('vdo0');
  await rig.dm.resume('vdo0');
  await rig.connect().write(0, blockOf('new'));
  await rig.clock.sleep(3000);
  t.is((await statistics(rig, 'vdo0')).physicalBytes, 64 * MiB);
});

rigTest('[full] a volume that was reloaded read-only lays nothing out', async (t, rig) => {
  const table = volumeOn(rig.disk(SECTORS));
  await rig.create(table);
  const client = rig.connect();
  for (let i = 0; i < 1024; i++) await client.write(((i * 337) % 1024) * BLOCK, rig.machine.random.bytes(BLOCK));
  await rig.dm.load('vdo0', table, { readOnly: true });
  await rig.dm.resume('vdo0');
  rig.disks[0].distanceMs = 1;
  for (let offset = 0; offset < 4 * MiB; offset += MiB / 8) await readBytes(client, offset, MiB / 8);
  await rig.clock.sleep(1000);
  t.is((await statistics(rig, 'vdo0')).log.bytesLaidOut, 0);
});

rigTest('a volume of stack.ini that was grown by hand still follows the file', async (t, rig) => {
  const section = `[volume.data]\ndevice = ${rig.disk(SECTORS)}\n`;
  const follow = async (ini) => {
    rig.machine.ini = ini;
    const { applied } = await rig.machine.life.stack.reconfigure(false);
    await applied;
  };
  await follow(section);
  const [{ parameters }] = await rig.dm.table('data');
  await rig.dm.replace('data', `0 2097152 vdo ${parameters}`);
  await follow(`${section}compression = off\n`);
  t.like(await statistics(rig, 'data'), { compression: 'off', logicalBytes: 1024 * MiB });
});

rigTest('[full] a volume whose collection could not read takes writes again once it can', async (t, rig) => {
  await rig.create(`${volumeOn(rig.disk(SECTORS))} deduplication off`);
  const client = rig.connect();
  const blocks = 10_496;
  const data = Buffer.alloc(16 * BLOCK, 1);
  const overwrite = () => client.write(rig.machine.random.below(blocks - 16) * BLOCK, data);
  for (let block = 0; block < blocks; block += 16) await client.write(block * BLOCK, data);
  rig.disks[0].onRequest = (kind, offset, length) =>
    kind === 'read' && length > 2 * BLOCK && Promise.reject(new StackError('EIO', 'no way to the disk'));
  for (let failures = 0; failures < 300;) await overwrite().catch(() => rig.clock.sleep(600).then(() => failures++));
  rig.disks[0].onRequest = () => {};
  await rig.clock.sleep(2000);
  await t.notThrowsAsync(overwrite());
});

rigTest('a volume of stack.ini that has an error table is not well', async (t, rig) => {
  rig.machine.ini = `[volume.data]\ndevice = ${rig.disk(SECTORS)}\n`;
  const { stack } = rig.machine.life;
  const follow = () => stack.reconfigure(false).then(({ applied }) => applied);
  await follow();
  await rig.dm.replace('data', `0 ${SECTORS} error`);
  t.false((await stack.status()).well);
  await rig.dm.remove('data');
  await follow();
  t.true((await stack.status()).well);
});
