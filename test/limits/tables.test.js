import test from 'ava';
import { DoubtfulWrite } from '../../dist/core/runtime/errors.js';
import { PLAIN_TRAITS } from '../../dist/core/block/block-device.js';
import { Guards, Rings } from '../../dist/core/guard/index.js';
import { TransientStore } from '../../dist/core/formats/snapshot/store.js';
import { createWorld } from '../simulation/world.js';
import { localMapper } from '../support/mapper.js';
import { expected } from '../support/failures.js';

const PiB = 2 ** 41; // In sectors.
const A = '/dev/mapper/a';
const B = '/dev/mapper/b';

async function mapperWithDisks() {
  const local = localMapper();
  for (const name of ['a', 'b']) await local.dm.create(name, `0 ${7 * PiB} zero`);
  return local;
}

for (const [what, table, message] of [
  ['the size of a device', `0 ${8 * PiB} zero`, /8 PiB/],
  ['groups', '0 8 multipath 0 0 1025 1', /priority groups.*1024/],
  ['paths in a group', '0 8 multipath 0 0 1 1 round-robin 0 1025 0', /number of paths.*1024/],
  ['stripes', '0 4097 striped 4097 1', /stripes.*4096/],
  ['paths of a switch', '0 8 switch 4097 8 0', /number of paths.*4096/],
  ['a snapshot chunk', `0 8 snapshot ${A} ${B} N 262144`, /chunk size.*131072/],
  ['the logical size of a volume', `0 ${4 * PiB + 8} vdo V4 ${A} 16384 4096 32768 16380`, /4 PiB/],
  ['the device of a volume', `0 8 vdo V4 ${A} ${2 ** 34 + 1} 4096 32768 16380`, /at most 65536 GiB/],
  ['the smallest volume', `0 8 vdo V4 ${A} 16383 4096 32768 16380`, /64 MiB/],
  ['blocks of a pool', `0 ${128 * (2 ** 32 + 1)} thin-pool ${A} ${B} 128 0`, /2\^32 blocks/],
  ['the id of a thin device', `0 8 thin ${A} ${2 ** 24}`, /16777215/],
]) {
  test(`a table past the limit on ${what} is refused, and leaves nothing open`, async (t) => {
    const { dm, mapper } = await mapperWithDisks();
    await t.throwsAsync(dm.create('d', table), { message });
    t.is(mapper.named('a').openCount, 0);
  });
}

for (const [what, text, message] of [
  ['its length', 'x'.repeat(2 ** 20 + 1), /1 MiB/],
  ['counters', `@stats_create - /${2 ** 21}`, /128 MiB/],
  ['histograms', `@stats_create - /1 1 histogram:${Array.from({ length: 1025 }, (_, i) => i + 1)}`, /1024 bounds/],
  ['the text of a region', `@stats_create - /1 ${'x'.repeat(4097)}`, /4096 bytes/],
]) {
  test(`a message past the limit on ${what} is refused`, async (t) => {
    await t.throwsAsync((await mapperWithDisks()).dm.message('a', text), { message });
  });
}

test('a device has 4,096 regions of statistics', async (t) => {
  const { dm } = await mapperWithDisks();
  for (let i = 0; i < 4096; i++) await dm.message('a', '@stats_create 0+8 /1');
  await t.throwsAsync(dm.message('a', '@stats_create 0+8 /1'), { message: /4096 regions/ });
});

test('a switch remembers 2^24 regions', async (t) => {
  const { dm } = await mapperWithDisks();
  await dm.create('d', `0 ${2 ** 25} switch 2 1 0 ${A} 0 ${B} 0`);
  const onePerPage = Array.from({ length: 4096 }, (_, page) => `${(4096 * page).toString(16)}:1`);
  await dm.message('d', `set_region_mappings ${onePerPage.join(' ')}`);
  await t.throwsAsync(dm.message('d', 'set_region_mappings 1000000:1'), { message: /16777216 regions/ });
});

test('a snapshot is full at 2^23 chunks', (t) => {
  const store = Object.assign(new TransientStore({ size: 2 ** 40 }, 512), { usedBytes: (2 ** 23 - 1) * 512 });
  t.deepEqual(store.nextPlaces(2), [2 ** 23 - 1]);
});

test('names, minor numbers and devices are limited', async (t) => {
  const { dm, mapper } = localMapper();
  await dm.create('n'.repeat(127), undefined, { uuid: 'u'.repeat(128), minor: 2 ** 20 - 1 });
  await t.throwsAsync(dm.create('n'.repeat(128)), { message: /127/ });
  await t.throwsAsync(dm.create('d', undefined, { uuid: 'u'.repeat(129) }), { message: /128/ });
  for (let minor = 1; minor < 65_536; minor++) mapper.create(`d${minor}`, '', minor);
  await t.throwsAsync(dm.create('d'), { code: 'ENOSPC', message: /65536 devices/ });
});

test('a request has 64 MiB', async (t) => {
  const line = { start: 0, length: 8, type: 'zero', parameters: 'x'.repeat(64 * 2 ** 20) };
  await t.throwsAsync(localMapper().dm.create('d', [line]), { message: /64 MiB/ });
});

test('the metadata of a pool needs 256 KiB', async (t) => {
  const { dm } = await mapperWithDisks();
  await dm.create('small', '0 504 zero');
  await t.throwsAsync(dm.create('d', `0 128 thin-pool /dev/mapper/small ${B} 128 0`), { message: /needs 512/ });
});

test('past 256 MiB in doubt, only writes that would add to it fail', async (t) => {
  const { clock, environment } = createWorld(1);
  const host = {
    clock,
    log: environment.log,
    rings: new Rings(environment),
    replayBytes: () => 0,
    ownerOf() {},
    doubtedLeases() {},
  };
  const { guard } = new Guards(host).share(['disk']);
  const pathWith = (write) => ({ write, traits: { ...PLAIN_TRAITS, writesThrough: true } });
  const frozen = pathWith(() => Promise.reject(new DoubtfulWrite('timed out', new Promise(() => {}))));
  const live = pathWith(async () => {});
  let path = frozen;
  const route = { send: (_bytes, attempt) => attempt(path).catch(expected) };
  const data = Buffer.alloc(2 ** 25);
  const write = (index) => guard.write(route, index * data.length, data);
  for (let i = 0; i < 10; i++) await write(i);
  path = live;
  for (let i = 0; i < 9; i++) await write(i);
  await t.throwsAsync(write(9), { code: 'EIO', message: /too many writes are in doubt/ });
  await t.notThrowsAsync(Promise.all([write(0), write(10)]));
});
