// A bug of ours stops its device, and costs no acknowledged write.
import test from 'ava';
import { invariant } from '../../dist/core/runtime/invariant.js';
import { FULL } from '../support/tiers.js';
import { Pair } from './pair.js';
import { BLOCK, blockOf, textAt } from './rig.js';

const breakInvariant = (owner) => invariant(false, 'a planted bug', owner);
const itemOf = (rig, name) => rig.machine.life.stack.status().items.find((item) => item.name === name);

/** Each makes a running target meet a bug. */
const BUGS = {
  async 'a request'(t, { target, client }) {
    target.write = async () => breakInvariant();
    await t.throwsAsync(client.write(BLOCK, blockOf('refused')), { code: 'EIO' });
  },
  async 'a flush, as a TypeError'(t, { target, client }) {
    target.flush = async () => undefined.missing;
    await t.throwsAsync(client.flush(), { code: 'EIO' });
  },
  async 'a message'(t, { target, rig, name }) {
    target.message = async () => breakInvariant();
    await t.throwsAsync(rig.dm.message(name, 'anything'), { code: 'EIO' });
  },
  async 'a suspend'(t, { target, rig, name }) {
    target.suspend = async () => breakInvariant();
    await rig.mapper.named(name).suspend(true);
  },
  async 'work that catches its errors'(t, { lower }) {
    t.throws(() => breakInvariant(lower), { code: 'EIO' });
  },
};

async function stopsAndComesBack(t, rig, type, plant) {
  await rig.build(type, 'linear');
  const { name } = rig.devices.at(-1);
  const client = rig.connect();
  await client.write(0, blockOf('kept'));
  const owner = type === 'thin' ? rig.devices.at(-2).name : name;
  const [{ target, uses }] = rig.mapper.named(owner).live.segments;
  const disks = rig.disks;
  const other = await rig.create(`0 2048 linear ${rig.disk()} 0`);

  await plant(t, { rig, name, client, target, lower: uses[0].lower.device });
  // What was under way may still land.
  await rig.clock.sleep(100);
  const images = disks.map(({ bytes }) => Buffer.from(bytes));
  await t.throwsAsync(client.write(BLOCK, blockOf('refused')), { code: 'EIO' });
  await t.throwsAsync(client.flush(), { code: 'EIO' });
  await t.throwsAsync(rig.dm.suspend(owner), { code: 'EIO' });
  t.like(itemOf(rig, owner), { state: 'stopped', next: 'restart the daemon, and report the bug with its log' });
  await rig.connect('second', other).write(0, blockOf('other'));
  await rig.clock.sleep(6000);
  await rig.machine.stop();
  t.true(disks.every(({ bytes }, index) => bytes.equals(images[index])));

  await rig.start();
  t.is(await textAt(rig.connect('first', name), 0), 'kept');
  await rig.connect('first', name).flush();
  await rig.until('all is well', () => rig.machine.life.stack.status().items.every(({ well }) => well));
}

const QUICK = ['raid: work that catches its errors', 'writecache: a request'];

for (const type of ['vdo', 'thin', 'raid', 'mirror', 'cache', 'writecache', 'integrity', 'snapshot', 'era', 'zoned'])
  for (const [where, plant] of Object.entries(BUGS)) {
    if (!['vdo', 'raid', 'writecache'].includes(type) && !where.startsWith('work')) continue;
    const tier = QUICK.includes(`${type}: ${where}`) ? '' : FULL;
    test.serial(`${tier}${type} writes nothing after a bug in ${where}, and a restart brings all back`, (t) => {
      const rig = new Pair();
      rig.clock.expectsBugs = true;
      return rig.machine.run(stopsAndComesBack(t, rig, type, plant));
    });
  }

test.serial('a simulation fails at a broken invariant, even one that is caught', async (t) => {
  const rig = new Pair();
  const work = rig.clock.sleep(1).then(() => t.throws(() => breakInvariant(), { code: 'EIO' }));
  await t.throwsAsync(rig.machine.run(work), { message: 'a planted bug' });
});
