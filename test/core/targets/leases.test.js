// Two hosts on disks that cannot fence, for each format that has a lease.
import { crc32, crc32c } from '@node-rs/crc32';
import test from 'ava';
import { Layer } from '../../../dist/core/block/layer.js';
import { Lease } from '../../../dist/core/formats/ownership/lease.js';
import { LAST_SECTOR, LEASE_PLACES, recordIn } from '../../../dist/core/formats/ownership/lease-record.js';
import { asOnlyWriter } from '../../../dist/core/formats/ownership/only-writer.js';
import { deferred } from '../../../dist/core/runtime/async.js';
import { Outage, StackError } from '../../../dist/core/runtime/errors.js';
import { LeaseHolder } from '../../../dist/core/runtime/lease-holder.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { createWorld, Random } from '../../simulation/world.js';
import { localMapper } from '../../support/mapper.js';
import { readBytes } from '../../support/site.js';
import { formatImage } from '../../support/targets.js';
import { expected } from '../../support/failures.js';

const IN_USE = { message: /is in use by process 1\b/ };
const OLD = Buffer.alloc(4096, 1);
const NEW = Buffer.alloc(4096, 2);

/** The sectors of each disk, of which the first has the lease, and the table. */
const FORMATS = {
  vdo: [[131_072], '0 512 vdo V4 8:0 16384 512 32768 16380'],
  thin: [[1024, 1024], '0 1024 thin-pool 8:0 8:1 128 0'],
  snapshot: [[1024, 512], '0 512 snapshot 8:1 8:0 P 8'],
  cache: [[512, 256, 512], '0 512 cache 8:0 8:1 8:2 64 1 writeback smq 0'],
  writecache: [[160, 512], '0 512 writecache s 8:1 8:0 4096 0'],
  era: [[512, 512], '0 512 era 8:0 8:1 8'],
  zoned: [[2048], '0 512 zoned 8:0'],
  raid: [[16, 512, 16, 512], '0 512 raid raid1 1 8 2 8:0 8:1 8:2 8:3'],
  mirror: [[16, 512, 512], '0 512 mirror disk 2 8:0 8 2 8:1 0 8:2 0'],
  integrity: [[4096], '0 512 integrity 8:0 0 - J 3 internal_hash:crc32c recalculate journal_sectors:400'],
};

/** One host's way to a disk. */
class Route extends Layer {
  constructor(disk, host) {
    super(disk);
    this.host = host;
  }

  async forward(kind, offset, _length, operation) {
    const { host } = this;
    if (host.isAway) throw new Outage('no path is left');
    host.requests[kind] = (host.requests[kind] ?? 0) + 1;
    const answer = await operation(this.lower, offset);
    await host.thaw?.promise;
    return answer;
  }
}

class Host {
  isAway = false;
  requests = {};

  constructor({ world, disks, kind }, pid, notes = new Map()) {
    const { clock } = world;
    const after = (milliseconds, callback) =>
      clock.after(milliseconds, () => (this.thaw ? this.thaw.promise.then(callback) : callback()));
    this.environment = {
      ...world.environment,
      clock: { now: clock.now, yield: clock.yield, after },
      holder: new LeaseHolder({ machine: 0, pid, host: '' }, notes),
    };
    Object.assign(this, { kind, notes, clock }, localMapper('/nowhere', this.environment));
    for (const [i, disk] of disks.entries()) this.attach(`8:${i}`, new Route(disk, this));
  }

  /** Resolves with the device. */
  async open() {
    const [, table] = FORMATS[this.kind];
    await this.dm.create('main', table);
    if (this.kind !== 'thin') return this.mapper.named('main');
    await this.dm.message('main', 'create_thin 0').catch(expected);
    await this.dm.create('thin', '0 512 thin /dev/mapper/main 0');
    return this.mapper.named('thin');
  }

  async opensAtOnce(t) {
    const began = this.clock.now();
    const device = await this.open();
    t.true(this.clock.now() - began < 1000, `it took ${this.clock.now() - began} ms`);
    return device;
  }

  freeze() {
    this.thaw = deferred();
  }

  mend() {
    this.thaw?.resolve();
    this.thaw = undefined;
    this.isAway = false;
  }
}

async function put(device, data) {
  await device.write(0, data);
  await device.flush();
}

function eachFormat(title, body, kinds = Object.keys(FORMATS)) {
  for (const kind of kinds)
    test.serial(`${kind}: ${title}`, (t) => {
      const world = createWorld(1);
      const disks = FORMATS[kind][0].map((sectors) => new SimulatedDisk(world, sectors * 512));
      const site = { world, disks, kind, clock: world.clock };
      const formatted = kind === 'zoned' ? formatImage(disks[0], 8) : Promise.resolve();
      return world.clock.run(formatted.then(() => body(t, new Host(site, 1), new Host(site, 2), site)));
    });
}

eachFormat('an idle holder keeps a newcomer out with no flush, and hands over at once', async (t, one, two, site) => {
  await put(await one.opensAtOnce(t), OLD);
  await site.clock.sleep(30_000);
  const { flush } = one.requests;
  await site.clock.sleep(10_000);
  await t.throwsAsync(two.open(), IN_USE);
  t.is(one.requests.flush, flush);
  t.is(two.requests.write, undefined);
  await one.mapper.close();
  t.true(LEASE_PLACES.every((place) => !recordIn(site.disks[0].bytes, place)));
  await two.dm.remove('main').catch(expected);
  t.deepEqual(await readBytes(await two.opensAtOnce(t), 0, 4096), OLD);
});

for (const [absence, leave] of Object.entries({
  'cut off': (host) => (host.isAway = true),
  paused: (host) => host.freeze(),
})) {
  eachFormat(`a holder that was ${absence} neither reads nor writes after its successor`, async (t, one, two, site) => {
    const old = await one.open();
    await put(old, OLD);
    await readBytes(old, 0, 4096);
    leave(one);
    await put(await two.open(), NEW);
    await two.mapper.close();
    const before = site.disks.map(({ bytes }) => Buffer.from(bytes));
    one.mend();
    await t.throwsAsync(readBytes(old, 0, 4096), { message: /another writer/ });
    await t.throwsAsync(readBytes(old, 131_072, 4096), { message: /another writer/ });
    await t.throwsAsync(put(old, OLD), { message: /another writer has opened it/ });
    await site.clock.sleep(20_000);
    await one.mapper.close();
    t.true(site.disks.every(({ bytes }, i) => bytes.equals(before[i])));
  });

  eachFormat(`a holder that was ${absence} goes on if nobody came`, async (t, one, _two, { clock }) => {
    const device = await one.open();
    await put(device, OLD);
    await clock.sleep(30_000);
    leave(one);
    await clock.sleep(10_000);
    one.mend();
    t.deepEqual(await readBytes(device, 0, 4096), OLD);
    await put(device, NEW);
  });
}

eachFormat('the next daemon of a folder does not wait after a kill', async (t, one, _two, site) => {
  await put(await one.open(), OLD);
  one.freeze();
  t.deepEqual(await readBytes(await new Host(site, 3, one.notes).opensAtOnce(t), 0, 4096), OLD);
});

eachFormat('of two that start at the same instant, at most one gets in', async (t, one, two, site) => {
  const outcomes = await Promise.allSettled([one.open(), two.open()]);
  const winners = outcomes.flatMap(({ value }) => value ?? []);
  t.true(winners.length <= 1);
  await site.clock.sleep(5000);
  await put(winners[0] ?? (await new Host(site, 3).open()), OLD);
});

eachFormat('a tool is refused by a holder, and keeps a newcomer out', async (t, one, two, { disks, clock }) => {
  await one.open();
  await t.throwsAsync(asOnlyWriter(disks[0], two.environment, t.fail), IN_USE);
  await one.mapper.close();
  const before = Buffer.from(disks[0].bytes);
  await asOnlyWriter(disks[0], one.environment, async (device) => {
    await device.write(0, await readBytes(device, 0, 4096));
    await clock.sleep(10_000);
    await t.throwsAsync(two.open(), IN_USE);
  });
  t.true(disks[0].bytes.equals(before));
});

eachFormat(
  'a suspended holder writes only to turn a newcomer away',
  async (t, one, two, { clock }) => {
    const device = await one.open();
    await put(device, OLD);
    await one.dm.suspend('main');
    const { write } = one.requests;
    await clock.sleep(10_000);
    t.is(one.requests.write, write);
    await t.throwsAsync(two.open(), IN_USE);
    await one.dm.resume('main');
    await put(device, NEW);
  },
  ['vdo', 'thin', 'snapshot'],
);

eachFormat(
  'a slow first format leaves a quicker one alone',
  async (t, one, two, { disks }) => {
    const reached = deferred();
    disks[0].onRequest = (_kind, offset) => {
      if (offset !== 63 * 2 ** 20) return;
      two.freeze();
      reached.resolve();
    };
    const slow = two.open();
    await reached.promise;
    disks[0].onRequest = () => {};
    const device = await one.open();
    await put(device, OLD);
    two.mend();
    await t.throwsAsync(slow, IN_USE);
    await put(device, NEW);
  },
  ['vdo'],
);

eachFormat(
  'a first block that goes bad is mended',
  async (t, one, _two, { disks: [disk], clock }) => {
    let isBad = false;
    disk.onRequest = (kind, offset, length) => {
      if (kind === 'write' && offset === 0 && length >= 4096) isBad = false;
      if (isBad && kind !== 'flush' && offset < 4096) throw new StackError('ENODATA', 'a bad medium');
    };
    const device = await one.open();
    await put(device, OLD);
    isBad = true;
    await clock.sleep(5000);
    await put(device, NEW);
    t.false(isBad);
    t.true(await one.mapper.close());
  },
  ['vdo'],
);

test('a lease is inherited only as the last run left it', (t) => {
  const world = createWorld(1);
  const disk = new SimulatedDisk(world, 65_536);
  const notes = new Map();
  const take = async (holder = new LeaseHolder(undefined, notes)) => {
    let isInherited;
    const onLease = (found) => (isInherited = found === 'inherited');
    const lease = new Lease({ kind: 'test', place: LAST_SECTOR }, disk, { ...world.environment, holder, onLease });
    await lease.inspect();
    await lease.take();
    return { lease, isInherited };
  };
  const afterKill = async (holder) => {
    const { lease, isInherited } = await take(holder);
    lease.abandon();
    return isInherited;
  };
  const story = async () => {
    t.false(await afterKill());
    const earlierRun = Buffer.from(disk.bytes);
    t.true(await afterKill());
    earlierRun.copy(disk.bytes);
    t.false(await afterKill());
    await afterKill(new LeaseHolder());
    t.false(await afterKill());
    const { lease } = await take();
    const sameRun = Buffer.from(disk.bytes);
    await world.clock.sleep(2000);
    await lease.device.flush();
    lease.abandon();
    sameRun.copy(disk.bytes);
    t.false(await afterKill());
    await (await take()).lease.release();
    t.false(await afterKill());
  };
  return world.clock.run(story());
});

test("a lease leaves a superblock's checksum as it is", (t) => {
  const random = new Random(1);
  const record = { epoch: 12_345, count: 6, machine: 789, pid: 10, host: 'somewhere' };
  for (const tail of [Buffer.alloc(512), random.bytes(512)]) {
    const start = random.bytes(3584);
    const leased = LAST_SECTOR.encode(tail, record);
    t.deepEqual(LAST_SECTOR.decode(leased), record);
    for (const crc of [crc32, crc32c])
      for (const sector of [leased, LAST_SECTOR.strip(leased)])
        t.is(crc(Buffer.concat([start, sector])), crc(Buffer.concat([start, tail])));
  }
});
