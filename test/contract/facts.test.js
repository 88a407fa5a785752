// What is remembered about a disk stays with that disk, and the mapper goes by it for any target.
import { factsOf } from '../../dist/core/block/handle.js';
import { TARGET_TYPES } from '../../dist/core/targets/index.js';
import { blockOf, rigTest, textAt } from './rig.js';

/** A target that only counts. The first sector of its device holds its id and its generation. */
TARGET_TYPES.set('counter', {
  name: 'counter',
  version: [1, 0, 0],
  usage: 'DEVICE',
  async create(args, context) {
    const { device, number } = await context.open(args.word('device'), context.length);
    const facts = factsOf(device);
    const header = Buffer.alloc(512);
    const found = () => header[0] && { id: `counter ${header[0]}`, generation: header[1] };
    const count = async () => {
      header[1]++;
      await device.commit(0, header);
      await facts.note(found());
    };
    return {
      facts,
      flush: () => device.flush(),
      table: () => number,
      status: () => String(header[1]),
      message: count,
      async prepare() {
        await device.read(0, header);
        facts.require(found() || undefined);
        header[0] ||= 1 + Math.floor(250 * context.random());
        await count();
      },
    };
  },
});

const counterOn = (device) => `0 8 counter ${device}`;
const factsIn = (rig, name) => rig.mapper.named(name).live.targets[0].facts;
const itemOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

/** A counter on a mapping, on a disk that is known by other sectors. `rollBack` undoes its last step. */
async function counted(rig) {
  const uri = rig.disk();
  const [disk] = rig.disks;
  disk.isBlank = false;
  for (let at = 4096; at < disk.size; at += 4096) blockOf(`label ${at}`).copy(disk.bytes, at);
  await rig.dm.create('lower', `0 8 linear ${uri} 8`);
  await rig.dm.create('upper', counterOn('/dev/mapper/lower'));
  await rig.dm.message('upper', 'count');
  return { uri, disk, rollBack: () => disk.bytes[4096 + 1]-- };
}

async function restart(rig, meanwhile = () => {}) {
  await rig.machine.kill();
  meanwhile();
  await rig.start();
}

rigTest('a lower generation is refused after a restart, until it is accepted', async (t, rig) => {
  const { rollBack } = await counted(rig);
  await restart(rig);
  t.is(itemOf(rig, 'upper').state, 'running');
  await restart(rig, rollBack);
  t.like(itemOf(rig, 'upper'), { state: 'refused' });
  t.regex(itemOf(rig, 'upper').cause, /lower holds an older copy .* at generation \d+, and the state folder has \d+/);
  await rig.machine.life.stack.accept('upper');
  await restart(rig);
  t.is(itemOf(rig, 'upper').state, 'running');
});

rigTest('a new table meets the facts of its disk, under other names and numbers', async (t, rig) => {
  const { uri, rollBack } = await counted(rig);
  for (const name of ['upper', 'lower']) await rig.dm.remove(name);
  await restart(rig, rollBack);
  await rig.dm.create('whole', `0 64 linear ${uri} 0`);
  await rig.dm.create('part', '0 8 linear /dev/mapper/whole 8');
  const create = () => rig.dm.create('other', counterOn('/dev/mapper/part'));
  await t.throwsAsync(create(), { code: 'ENODEV', message: /older copy.*"dmstack accept other"/ });
  await rig.machine.life.stack.accept('other');
  await t.notThrowsAsync(create());
});

rigTest('an older copy is taken on another disk, and where a client has written it', async (t, rig) => {
  const { disk, rollBack } = await counted(rig);
  await rig.dm.remove('upper');
  rollBack();
  const older = Buffer.from(disk.bytes.subarray(4096, 8192));
  const clone = rig.disk();
  older.copy(rig.disks[1].bytes);
  await t.notThrowsAsync(rig.dm.create('clone', counterOn(clone)));
  const client = rig.open('restorer', 'lower');
  await client.handle.write(0, older);
  client.close();
  await t.notThrowsAsync(rig.dm.create('upper', counterOn('/dev/mapper/lower')));
});

rigTest('facts follow a range that is moved, and the disk that it has left is stale', async (t, rig) => {
  const { uri, disk } = await counted(rig);
  const before = factsIn(rig, 'upper').known;
  const next = rig.disk();
  disk.bytes.copy(rig.disks[1].bytes, 0, 4096, 8192);
  await rig.dm.replace('lower', `0 8 linear ${next} 0`);
  await rig.dm.rename('lower', 'moved');
  await restart(rig);
  t.like(factsIn(rig, 'upper').known, { id: before.id, isStale: undefined });
  await rig.dm.create('left', `0 8 linear ${uri} 8`);
  await rig.dm.create('twin', counterOn('/dev/mapper/left'));
  t.like(factsIn(rig, 'twin').known, { id: before.id, isStale: true });
});

rigTest('a warning that cannot be saved is an error, and any other fact is saved later', async (t, rig) => {
  await counted(rig);
  const facts = factsIn(rig, 'upper');
  rig.machine.stateDisk.condition = 'full';
  await t.notThrowsAsync(rig.dm.message('upper', 'count'));
  for (let attempt = 0; attempt < 2; attempt++) await t.throwsAsync(facts.note({ isStale: true }), { code: 'ENOSPC' });
  rig.machine.stateDisk.condition = undefined;
  await facts.note({ isStale: true });
  await restart(rig);
  t.true(factsIn(rig, 'upper').known.isStale);
});

rigTest('a device whose facts are gone is never formatted again', async (t, rig) => {
  const { disk } = await counted(rig);
  await restart(rig, () => {
    const { files } = rig.machine.stateDisk;
    for (const file of files.keys()) if (/\/(facts|disks)\//.test(file)) files.delete(file);
    disk.bytes.fill(0, 4096, 8192);
  });
  t.like(itemOf(rig, 'upper'), { state: 'refused' });
  t.is(disk.bytes[4096], 0);
});

rigTest('a copy of the state folder brings a table back only if its disks are no further on', async (t, rig) => {
  await counted(rig);
  const { stateDisk } = rig.machine;
  await rig.machine.stop();
  const backup = new Map(stateDisk.files);
  stateDisk.replace(backup, 'first copy');
  await rig.start();
  await restart(rig);
  t.is(itemOf(rig, 'upper').state, 'running');
  await restart(rig, () => stateDisk.replace(backup, 'second copy'));
  await rig.clock.sleep(1000);
  t.is(rig.mapper.named('upper'), undefined);
  t.false(itemOf(rig, 'upper').well);
  t.notRegex(itemOf(rig, 'upper').next, /accept/);
});

rigTest('the blank leg of a mirror that is accepted is never read or copied', async (t, rig) => {
  const legs = [rig.disk(), rig.disk()];
  await rig.create(`0 2048 mirror core 2 64 nosync 2 ${legs[0]} 0 ${legs[1]} 0`);
  const client = rig.connect();
  await client.write(0, blockOf('kept'));
  await client.flush();
  await rig.machine.stop();
  rig.disks[0].bytes.fill(0);
  await rig.gateways[1].kill();
  await rig.machine.start();
  await rig.clock.sleep(5000);
  await rig.machine.life.stack.accept('mirror0');
  await rig.clock.sleep(5000);
  t.is(rig.mapper.named('mirror0'), undefined);
  rig.revive();
  await rig.until('it is back', () => rig.mapper.named('mirror0'));
  await rig.clock.sleep(5000);
  for (const device of [rig.connect(), ...rig.disks]) t.is(await textAt(device, 0), 'kept');
});

rigTest('a durable write that was lost is not made again for a client that has gone', async (t, rig) => {
  await rig.create(`0 2048 linear ${rig.disk()} 0`);
  const { handle, close } = rig.open();
  close();
  await t.throwsAsync(
    handle.durably(() => handle.write(0, blockOf('late'))),
    { code: 'ESHUTDOWN' },
  );
  t.is(await textAt(rig.disks[0], 0), 'zeros');
});

rigTest('a member that an array started without is found under a new name', async (t, rig) => {
  const member = await rig.create(`0 2048 linear ${rig.disk()} 0`);
  await rig.create(`0 2048 raid raid1 2 0 nosync 2 ${rig.disk()} ${rig.disk()} ${rig.disk()} ${member}`);
  await rig.machine.stop();
  await rig.gateways[0].kill();
  await rig.machine.start();
  await rig.until('the array starts', () => rig.mapper.named('raid1'));
  await rig.machine.stop();
  await rig.gateways[2].kill();
  rig.gateways[0].revive();
  await rig.machine.start();
  await rig.until('the member is back', () => rig.mapper.named('linear0'));
  await rig.dm.rename('linear0', 'renamed');
  rig.revive();
  await t.notThrowsAsync(rig.until('all is well', () => rig.machine.life.stack.status().well));
});
