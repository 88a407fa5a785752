// What tells a client that reconnects whether another writer has had its device.
import test from 'ava';
import { Handovers } from '../../dist/core/mapper/devices/handovers.js';
import { Stacked } from '../../dist/core/mapper/tables/stacked.js';
import { FULL } from '../support/tiers.js';
import { Pair } from './pair.js';
import { targetsWithWrites } from './recipes.js';
import { BLOCK, blockOf } from './rig.js';

/** A mirror's log looks the same after any writer. */
const LEASED = ['vdo', 'thin', 'raid', 'cache', 'snapshot', 'integrity', 'writecache', 'era', 'thin-pool', 'zoned'];

const markOf = ({ mapper, devices }) => mapper.contract.handovers.markOf(mapper.named(devices.at(-1).name));

async function write(rig, text, blocks) {
  const { handle, close } = rig.open();
  for (let block = 0; block < blocks; block++) await handle.write(block * BLOCK, blockOf(`${text} ${block}`));
  await handle.flush();
  close();
}

async function restartsAndHandovers(t, pair, type) {
  await pair.build(type, 'linear');
  for (const end of ['stop', 'stop', 'kill']) {
    await pair.machine[end]();
    await pair.start();
    t.is(markOf(pair), '', `after a ${end}`);
    await write(pair, end, 32);
  }
  if (!LEASED.includes(type)) return;
  for (const end of ['stop', 'kill']) {
    await pair.machine[end]();
    const other = await pair.neighbour();
    for (const { table } of pair.devices) await other.create(table);
    await write(other, `theirs after a ${end}`, 1);
    await other.machine.stop();
    await pair.start();
    t.not(markOf(pair), '', `after a ${end} and another writer`);
  }
}

for (const type of targetsWithWrites())
  test.serial(`${FULL}${type} shows another writer, and no restart of its own`, (t) => {
    const pair = new Pair();
    return pair.machine.run(restartsAndHandovers(t, pair, type));
  });

test('an earlier handover of a device does not hide a later one below it', (t) => {
  const handovers = new Handovers('life');
  const stacked = (name, ...lowers) =>
    Object.assign(Object.create(Stacked.prototype), {
      name,
      table: { dependencies: new Map(lowers.map((device) => [device.name, { device }])) },
    });
  const markOfTop = () => handovers.markOf(stacked('top', stacked('first'), stacked('second')));
  for (const name of ['first', 'second', 'top']) handovers.watch({ name })(false);
  const before = markOfTop();
  t.is(markOfTop(), before);
  handovers.watch({ name: 'second' })(false);
  t.not(markOfTop(), before);
});
