import test from 'ava';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld } from '../../simulation/world.js';
import { localMapper } from '../../support/mapper.js';
import { blankImage, tempFolder } from '../../support/system.js';

test('cycles and over-deep stacks are refused, whichever end is loaded', async (t) => {
  const { dm } = localMapper();
  await dm.create('d1', '0 8 zero');
  for (let depth = 2; depth <= 32; depth++) await dm.create(`d${depth}`, `0 8 linear /dev/mapper/d${depth - 1} 0`);
  await dm.create('side', '0 8 zero');
  await t.throwsAsync(dm.create('d33', '0 8 linear /dev/mapper/d32 0'), { code: 'EINVAL', message: /limit is 32/ });
  await t.throwsAsync(dm.load('d1', '0 8 linear /dev/mapper/side 0'), { code: 'EINVAL', message: /limit is 32/ });
  await t.throwsAsync(dm.load('d1', '0 8 linear /dev/mapper/d5 0'), { code: 'EINVAL', message: /cycle/ });
  await dm.create('other', '0 8 zero');
  await dm.load('side', '0 8 linear /dev/mapper/other 0');
  await t.throwsAsync(dm.load('other', '0 8 linear /dev/mapper/side 0'), { message: /cycle/ });
});

test('suspend drains, then flushes, then holds; noflush does not flush', async (t) => {
  const world = createWorld(1);
  const { dm, mapper, attach } = localMapper('/', world.environment);
  const disk = new SimulatedDisk(world, 4096);
  const seen = [];
  disk.onRequest = (kind) => void seen.push(kind);
  attach('8:0', disk);
  await dm.create('d', '0 8 linear 8:0 0');
  const device = mapper.named('d');
  await world.clock.run(Promise.all([device.write(0, Buffer.alloc(512)), dm.suspend('d')]));
  const held = device.read(0, Buffer.alloc(512));
  await world.clock.advance(1000);
  t.deepEqual(seen, ['write', 'flush']);
  await world.clock.run(Promise.all([dm.resume('d'), held]).then(() => dm.suspend('d', { noflush: true })));
  t.deepEqual(seen, ['write', 'flush', 'read']);
});

test('a table that cannot go live leaves the old one running', async (t) => {
  const { dm, mapper } = localMapper();
  await dm.create('broken', '0 131072 error');
  await dm.create('d', '0 8 zero');
  await t.throwsAsync(dm.replace('d', '0 8 vdo V4 /dev/mapper/broken 16384 4096 32768 16380'), { code: 'EIO' });
  t.like(await dm.info('d'), { suspended: false, hasInactiveTable: false });
  await mapper.named('d').read(0, Buffer.alloc(512));
  t.is(mapper.named('broken').openCount, 0);
});

test('a name in /dev never leads to another disk than the one that was meant', async (t) => {
  const folder = tempFolder(t);
  const { dm, mapper } = localMapper(folder);
  const { registry } = mapper;
  t.teardown(() => mapper.close());
  await dm.create('d', `0 8 linear ${blankImage(folder, 'image', 4096)} 0`);
  t.is((await registry.find('7:0', folder)).kernelName, 'loop0');
  t.is(await registry.find('/dev/loop0', folder).catch(() => undefined), undefined);
  t.is((await registry.find('/dev/dm-0', folder)).number, '253:0');
  await t.throwsAsync(registry.find('/dev/dm-1', folder), { message: /no such mapped device/ });

  // Every host has a /dev/null.
  for (const [minor, name] of ['null', 'only-ours'].entries()) {
    const path = { number: `259:${minor}`, device: mapper.named('d'), kernelName: name, hold: () => async () => {} };
    registry.register(path, [name, `/dev/${name}`]);
  }
  await t.throwsAsync(dm.create('e', '0 8 linear /dev/null 0'), { message: /both a path .* write null for the path/ });
  await dm.create('e', '0 8 linear null 0\n8 8 linear /dev/only-ours 0');
  t.deepEqual(
    (await dm.table('e')).map(({ parameters }) => parameters),
    ['259:0 0', '259:1 0'],
  );
});

test.serial('a write in parts that straddles a reported loss is whole after the next flush', async (t) => {
  const world = createWorld(1);
  const { dm, attach, mapper } = localMapper(undefined, world.environment);
  const [forgetful, slow] = [0, 1].map(() => Object.assign(new SimulatedDisk(world, 4096), { lossCount: 0 }));
  attach('8:0', forgetful);
  attach('8:1', slow);
  const run = async () => {
    await dm.create('both', '0 8 linear 8:0 0\n8 8 linear 8:1 0');
    const { handle } = mapper.open('both');
    slow.onRequest = (kind) => kind === 'write' && world.clock.sleep(1000);
    const writing = handle.write(0, Buffer.alloc(8192, 1));
    await world.clock.sleep(100);
    forgetful.losePower(0);
    forgetful.lossCount++;
    await t.throwsAsync(handle.flush(), { message: /have been lost/ });
    await writing.then(() => handle.flush());
    t.true(forgetful.bytes.equals(Buffer.alloc(4096, 1)));
  };
  await world.clock.run(run());
});

test('a reload checks its ranges at the resume, and a first table at once', async (t) => {
  const { dm } = localMapper();
  await dm.create('lower', '0 8 zero');
  await t.throwsAsync(dm.create('upper', '0 16 linear /dev/mapper/lower 0'), { code: 'EINVAL' });
  await dm.create('upper', '0 8 linear /dev/mapper/lower 0');
  await dm.load('upper', '0 16 linear /dev/mapper/lower 0');
  await t.throwsAsync(dm.resume('upper'), {
    code: 'EINVAL',
    message: /line 1: linear: .* has 8 sectors, but the line needs 16/,
  });
  t.like(await dm.info('upper'), { suspended: false, hasInactiveTable: false });
  await dm.load('upper', '0 16 linear /dev/mapper/lower 0');
  await dm.replace('lower', '0 16 zero');
  await dm.resume('upper');
  t.like(await dm.table('upper'), [{ length: 16 }]);
});

test('a command waits for the one before it on the same device', async (t) => {
  const world = createWorld(1);
  const { dm, attach } = localMapper('/', world.environment);
  const disk = new SimulatedDisk(world, 4096);
  attach('8:0', disk);
  await dm.create('d', '0 8 linear 8:0 0');
  disk.onRequest = (kind) => kind === 'flush' && world.clock.sleep(1000);
  const resuming = world.clock.sleep(10).then(() => dm.resume('d'));
  await world.clock.run(Promise.all([dm.suspend('d'), resuming]));
  t.like(await dm.info('d'), { suspended: false });
});
