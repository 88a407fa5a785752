// What arrays remember of their members, through reloads, restarts, gaps and older copies.
import { mendCopies } from '../../../dist/core/block/copies.js';
import { simulated } from '../../support/simulated.js';
import { readBytes } from '../../support/site.js';
import { expected } from '../../support/failures.js';

const SECTORS = 128;
const [OLD, NEW] = [1, 2].map((value) => Buffer.alloc(4096, value));
const IN_SYNC = / A+ \S+ idle| (\d+)\/\1 1 A+ /;

/** Each makes the table of a pair from its members. */
const PAIRS = {
  raid1: (members, words = '') =>
    `0 ${SECTORS} raid raid1 ${countedWords(`0 ${words}`)} 2 ${members.map(({ meta, data }) => `${meta.number} ${data.number}`).join(' ')}`,
  'bare raid1': (members, words = '') =>
    `0 ${SECTORS} raid raid1 ${countedWords(`0 ${words}`)} 2 ${members.map(({ data }) => `- ${data.number}`).join(' ')}`,
  mirror: (members) => `0 ${SECTORS} mirror core 1 8 ${legsOf(members)}`,
  'logged mirror': (members) => `0 ${SECTORS} mirror disk 2 ${members[1].meta.number} 8 ${legsOf(members)}`,
};

function countedWords(words) {
  return `${words.trim().split(' ').length} ${words.trim()}`;
}

function legsOf(members) {
  return `2 ${members.map(({ data }) => `${data.number} 0`).join(' ')} 2 handle_errors keep_log`;
}

function newMembers(host, count) {
  return Array.from({ length: count }, () => ({ meta: host.disk(16), data: host.disk(SECTORS) }));
}

function raidTable(type, dataMembers, members, words = '8') {
  const devices = members.map(({ meta, data }) => `${meta.number} ${data.number}`).join(' ');
  return `0 ${SECTORS * dataMembers} raid ${type} ${countedWords(words)} ${members.length} ${devices}`;
}

async function put(host, bytes, offset = 0) {
  await host.mapper.named('a').write(offset, bytes);
  await host.mapper.named('a').flush();
}

async function holds(host, bytes) {
  return (await readBytes(host.mapper.named('a'), 0, bytes.length)).equals(bytes);
}

/** Resolves with why the array is not back. */
function restart(host, meanwhile = () => {}) {
  host.world.clock.dropTimers();
  meanwhile();
  host.boot();
  return host.restore();
}

/** The first member is dead, and lacks `NEW`. */
async function degraded({ host, until }, tableOf) {
  const members = newMembers(host, 2);
  await host.create('a', tableOf(members));
  await until('a', IN_SYNC);
  await put(host, OLD);
  members[0].data.condition = 'dead';
  await put(host, NEW);
  return members;
}

for (const [kind, tableOf] of Object.entries(PAIRS)) {
  simulated(`${kind} starts from a stale member alone only once that is accepted`, async (t, rig) => {
    const { host, until } = rig;
    const [stale, good] = await degraded(rig, tableOf);
    stale.data.condition = undefined;
    good.data.condition = 'away';
    t.regex((await restart(host)).message, /(member|leg) 0 holds an older copy.* 1 has failed/);
    await host.mapper.contract.facts.accept('a');
    t.is(await host.restore(), undefined);
    t.true(await holds(host, OLD));
    await put(host, Buffer.alloc(4096, 3), 8192);
    await restart(host, () => (good.data.condition = undefined));
    await until('a', IN_SYNC);
    t.true(good.data.bytes.equals(stale.data.bytes) && good.data.bytes[8192] === 3);
  });

  simulated(`${kind} rebuilds a spare that a reload puts first`, async (t, rig) => {
    const { host, until } = rig;
    const [failed, good] = await degraded(rig, tableOf);
    const spare = { ...failed, data: host.disk(SECTORS) };
    await host.dm.replace('a', tableOf([spare, good]));
    await until('a', IN_SYNC);
    t.true(spare.data.bytes.subarray(0, 4096).equals(NEW));
  });

  simulated(`${kind} is not replaced by a mapping of its stale member`, async (t, rig) => {
    const { host } = rig;
    const [stale, good] = await degraded(rig, tableOf);
    await t.throwsAsync(host.dm.replace('a', `0 ${SECTORS} linear ${stale.data.number} 0`), { code: 'EBUSY' });
    await host.dm.replace('a', `0 ${SECTORS} linear ${good.data.number} 0`);
    t.true(await holds(host, NEW));
  });

  simulated(`${kind} that is made anew does not copy its stale member`, async (t, rig) => {
    const { host, until } = rig;
    const members = await degraded(rig, tableOf);
    await host.dm.remove('a');
    members[0].data.condition = undefined;
    if (kind === 'mirror' || kind === 'bare raid1') {
      await t.throwsAsync(host.create('a', tableOf(members)), { message: /0 as right.*dmstack accept a/ });
      await t.throwsAsync(host.create('a', tableOf([...newMembers(host, 1), members[1]])), { message: /overwrite/ });
      members.reverse();
    }
    await host.create('a', tableOf(members));
    await until('a', IN_SYNC);
    for (const { data } of members) t.true(data.bytes.subarray(0, 4096).equals(NEW));
  });

  simulated(`${kind} rebuilds a member that was accepted while the array was not back`, async (t, rig) => {
    const { host, until } = rig;
    const [first, second] = newMembers(host, 2);
    await host.create('a', tableOf([first, second]));
    await until('a', IN_SYNC);
    await put(host, NEW);
    t.truthy(await restart(host, () => (first.data.condition = second.data.condition = 'away')));
    first.data.bytes.fill(0);
    first.data.condition = undefined;
    await host.mapper.contract.facts.blank(new Set([host.mapper.registry.withNumber(first.data.number).source()]));
    t.truthy(await host.restore());
    second.data.condition = undefined;
    await host.restore();
    await until('a', IN_SYNC);
    t.true(first.data.bytes.subarray(0, 4096).equals(NEW));
  });

  simulated(`${kind} mends the copy that a checksum rejects, through a mapping`, async (t, { host, until }) => {
    const members = newMembers(host, 2);
    await host.create('a', tableOf(members));
    await until('a', IN_SYNC);
    await put(host, NEW, 4096);
    const above = await host.create('above', '0 64 linear /dev/mapper/a 8');
    for (const { data } of members) {
      data.bytes[5000] = 0;
      t.is(await mendCopies(above, 0, 4096, () => false), undefined);
      t.is(data.bytes[5000], 0);
      t.deepEqual(await mendCopies(above, 0, 4096, (bytes) => bytes.equals(NEW)), NEW);
      t.is(data.bytes[5000], 2);
    }
  });

  simulated(`${kind} passes a discard to members that are full`, async (t, { host, until }) => {
    const members = newMembers(host, 2);
    const array = await host.create('a', tableOf(members));
    await until('a', IN_SYNC);
    await put(host, OLD);
    const discarded = new Set();
    for (const { data } of members) {
      data.isFull = true;
      data.writeZeroes = async () => void discarded.add(data);
      await array.write(0, NEW).catch(expected);
    }
    await array.discard(0, 8192);
    t.is(discarded.size, 2);
  });
}

for (const isStopped of [true, false])
  simulated(`an older copy of a member is rebuilt after a ${isStopped ? 'stop' : 'kill'}`, async (t, rig) => {
    const { host, clock, until } = rig;
    const members = newMembers(host, 2);
    await host.create('a', PAIRS.raid1(members));
    await until('a', IN_SYNC);
    const disks = members.flatMap(({ meta, data }) => [meta, data]);
    const copies = disks.map(({ bytes }) => Buffer.from(bytes));
    const rollBack = (count) => disks.slice(0, count).forEach(({ bytes }, i) => copies[i].copy(bytes));
    await put(host, NEW);
    await (isStopped ? host.mapper.close() : clock.sleep(600));
    await restart(host, () => rollBack(2));
    await until('a', IN_SYNC);
    t.true(members[0].data.bytes.subarray(0, 4096).equals(NEW));
    t.regex((await restart(host, () => rollBack(4))).message, /older copy: its superblock is at event \d+, and the/);
  });

simulated('"rebuild" acts once, wherever a kill lands', async (t, { host, clock, until }) => {
  const members = newMembers(host, 2);
  await host.create('a', PAIRS.raid1(members));
  await until('a', IN_SYNC);
  await put(host, NEW);
  for (let ms = 0; ms < 24; ms += 2) {
    members[0].data.bytes.fill(0xee);
    host.dm.replace('a', PAIRS.raid1(members, `rebuild 0 daemon_sleep ${1000 + ms}`)).catch(expected);
    await clock.sleep(ms);
    await restart(host);
    if (!host.records.get('a').lines[0].parameters.includes(`sleep ${1000 + ms}`))
      await host.dm.replace('a', PAIRS.raid1(members, 'rebuild 0'));
    await until('a', IN_SYNC);
    t.true(members[0].data.bytes.equals(members[1].data.bytes));
    await restart(host);
    t.regex(await host.status('a'), IN_SYNC);
  }
});

simulated('an array changes its level only where no data moves', async (t, { host, random, until }) => {
  const members = newMembers(host, 4);
  const three = members.slice(0, 3);
  const bytes = random.bytes(2 * SECTORS * 512);
  await host.create('a', raidTable('raid5_ls', 2, three));
  await put(host, bytes);
  await until('a', IN_SYNC);
  const refused = [
    raidTable('raid0', 3, three),
    raidTable('raid5_ls', 2, three, '16 sync'),
    raidTable('raid5_ls', 2, three.toReversed(), '8 sync'),
    raidTable('raid5_ls', 2, [{ ...three[0], data: three[1].data }, { ...three[1], data: three[0].data }, three[2]]),
    raidTable('raid5_ls', 3, members, '8 rebuild 3'),
    raidTable('raid4', 2, three, '8 rebuild 0'),
    raidTable('raid6_zr', 2, members, '8 rebuild 3'),
    raidTable('raid10', 2, members, '8 rebuild 1 rebuild 3'),
  ];
  for (const table of refused) await t.throwsAsync(host.dm.load('a', table), { code: 'EINVAL' }, table);
  await host.dm.replace('a', raidTable('raid6_ls_6', 2, members, '8 rebuild 3'));
  await until('a', IN_SYNC);
  await restart(host, () => (members[0].data.condition = members[1].data.condition = 'dead'));
  t.true(await holds(host, bytes));
});

simulated('writes that fail on a degraded raid5 cost only their rows at a stop', async (t, { host, random, until }) => {
  const members = newMembers(host, 3);
  const bytes = random.bytes(32_768);
  const array = await host.create('a', raidTable('raid5_ls', 2, members));
  await put(host, bytes);
  await until('a', IN_SYNC);
  members[0].data.isFull = true;
  await put(host, random.bytes(8192), 65_536);
  for (const { data } of members) data.isFull = true;
  await t.throwsAsync(array.write(65_536, random.bytes(8192)), { code: 'ENOSPC' });
  await host.mapper.close();
  await restart(host, () => members.forEach(({ data }) => (data.isFull = false)));
  t.true(await holds(host, bytes));
  await restart(host);
  t.true(await holds(host, bytes));
});

simulated('the bitmap marks all that a member lacks while it is rebuilt', async (t, { host }) => {
  const members = newMembers(host, 2);
  await host.create('a', PAIRS.raid1(members, 'rebuild 1 region_size 16'));
  t.is(members[0].meta.bytes[4096 + 256], 0xff);
});

simulated('members that a check finds to differ are trouble until a repair', async (t, { host, clock, until }) => {
  const members = newMembers(host, 2);
  const stateOf = () => host.mapper.named('a').live.targets[0].healthAlert()?.state;
  await host.create('a', PAIRS.raid1(members, 'nosync'));
  members[1].data.bytes[0] = 1;
  await host.dm.message('a', 'check');
  await until('a', / idle 128 /);
  await clock.sleep(100);
  await restart(host);
  t.regex(await host.status('a'), / idle 128 /);
  await host.dm.replace('a', PAIRS.raid1(members));
  t.is(stateOf(), 'mismatched');
  await host.dm.message('a', 'repair');
  await until('a', IN_SYNC);
  t.is(stateOf(), undefined);
});

simulated('a new array waits for the saved one whose name it takes to let go', async (t, { host, clock, until }) => {
  const members = newMembers(host, 2);
  await host.create('a', PAIRS.raid1(members, 'nosync'));
  await put(host, NEW);
  for (const { meta } of members) meta.onRequest = () => clock.sleep(20);
  const restoring = restart(host);
  await clock.sleep(100);
  host.mapper.reservedMinors.add(0);
  await host.create('a', PAIRS.raid1(members, 'nosync'));
  t.is((await restoring).code, 'EBUSY');
  await until('a', IN_SYNC);
  t.true(await holds(host, NEW));
});

for (const [kind, facts] of [
  ['bare raid1', { id: '00', events: 1, behind: [0], bare: { isDirty: false, settledTo: SECTORS * 512 } }],
  ['logged mirror', { behind: [0], isDirty: false, size: SECTORS * 512 }],
])
  simulated(`${kind} learns from an earlier release's record which member is behind`, async (t, rig) => {
    const { host, until } = rig;
    const [stale] = await degraded(rig, PAIRS[kind]);
    await restart(host, () => {
      host.savedFacts = stale.data.condition = undefined;
      host.records.get('a').known = [{ settings: { facts, isApplied: true } }];
    });
    await until('a', IN_SYNC);
    t.true(stale.data.bytes.subarray(0, 4096).equals(NEW));
  });

simulated('[full] a volume reads past rot on either member, and a scrub mends it', async (t, rig) => {
  const { host, clock, random } = rig;
  const disks = [host.disk(131_072), host.disk(131_072)];
  await host.create('pair', `0 131072 raid raid1 2 0 nosync 2 - ${disks[0].number} - ${disks[1].number}`);
  await host.create('a', '0 131072 vdo V4 /dev/mapper/pair 16384 4096 32768 16380');
  const bytes = random.bytes(8192);
  await put(host, bytes);
  await host.mapper.close();
  await restart(host);
  for (const [i, disk] of disks.entries()) disk.bytes[disk.bytes.indexOf(bytes.subarray(4096 * i, 4096 * i + 64))] ^= 1;
  t.true(await holds(host, bytes));
  await host.dm.message('a', 'scrub');
  while (JSON.parse(await host.dm.message('a', 'scrub-status')).running) await clock.sleep(10);
  for (const disk of disks) for (const at of [0, 4096]) t.true(disk.bytes.includes(bytes.subarray(at, at + 4096)));
});
