// What an open device makes of the inventories that it sees.
import test from 'ava';
import { OpenDisk } from '../../../dist/control/access/nodes/open-disks.js';

function mapped(minor, name, handover, { lowers = [], volume } = {}) {
  const label = { name, firstName: name, uuid: '', volume };
  return { number: `253:${minor}`, kind: 'mapped', size: 512, lowers, handover, mapped: label };
}

/** Whether the first device of the first inventory still takes requests after the rest. `null` is a restart. */
function survives(...inventories) {
  const view = {};
  const [[first]] = inventories;
  const disk = Object.assign(new OpenDisk(first.number, '', view, 'client', 0), { known: first, connection: {} });
  for (const disks of inventories) {
    if (disks) Object.assign(view, { last: { disks }, disks: new Map(disks.map((one) => [one.number, one])) });
    else disk.isInDoubt = true;
    if (disks) disk.judge();
  }
  return disk.isAt(first.number);
}

test('a takeover that was undone still counts after a restart', (t) => {
  const data = (handover) => [mapped(0, 'data', handover)];
  t.true(survives(data('a.1'), data('a.1'), null, data('')));
  t.true(survives(data(null), data('a.1'), null, data('')));
  t.false(survives(data('a.1'), [], data('a.2'), null, data('')));
});

test('another writer below counts though the device came back only under a later daemon', (t) => {
  const volume = (handover) => mapped(0, 'data', handover);
  const both = (handover) => [mapped(1, 'top', handover, { lowers: ['253:0'] }), volume(handover)];
  t.true(survives(both('a.1'), null, [volume('')], null, both('')));
  t.false(survives(both('a.1'), null, [volume('b.1')], null, both('')));
});

test('another volume under the same name is not the device that was opened', (t) => {
  const data = (volume) => [mapped(0, 'data', '', { volume })];
  t.true(survives(data('one'), null, data('one')));
  t.true(survives(data('one'), data('two'), null, data('two')));
  t.false(survives(data('one'), null, data('two')));
});
